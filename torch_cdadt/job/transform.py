"""``cdadt transform``: a model's canonical variates for the rows of new files."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torch_cdadt.cca.model import Model, View
from torch_cdadt.data.files import FileSettings, read_view, read_views
from torch_cdadt.errors import InputError
from torch_cdadt.job import config
from torch_cdadt.job.settings import Settings
from torch_cdadt.storage import write_atomically

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TransformSettings:
    data: FileSettings = field(default_factory=FileSettings)
    model: str | None = field(default=None, metadata={"help": "A run's folder, or its model.npz"})
    out: str = field(default="variates.csv", metadata={"help": "The file to write: .csv, .tsv or .npy"})
    overwrite: bool = field(default=False, metadata={"help": "Replace out if it exists"})


def transform(settings: TransformSettings) -> str:
    """Writes a row of variates for each row read, and returns a line that says so."""
    out, data = Path(settings.out), settings.data
    if not settings.model or not (data.a or data.b or data.file):
        raise InputError("transform needs model=RUN, and data.a, data.b, both, or data.file")
    if out.suffix not in (".csv", ".tsv", ".npy"):
        raise InputError(f"out must end in .csv, .tsv or .npy, got {out}")
    if out.exists() and not settings.overwrite:
        raise InputError(f"{out} exists; choose another out, or add overwrite=true")
    model = Model.load(settings.model)
    if not model.converged:
        log.warning("the model comes from a run that did not converge")
    data = _with_columns_of_run(data, Path(settings.model))
    views: list[View] = [view for view in ("a", "b") if data.file or getattr(data, view)]
    tables = read_views(data) if len(views) == 2 else [read_view(data, views[0])]
    variates = np.hstack([model.transform(table, view) for table, view in zip(tables, views, strict=True)])
    header = [f"{view}{k + 1}" for view in views for k in range(len(model.correlations))]

    def write(file: BinaryIO) -> None:
        if out.suffix == ".npy":
            np.save(file, variates)
        else:
            delimiter = "," if out.suffix == ".csv" else "\t"
            np.savetxt(file, variates, "%.17g", delimiter, header=delimiter.join(header), comments="")

    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, write)
    return f"wrote {len(variates):,} rows of {', '.join(header)} to {out}"


def _with_columns_of_run(data: FileSettings, model: Path) -> FileSettings:
    """New files usually look like the run's own, so its choice of columns holds unless the user makes another."""
    saved = (model if model.is_dir() else model.parent) / "config.yaml"
    if not saved.is_file():
        return data
    run = config.read(Settings, str(saved), []).data
    inherited: dict[str, Any] = {"labels": run.labels} if data.file and data.labels is None else {}
    for keys in (("columns_a", "drop_a"), ("columns_b", "drop_b")):
        if not any(getattr(data, key) for key in keys):
            inherited |= {key: getattr(run, key) for key in keys}
    return replace(data, **inherited)
