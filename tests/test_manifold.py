import copy
import pickle

import pytest
import torch
from torch import nn

import torch_cdadt as cdadt
from tests.support.problems import Eigenproblem, train


def test_project_is_the_polar_factor_of_the_mean():
    comm, problem = cdadt.simulate(4), Eigenproblem()
    points = torch.randn(4, 8, 2, dtype=torch.float64)
    L = torch.linalg.cholesky(problem.M.sum(0))
    U, _, Vh = torch.linalg.svd(L.T @ points.mean(0), full_matrices=False)
    expected = torch.linalg.solve(L.T, U @ Vh)
    torch.testing.assert_close(cdadt.GeneralizedStiefel(problem.M).project(points, comm), expected.expand(4, 8, 2))


def test_random_points_are_feasible_even_for_wild_scales():
    scales = torch.logspace(-6, 6, 8, dtype=torch.float64)
    M = Eigenproblem().M * scales * scales[:, None]
    X = cdadt.GeneralizedStiefel(M).random(8, 5, cdadt.simulate(4, "star"))
    assert (X[0] == X).all()
    torch.testing.assert_close(X[0].T @ M.sum(0) @ X[0], torch.eye(5, dtype=torch.float64), rtol=0, atol=1e-10)


@pytest.mark.parametrize("n", [8, 200])
@pytest.mark.parametrize("form", ["coo", "csr", "callable", "callable with diagonal"])
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_every_form_of_the_matrix_gives_the_answer(form, n):
    comm, problem = cdadt.simulate(4), Eigenproblem(n=n)
    M = problem.M
    metric = {"coo": M.to_sparse, "csr": M.to_sparse_csr}[form]() if form in ("coo", "csr") else lambda X: M @ X
    manifold = cdadt.GeneralizedStiefel(metric, diagonal=M.diagonal(dim1=1, dim2=2) if "diagonal" in form else None)
    X = cdadt.ManifoldParameter(problem.X0.expand(4, -1, -1), manifold)
    assert train(cdadt.CDADTOptimizer([X], comm), lambda: problem.loss(X, comm)).converged
    assert problem.error(X) < 1e-8


def test_a_large_callable_needs_no_diagonal():
    weights, gains = 1 + torch.rand(1500, 1, dtype=torch.float64), torch.arange(1.0, 1501)[:, None] ** -1
    X = cdadt.ManifoldParameter(
        torch.randn(1500, 2, dtype=torch.float64), cdadt.GeneralizedStiefel(lambda X: weights * X)
    )
    train(cdadt.CDADTOptimizer([X], cdadt.init()), lambda: -(weights * gains * X**2).sum())
    assert (weights * gains * X**2).sum().item() == pytest.approx(1.5, abs=1e-8)


def test_the_plain_stiefel_manifold_solves_procrustes():
    targets = torch.randn(5, 6, 3, dtype=torch.float64)
    X = cdadt.ManifoldParameter(torch.randn_like(targets), cdadt.Stiefel())
    train(cdadt.CDADTOptimizer([X], cdadt.simulate(5)), lambda: -(X * targets).sum()).finalize()
    U, _, Vh = torch.linalg.svd(targets.sum(0), full_matrices=False)
    torch.testing.assert_close(X[3].detach(), U @ Vh, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("M", "X", "cause"),
    [
        (torch.eye(3), torch.ones(3, 2), "rank 1"),
        (torch.eye(3), torch.eye(2, 3), "p ≤ n"),
        (torch.eye(4), torch.eye(3), "cannot multiply"),
        (torch.ones(3, 3), torch.eye(3, 2), "not positive definite"),
        (-torch.eye(3), torch.eye(3, 2), "not positive definite"),
        (torch.ones(3, 3).triu(), torch.eye(3, 2), "not symmetric"),
        (torch.eye(3) / 0, torch.eye(3, 2), "not finite"),
        (lambda X: X[:1], torch.eye(3, 2), "shape of X"),
        (torch.ones(3, 2), torch.eye(3, 2), "n×n"),
        ([[1.0]], torch.eye(1), "tensor or a callable"),
    ],
)
def test_bad_manifolds_name_their_fault(M, X, cause):
    with pytest.raises(cdadt.InputError, match=cause):
        cdadt.GeneralizedStiefel(M).project(X, cdadt.init())


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda module: pickle.loads(pickle.dumps(module))])
def test_a_parameter_survives_copying_casting_and_loading(duplicate):
    comm, problem = cdadt.simulate(4), Eigenproblem()
    original = nn.ParameterDict({"X": problem.parameter(comm)})
    model = duplicate(original).float()
    assert model["X"].manifold.product(model["X"], comm).dtype == torch.float32
    model.double().load_state_dict(original.state_dict())

    X = model["X"]
    assert type(X) is cdadt.ManifoldParameter
    assert list(model.state_dict()) == ["X"]
    assert type(model.state_dict()["X"]) is torch.Tensor
    assert torch.equal(X.manifold.product(X, comm), problem.M @ X)  # the trip through float32 cost M nothing
    train(cdadt.CDADTOptimizer(model.parameters(), comm), lambda: problem.loss(X, comm))
    assert problem.error(X) < 1e-8
    assert torch.equal(original["X"][0], problem.X0)


def test_misuse_of_a_manifold_is_refused():
    with pytest.raises(cdadt.InputError, match="diagonal must have 3 entries"):
        cdadt.GeneralizedStiefel(lambda X: X, diagonal=torch.ones(2)).random(3, 2, cdadt.init())
    with pytest.raises(cdadt.InputError, match="no M_i to estimate"):
        cdadt.Stiefel().estimate(torch.eye(3))


def test_projections_keep_their_precision_under_autocast():
    comm, M = cdadt.init(), torch.diag(torch.arange(1, 6))
    with torch.autocast("cpu"):
        manifold = cdadt.GeneralizedStiefel(M)
        X = cdadt.ManifoldParameter(torch.randn(5, 2), manifold)
        cdadt.CDADTOptimizer([X], comm).finalize()
        points = X.detach(), manifold.random(5, 2, comm)
    for point in points:
        torch.testing.assert_close(point.T @ M.float() @ point, torch.eye(2))
