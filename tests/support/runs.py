"""Reading a run's folder, and making sites' files."""

import json
import time
from collections import defaultdict

import numpy as np
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from tests.support.reference import correlated_views


def read_result(folder):
    return json.loads((folder / "result.json").read_text())


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def read_curves(folder):
    """Each tag's points, as written and with none purged."""
    curves = defaultdict(list)
    for file in sorted(folder.glob("events.out.tfevents.*"), key=lambda file: file.stat().st_mtime_ns):
        for event in LegacyEventFileLoader(str(file)).Load():
            for value in event.summary.value:
                curves[value.tag].append((event.step, value.simple_value))
    return curves


def assert_same_run(folder, other):
    """Bit for bit, but for the time taken."""
    assert {**read_result(folder), "seconds": 0} == {**read_result(other), "seconds": 0}
    with np.load(folder / "model.npz") as first, np.load(other / "model.npz") as second:
        assert {key: first[key].tobytes() for key in first} == {key: second[key].tobytes() for key in second}


def write_sites(folder, sizes):
    """A pair of CSV files for each site. Returns the settings that name them, and the pooled views."""
    views = correlated_views(rows=sum(sizes))
    for name, view in zip("ab", views, strict=True):
        header = ",".join(f"{name}{k}" for k in range(view.shape[1]))
        for rank, rows in enumerate(np.split(view, np.cumsum(sizes)[:-1])):
            np.savetxt(folder / f"{name}{rank}.csv", rows, delimiter=",", header=header, comments="")
    return [f"data.{name}={folder}/{name}{{rank}}.csv" for name in "ab"], views


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)


def wait_for_checkpoint(folder):
    wait_for(lambda: any(folder.glob("checkpoints/*.pt")))
