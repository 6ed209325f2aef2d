"""What a job may do to its own process, and a library may not: scheduling, memory and signals."""

import ctypes
import gc
import os
import platform
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


def under_torchrun() -> bool:
    return "WORLD_SIZE" in os.environ and "RANK" in os.environ


def speaks_for_host() -> bool:
    """One agent on each host prints."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def share_cores() -> None:
    """Where agents outnumber cores, gives each a fixed core and stops an arriving message from preempting its sender.

    Threads inherit both settings, so this must come before gloo starts its own.
    """
    if not hasattr(os, "sched_setaffinity"):
        return
    cores = sorted(os.sched_getaffinity(0))
    agents, index = int(os.environ.get("LOCAL_WORLD_SIZE", "1")), int(os.environ.get("LOCAL_RANK", "0"))
    if agents > len(cores):
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.sched_setaffinity(0, {cores[index * len(cores) // agents]})


def keep_freed_memory() -> None:
    """Stops glibc from returning a step's temporaries to the kernel, only to fault them in again at the next step."""
    if platform.libc_ver()[0] == "glibc":
        mallopt, trim_threshold, mmap_threshold = ctypes.CDLL(None).mallopt, -1, -3
        mallopt(mmap_threshold, 2**25)
        mallopt(trim_threshold, 2**29)


@contextmanager
def importing() -> Iterator[None]:
    """Spares the garbage collector the million lasting objects that importing torch makes."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Calls ``action`` on Ctrl-C and on SIGTERM."""
    signals = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = [signal.signal(number, lambda *_: action()) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)
