"""One agent a process, over ``torch.distributed``."""

import atexit
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torch_cdadt.errors import InputError, NetworkError
from torch_cdadt.network import group
from torch_cdadt.network.agreement import name_agents, report, require_agreement
from torch_cdadt.network.communicator import Communicator, message_dtype
from torch_cdadt.network.mailbox import Mailbox
from torch_cdadt.network.polynomial import Polynomial
from torch_cdadt.network.rendezvous import Rendezvous, in_background
from torch_cdadt.network.topology import Topology, TopologyLike
from torch_cdadt.network.transport import LinkError, Messages, Transport

PROTOCOL = 1  # goes up whenever the order or the layout of messages changes
DEFAULT_TIMEOUT = 120.0


class ProcessCommunicator(Communicator):
    """This process is one agent. A lone agent needs no ``transport``."""

    def __init__(self, topology: Topology, rendezvous: Rendezvous, transport: Transport | None) -> None:
        super().__init__(topology, range(rendezvous.rank, rendezvous.rank + 1), ())
        self._rendezvous = rendezvous
        self._transport = transport
        self._mailbox = functools.lru_cache(maxsize=4)(self._make_mailbox)  # a step uses two, over and over
        self._connected: set[int] = set()

    def gather(self, tensor: Tensor) -> Tensor | None:
        if self._transport is None:
            return tensor[None]
        message = tensor.detach().to(self._transport.device).contiguous()
        if self.rank > 0:
            self._exchange([(0, message)], [[]])
            return None
        stacked = message.expand(self.size, *message.shape).clone()
        self._exchange([], [list(enumerate(stacked))[1:]])
        return stacked.to(tensor.device)

    def _gossip(self, values: Sequence[Tensor], flags: Sequence[Tensor], rounds: Polynomial) -> list[Tensor]:
        tensors = [*values, *flags]
        if self._transport is None:
            return [tensor.clone() for tensor in tensors]
        dtype = message_dtype(tensors)
        mailbox = self._mailbox(sum(map(Tensor.numel, values)), sum(map(Tensor.numel, flags)), dtype, rounds)
        mailbox.pack(tensors)
        with np.errstate(all="ignore"):  # values that are not finite are the caller's to report
            self._exchange(mailbox.sends, mailbox.receives, mailbox.absorb)
        return mailbox.unpack(tensors)

    def _make_mailbox(self, values: int, flags: int, dtype: torch.dtype, rounds: Polynomial) -> Mailbox:
        assert self._transport is not None
        weights = {neighbor: self.topology.mixing_matrix[self.rank, neighbor] for neighbor in self.neighbors}
        return Mailbox(weights, rounds, values, flags, dtype, self._transport.device)

    def _exchange(
        self, sends: Messages, receives: Sequence[Messages], after_round: Callable[[int], None] | None = None
    ) -> None:
        assert self._transport is not None
        try:
            for peer, _ in receives[0] or sends:
                if peer not in self._connected:
                    self._connect(peer)
            for index in self._transport.exchange(sends, receives):
                if after_round:
                    after_round(index)
        except LinkError as error:
            self._transport.hang_up(sorted(self._connected))
            raise NetworkError(self._explain(error.peers)) from error.__cause__

    def _explain(self, lost: Sequence[int]) -> str:
        culprit = self._rendezvous.find_culprit(lost)
        cause = f": {culprit}" if culprit else ""
        if lost[0] not in self.neighbors:
            return (
                f"agent {self.rank} cannot reach {name_agents(lost)} for monitoring{cause}. "
                "If only neighbors can connect, set strict=true, or give Monitor local=True"
            )
        return (
            f"agent {self.rank} lost contact with its neighbor, {name_agents(lost)}{cause}. Check that host and its "
            f"network, or raise timeout from {self._rendezvous.timeout:g} s if it was only slow"
        )

    def _connect(self, peer: int) -> None:
        """Opens a link, in ascending order of peers so that no cycle of agents waits on itself."""
        transport = self._transport
        assert transport is not None
        try:  # on a thread, since gloo does not hold a lazy connection to the group's timeout
            in_background(lambda: transport.connect(peer)).result(self._rendezvous.timeout)
        except TimeoutError as error:
            raise LinkError([peer]) from error
        self._connected.add(peer)


def init(topology: TopologyLike = "ring", backend: str | None = None, timeout: float = DEFAULT_TIMEOUT) -> Communicator:
    """Returns this agent's communicator: one agent a process under torchrun, and otherwise a single agent.

    Args:
        topology: ``ring``, ``grid``, ``erdos_renyi``, ``complete``, ``star``, ``hypercube``, a connected
            ``networkx.Graph``, or a mixing matrix.
        backend: ``gloo`` or ``nccl``. The default is that of the process group, if you made one; else ``nccl``
            where every agent has a GPU of its own, else ``gloo``.
        timeout: Seconds to wait for a neighbor.

    Raises:
        InputError: On every agent, if an argument is bad on one, or differs between them.
    """
    if hasattr(timeout, "total_seconds"):  # a timedelta, as torch.distributed takes
        timeout = timeout.total_seconds()
    if not 0 < timeout < math.inf:
        raise InputError(f"timeout must be a positive number of seconds, got {timeout!r}")
    rendezvous = Rendezvous.join(timeout)
    try:
        return connect(rendezvous, lambda: Topology(topology, rendezvous.size), backend)
    except InputError:
        rendezvous.leave()
        raise


def connect(rendezvous: Rendezvous, make_topology: Callable[[], Topology], backend: str | None) -> Communicator:
    """Checks at the rendezvous that all agents mean the same network, and only then opens it."""
    make_topology = functools.cache(make_topology)

    def check() -> dict[str, Any]:
        group.choose_backend(backend)
        return {"protocol version": PROTOCOL, "topology": make_topology().signature, "backend": backend or "unset"}

    require_agreement(rendezvous.share(report(check)))
    if rendezvous.size == 1:
        return ProcessCommunicator(make_topology(), rendezvous, None)
    backend = "gloo" if "gloo" in rendezvous.share(group.choose_backend(backend)) else "nccl"
    if not dist.is_initialized():
        group.create(rendezvous, backend)
        atexit.register(group.destroy)
    return ProcessCommunicator(make_topology(), rendezvous, group.transport(backend, rendezvous.timeout))
