"""Agents as real gloo processes. They fork from a server that has imported torch, so 16 start in a second."""

import multiprocessing
import os
import pickle
import socket
import sys
import tempfile
import time
import traceback
from pathlib import Path

import torch
import torch.distributed as dist

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["torch._dynamo", "torch.utils.tensorboard", "torch_cdadt.job.run", "pytest"])


def loopback_store():
    """Stands in for the store that torchrun hosts."""
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    return dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())


class Agents:
    """Runs ``function(rank, *args)`` in ``size`` processes, with the environment that torchrun would give them."""

    def __init__(self, size, function, *args, store=None, env=lambda rank: {}):
        self.store = store or loopback_store()
        self._folder = tempfile.TemporaryDirectory()
        self._files = [Path(self._folder.name, str(rank)) for rank in range(size)]
        common = {
            "MASTER_ADDR": "127.0.0.1",
            "MASTER_PORT": self.store.port,
            "TORCHELASTIC_USE_AGENT_STORE": True,
            "WORLD_SIZE": size,
            "LOCAL_WORLD_SIZE": size,
        }
        self.processes = [
            _CONTEXT.Process(
                target=_main,
                args=(function, rank, args, {**common, "RANK": rank, "LOCAL_RANK": rank, **env(rank)}, file),
                daemon=True,
            )
            for rank, file in enumerate(self._files)
        ]
        for process in self.processes:
            process.start()

    def wait(self, seconds=120, ranks=None):
        """The exit statuses, with ``None`` for an agent that still runs."""
        deadline = time.monotonic() + seconds
        chosen = self.processes if ranks is None else [self.processes[rank] for rank in ranks]
        for process in chosen:
            process.join(max(deadline - time.monotonic(), 0))
        return [process.exitcode for process in chosen]

    def output(self, rank=None):
        """What one agent printed, or what all did."""
        files = self._files if rank is None else [self._files[rank]]
        return "".join(file.with_suffix(".log").read_text() for file in files if file.with_suffix(".log").exists())

    def results(self, seconds=120):
        assert self.wait(seconds) == [0] * len(self.processes), self.output()
        return [pickle.loads(file.read_bytes()) for file in self._files]

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes:
            process.kill()
            process.join()
        self._folder.cleanup()


def run_agents(size, function, *args, **options):
    """Each agent's return value."""
    with Agents(size, function, *args, **options) as agents:
        return agents.results()


def job(rank, words, own_words=None):
    """An agent that runs ``cdadt cca``. ``own_words`` maps a rank to settings of its own."""
    from torch_cdadt.job.cli import main

    sys.exit(main(["cca", *map(str, words), *(own_words or {}).get(rank, [])]))


def run_job(size, *words, own_words=None, seconds=120, **options):
    """The agents' exit statuses, and all that they printed."""
    with Agents(size, job, words, own_words, **options) as agents:
        return agents.wait(seconds), agents.output()


def _main(function, rank, args, env, file):
    os.environ.update({name: str(value) for name, value in env.items()})
    log = os.open(file.with_suffix(".log"), os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(log, stream)
    torch.set_num_threads(1)
    try:
        file.write_bytes(pickle.dumps(function(rank, *args)))
    except Exception:
        traceback.print_exc()
        sys.exit(99)
