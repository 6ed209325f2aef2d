import networkx as nx
import numpy as np
import pytest

from tests.support.reference import ring_weights
from torch_cdadt import InputError
from torch_cdadt.network import Topology, graphs, polynomial


@pytest.mark.parametrize("size", [1, 2, 3, 7, 13, 16, 32])
@pytest.mark.parametrize("name", graphs.GRAPHS)
def test_named_topologies_meet_assumption_2(name, size):
    topology = Topology(name, size)
    W = topology.mixing_matrix
    np.testing.assert_array_equal(W, W.T)
    np.testing.assert_allclose(W.sum(0), 1, atol=1e-14)
    assert (W >= 0).all()
    assert (W.diagonal() > 0).all()
    assert topology.contraction == pytest.approx(np.linalg.norm(W - 1 / size, 2), abs=1e-12)
    assert topology.contraction < 1


def test_contractions_are_the_papers():
    assert Topology("ring", 16).contraction == pytest.approx(0.9493, abs=5e-5)
    assert Topology("grid", 16).contraction == pytest.approx(0.8686, abs=5e-5)


def test_metropolis_weights_on_any_node_labels():
    W = Topology(nx.Graph([("c", "b"), ("b", "a"), ("a", "a")]), 3).mixing_matrix
    np.testing.assert_allclose(W, np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3)


def test_a_float32_mixing_matrix_is_made_exact():
    topology = Topology(ring_weights(5).astype(np.float32), 5)
    np.testing.assert_allclose(topology.mixing_matrix.sum(0), 1, rtol=0, atol=1e-15)
    assert topology.neighbors(0) == [1, 4]


@pytest.mark.parametrize(
    ("topology", "size", "cause"),
    [
        ("rign", 4, "did you mean 'ring'"),
        (nx.Graph([(0, 1), (2, 3)]), 4, r"cannot reach agents \[2, 3\]"),
        (nx.path_graph(3), 4, "3 nodes, but there are 4"),
        (nx.DiGraph([(0, 1)]), 2, "directed"),
        ([[0.5, 0.5], [0.4, 0.6]], 2, "symmetric"),
        ([[1.5, -0.5], [-0.5, 1.5]], 2, "nonnegative"),
        ([[0.5, 0.4], [0.4, 0.5]], 2, "sums to 0.9"),
        ([[0, 1], [1, 0]], 2, "positive diagonal"),
        ([[np.nan, 1], [1, 0]], 2, "finite"),
        ([[0.5, 0.5]], 1, "square"),
        ("ring", 0, "from 1 to"),
        ("ring", 10**9, "from 1 to"),
    ],
)
def test_bad_topologies_name_their_fault(topology, size, cause):
    with pytest.raises(InputError, match=cause):
        Topology(topology, size)


def test_a_hopeless_random_graph_names_the_key():
    with pytest.raises(InputError, match="edge_probability"):
        graphs.erdos_renyi(32, 0.01)


@pytest.mark.parametrize(
    ("name", "size", "rounds"), [("ring", 16, 8), ("ring", 32, 16), ("grid", 16, 8), ("star", 16, 2)]
)
def test_polynomials_are_short(name, size, rounds):
    assert len(polynomial.accelerated(Topology(name, size), 2e-16)) == rounds


@pytest.mark.parametrize("graph", [nx.lollipop_graph(16, 16), nx.barbell_graph(12, 8), graphs.erdos_renyi(32)])
def test_polynomials_average_when_run_round_by_round(graph):
    topology = Topology(graph, 32)
    for design, bound in ((polynomial.accelerated, 4e-3), (polynomial.exact, 1e-11)):
        before = now = np.eye(32)
        for b, c in design(topology, 2e-16).rounds:
            before, now = now, now + b * (topology.mixing_matrix @ now - now) + c * (before - now)
        assert np.linalg.norm(now - 1 / 32, 2) < bound
