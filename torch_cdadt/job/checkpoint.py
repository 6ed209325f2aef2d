"""Checkpoints: each process writes its own, and all go on from a step that all hold whole."""

import logging
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from torch_cdadt.errors import InputError
from torch_cdadt.network import Communicator
from torch_cdadt.network.rendezvous import Rendezvous
from torch_cdadt.storage import PARTIAL_SUFFIX, write_atomically

CHECKPOINT_FORMAT = 1
_KEPT = 2

log = logging.getLogger(__name__)


class Checkpoints:
    """The files ``agent<rank>-step<step>.pt`` in a folder. In a simulation, agent 0's holds all agents.

    Args:
        identity: What must not change between a checkpoint and the run that goes on from it.
    """

    def __init__(self, folder: Path, comm: Communicator, identity: Mapping[str, Any]) -> None:
        self._folder, self._comm, self._identity = folder, comm, dict(identity)
        self._stem = f"agent{comm.rank}-step"
        self._damaged: list[Path] = []
        self.step: int | None = None  # the newest that all agents hold

    def save(self, step: int, state: Mapping[str, Any]) -> None:
        """Older files go only once every agent has written this step. If one could not, all raise."""
        if step == self.step:
            return
        content = {"format": CHECKPOINT_FORMAT, "identity": self._identity, **state}
        failure = None
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self._path(step), lambda file: torch.save(content, file))
        except OSError as error:
            failure = f"agent {self._comm.rank} has no checkpoint of step {step}: {error}"
        with self._comm.uncounted():
            failures = self._comm.collect([failure] * len(self._comm.ranks))
        if failure := next(filter(None, failures), None):
            raise OSError(failure)
        self.step = step
        for old in [own for own in self._steps() if own <= step][:-_KEPT]:
            self._path(old).unlink()

    def restore(self, rendezvous: Rendezvous) -> dict[str, Any] | None:
        """The state at the newest step that all agents hold whole, if there is one. It deletes no checkpoint."""
        whole = rendezvous.together(lambda: [step for step in self._steps() if self._read(step) is not None])
        held = rendezvous.share(whole)
        self.step = max(set.intersection(*map(set, held)), default=None)
        for path in self._damaged:
            log.warning("%s is truncated or damaged; it is set aside as *.damaged, and an earlier step is used", path)
            path.replace(path.with_suffix(".damaged"))
        for leftover in self._folder.glob(f".{self._stem}*{PARTIAL_SUFFIX}"):
            leftover.unlink()
        if self.step is None and any(held) and self._comm.rank == 0:
            log.warning("no step is held whole by all agents, so the run starts again")
        return rendezvous.together(lambda: None if self.step is None else self._read(self.step))

    def _path(self, step: int) -> Path:
        return self._folder / f"{self._stem}{step:08d}.pt"

    def _steps(self) -> list[int]:
        suffixes = (path.stem.removeprefix(self._stem) for path in self._folder.glob(f"{self._stem}*.pt"))
        return sorted(int(suffix) for suffix in suffixes if suffix.isdecimal())

    def _read(self, step: int) -> dict[str, Any] | None:
        path = self._path(step)
        try:
            with zipfile.ZipFile(path) as archive:  # torch.load does not verify checksums
                if archive.testzip():
                    raise zipfile.BadZipFile
            content = torch.load(path, map_location="cpu", weights_only=True)
            version = content["format"]
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError, TypeError):
            self._damaged.append(path)
            return None
        if version != CHECKPOINT_FORMAT:
            raise InputError(
                f"{path} has format {version}, and this release reads {CHECKPOINT_FORMAT}; upgrade torch_cdadt"
            )
        for key, now in self._identity.items():
            if (then := content["identity"].get(key)) != now:
                raise InputError(
                    f"cannot resume from {path}: {key} was {then} and is now {now}. "
                    "Change it back, or choose another out"
                )
        return content
