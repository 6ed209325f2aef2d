"""Four hosts in a ring, whose firewalls admit only neighbors and the rendezvous."""

import subprocess
import sys

import numpy as np
import pytest

from tests.support.hosts import PORT, Hosts, address, enter
from tests.support.processes import Agents, job
from tests.support.reference import ROOT, direct_correlations
from tests.support.runs import assert_same_run, read_curves, read_result, wait_for_checkpoint, write_sites


def job_on_host(rank, names, words):
    enter(names[rank])
    job(rank, words)


def start(hosts, *words):
    """Agent 0 hosts the rendezvous."""
    env = {"MASTER_ADDR": address(0), "MASTER_PORT": PORT, "TORCHELASTIC_USE_AGENT_STORE": False}
    return Agents(4, job_on_host, hosts.names, words, env=lambda rank: {**env, "LOCAL_RANK": 0, "LOCAL_WORLD_SIZE": 1})


def assert_solved_on_every_host(folder, views):
    for rank in range(4):
        assert_same_run(folder / "host0", folder / f"host{rank}")
        assert read_curves(folder / f"host{rank}/agent{rank}")["by_round/stationarity"][-1][1] < 1e-4
    result = read_result(folder / "host0")
    np.testing.assert_allclose(result["correlations"], direct_correlations(*views), rtol=0, atol=1e-8)
    return result


def test_torchrun_on_each_host(tmp_path):
    words, views = write_sites(tmp_path, [100, 20, 60, 60])
    with Hosts(4) as hosts:
        launchers = [
            subprocess.Popen(
                hosts.command(
                    rank,
                    *(sys.executable, "-m", "torch.distributed.run", "--nnodes=4", f"--node_rank={rank}"),
                    *(f"--master_addr={address(0)}", f"--master_port={PORT}", ROOT / "launch/cca.py"),
                    *(*words, "strict=true", f"out={tmp_path}/host{rank}"),
                )
            )
            for rank in range(4)
        ]
        try:
            assert [launcher.wait(240) for launcher in launchers] == [0] * 4
        finally:
            for launcher in launchers:
                launcher.terminate()
        assert hosts.refused_packets() == 0
    assert_solved_on_every_host(tmp_path, views)


@pytest.mark.parametrize("delay", [0.002, pytest.param(0.02, marks=pytest.mark.long)])
def test_delay_changes_only_the_time(delay, tmp_path):
    words, views = write_sites(tmp_path, [60] * 4)
    with Hosts(4, delay) as hosts, start(hosts, *words, "strict=true", f"out={tmp_path}/host{{rank}}") as agents:
        assert agents.wait() == [0] * 4, agents.output()
    result = assert_solved_on_every_host(tmp_path, views)
    print(
        f"\n{result['seconds']:.1f} s, beside {result['rounds']} rounds × {delay} s = {result['rounds'] * delay:.1f} s"
    )


def test_a_cut_link_ends_all_and_is_named(tmp_path):
    words = "lr=1e-4", "max_steps=1e9", "checkpoint_every=20", "timeout=4", "strict=true", f"out={tmp_path}"
    with Hosts(4) as hosts, start(hosts, *words) as agents:
        wait_for_checkpoint(tmp_path)
        hosts.cut(1, 2)
        assert agents.wait(4 + 10) == [1] * 4
        assert all("the link between agents 1, 2 is down" in agents.output(rank) for rank in (1, 2)), agents.output()


def test_without_strict_the_firewall_is_met_with_the_fix(tmp_path):
    with Hosts(4) as hosts, start(hosts, "timeout=4", f"out={tmp_path}") as agents:
        assert agents.wait(60) == [1] * 4
        assert "strict=true" in agents.output(0)
        assert hosts.refused_packets() > 0
