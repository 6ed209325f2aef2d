"""Agents with files of their own."""

import os
import sys
import time

import numpy as np
import pandas as pd
import pytest

from tests.support.processes import Agents, job, run_job
from tests.support.reference import direct_correlations
from tests.support.runs import assert_same_run, read_result, write_sites


def job_that_opens_only_its_own(rank, words):
    def watch(event, arguments):
        if event == "open" and str(arguments[0]).endswith(".csv") and "weights" not in str(arguments[0]):
            assert str(arguments[0]).endswith(f"{rank}.csv")

    sys.addaudithook(watch)
    job(rank, words)


def test_uneven_reordered_and_empty_sites_give_the_pooled_answer_to_each(tmp_path):
    words, views = write_sites(tmp_path, [0, 230, 3, 0, 7])
    pd.read_csv(tmp_path / "a2.csv", dtype=str).iloc[:, ::-1].to_csv(tmp_path / "a2.csv", index=False)
    for view in "ab":
        (tmp_path / f"{view}0.csv").write_bytes(b"")
    with Agents(5, job_that_opens_only_its_own, [*words, f"out={tmp_path}/out{{rank}}"]) as agents:
        assert agents.wait() == [0] * 5, agents.output()
    np.testing.assert_allclose(read_result(tmp_path / "out0")["correlations"], direct_correlations(*views), atol=1e-9)
    assert_same_run(tmp_path / "out0", tmp_path / "out4")


def test_libsvm_sites_of_different_widths(cca, tmp_path):
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(90, 6)), rng.random((90, 3)) < 0.4
    features[:30, 4:] = 0
    lines = [
        ",".join(map(str, np.flatnonzero(y)))
        + "".join(f" {k + 1}:{value}" for k, value in enumerate(x) if value)
        + "\n"
        for x, y in zip(features, labels, strict=True)
    ]
    for rank, own in enumerate((lines[:30], [], lines[30:])):
        (tmp_path / f"{rank}.svm").write_text("".join(own))
    assert cca("data.file={rank}.svm", "data.labels=3", "agents=3", "out=run")[0] == 0
    np.testing.assert_allclose(
        read_result(tmp_path / "run")["correlations"], direct_correlations(features, labels), atol=1e-9
    )


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda table: table.drop(columns="a3"), "agent 1 lacks column 'a3'"),
        (lambda table: table.rename(columns={"a3": "z"}), "lacks column 'a3' and has column 'z'"),
        (lambda table: table.set_axis(range(7), axis=1), "agent 1 has no header"),
        (lambda table: table.assign(a2=["oops", *table.a2[1:]]), "a1.csv"),
    ],
)
def test_one_sites_bad_file_ends_all_with_its_cause(damage, cause, tmp_path):
    words, _ = write_sites(tmp_path, [50] * 3)
    damage(pd.read_csv(tmp_path / "a1.csv")).to_csv(tmp_path / "a1.csv", index=False)
    with Agents(3, job, [*words, f"out={tmp_path}/run"], env=lambda rank: {"LOCAL_RANK": 0}) as agents:
        assert agents.wait() == [2] * 3
        assert all(cause in agents.output(rank) for rank in range(3)), agents.output()


@pytest.mark.parametrize(
    ("word", "cause"),
    [
        ("ridge=1", "differ in ridge"),
        ("dtype=float32", "differ in dtype"),
        ("topology=star", "differ in topology"),
        ("data.n=9", "the data that they share out"),
        ("rigde=1", "did you mean 'ridge'"),
    ],
)
def test_agents_with_other_settings_are_named(word, cause, tmp_path):
    statuses, output = run_job(4, f"out={tmp_path}", "tol=1e-4", own_words={2: [word]})
    assert statuses == [2] * 4
    assert cause in output
    assert "agent 2" in output


def test_own_files_without_rank_in_the_path_are_not_taken_for_one_shared_file(tmp_path):
    write_sites(tmp_path, [50, 50])
    own_words = {rank: [f"data.{view}={tmp_path}/{view}{rank}.csv" for view in "ab"] for rank in range(2)}
    statuses, output = run_job(2, f"out={tmp_path}/run", own_words=own_words)
    assert (statuses, "put {rank} in its path" in output) == ([2, 2], True)


def job_with_a_slow_loader(rank, words, seconds):
    from torch_cdadt.job import inputs

    load = inputs.load
    inputs.load = lambda *arguments: time.sleep(seconds * (rank == 1)) or load(*arguments)
    job(rank, words)


def test_an_agent_that_is_slow_to_load_does_not_fail_the_job(tmp_path):
    with Agents(3, job_with_a_slow_loader, ["timeout=3", f"out={tmp_path}"], 7) as agents:
        assert agents.wait() == [0] * 3, agents.output()


def test_a_bad_file_does_not_wait_for_a_slow_one(tmp_path):
    words, _ = write_sites(tmp_path, [50] * 3)
    os.remove(tmp_path / "b2.csv")
    with Agents(3, job_with_a_slow_loader, [*words, f"out={tmp_path}/run"], 3600) as agents:
        assert agents.wait(60) == [2] * 3
        assert "agent 2" in agents.output(0)
        assert "b2.csv" in agents.output(0)
