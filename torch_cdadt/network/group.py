"""Making, or adopting, the default process group."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta

import torch
import torch.distributed as dist

from torch_cdadt.errors import InputError
from torch_cdadt.network.rendezvous import Rendezvous
from torch_cdadt.network.transport import GlooTransport, NcclTransport, Transport


def local_rank() -> int:
    """This agent's number among those on its host."""
    return int(os.environ.get("LOCAL_RANK", "0"))


def local_size() -> int:
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def choose_backend(backend: str | None) -> str:
    """The backend that was asked for, if it can work here, or else the best that can."""
    has_gpu = dist.is_nccl_available() and torch.cuda.device_count() >= local_size()
    if dist.is_initialized():
        offered = str(dist.get_backend_config())
        usable = [
            name for name in ("nccl", "gloo") if name in offered and (name == "gloo" or torch.cuda.is_available())
        ]
        if not usable or backend not in (None, *usable):
            raise InputError(
                f"the process group offers {offered!r}, not {backend or 'gloo or nccl'}; make one that does"
            )
        return backend or usable[0]
    if backend not in (None, "gloo", "nccl"):
        raise InputError(f"backend must be 'gloo' or 'nccl', got {backend!r}")
    if backend == "nccl" and not has_gpu:
        raise InputError(
            f"nccl needs a GPU for each of this host's {local_size()} agents, and found {torch.cuda.device_count()}; "
            "use gloo, or start fewer agents"
        )
    return backend or ("nccl" if has_gpu else "gloo")


def create(rendezvous: Rendezvous, backend: str) -> None:
    """Makes the default group. With gloo, two agents connect only once they have something to send."""
    if backend == "nccl":
        torch.cuda.set_device(local_rank())
    with _environment_defaults(
        TORCH_GLOO_LAZY_INIT="1",
        GLOO_SOCKET_IFNAME=_interface(rendezvous.size),
        TORCH_NCCL_BLOCKING_WAIT="1",  # or a watchdog ends the process at a timeout, before it can name the cause
    ):
        dist.init_process_group(
            backend,
            store=rendezvous.store,
            rank=rendezvous.rank,
            world_size=rendezvous.size,
            timeout=timedelta(seconds=rendezvous.timeout),
        )


def destroy() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def transport(backend: str, timeout: float) -> Transport:
    assert dist.group.WORLD is not None
    if backend == "nccl":
        device = dist.group.WORLD.bound_device_id or torch.device("cuda", torch.cuda.current_device())
        return NcclTransport(dist.group.WORLD, timeout, device)
    return GlooTransport(dist.group.WORLD, timeout)


def _interface(size: int) -> str | None:
    """Loopback for a job on one host, and otherwise the interface that leads to the rendezvous.

    Left alone, gloo listens on whatever the host's name resolves to, which is too public for the first case and
    often a loopback address in the second.
    """
    if local_size() == size:
        return next((name for _, name in socket.if_nameindex() if name in ("lo", "lo0")), None)
    import psutil

    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])))  # picks a route, sends nothing
        own = probe.getsockname()[0]
        for name, addresses in psutil.net_if_addrs().items():
            if any(entry.address == own for entry in addresses):
                return name
    return None


@contextmanager
def _environment_defaults(**variables: str | None) -> Iterator[None]:
    """Sets, for the moment, those of the variables that the user has not set. The backends read them at the start."""
    added = {name: value for name, value in variables.items() if value is not None and name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]
