"""What PyTorch users expect of any optimizer."""

import copy
import io

import pytest
import torch
from torch import nn

import torch_cdadt as cdadt
from tests.support.problems import Eigenproblem, train

MODES = pytest.mark.parametrize("lr", [None, 0.03])


class Model(nn.Module):
    """Two manifolds, an ordinary vector and an ordinary scalar, on four simulated agents that start apart."""

    def __init__(self):
        super().__init__()
        self.comm = cdadt.simulate(4)
        self.problems = Eigenproblem(), Eigenproblem(n=6, p=3, seed=1)
        self.points = nn.ParameterList(problem.parameter(self.comm) for problem in self.problems)
        self.vector, self.scalar = (nn.Parameter(torch.randn(shape, dtype=torch.float64)) for shape in ((4, 3), (4,)))
        self.targets = torch.arange(12.0, dtype=torch.float64).view(4, 3)
        for X in self.points:
            X.data += 0.05 * torch.randn_like(X)

    def forward(self):
        constrained = sum(problem.loss(X, self.comm) for problem, X in zip(self.problems, self.points, strict=True))
        return constrained + ((self.vector - self.targets).square().sum() + (self.scalar - 2).square().sum()) / 8

    def assert_solved(self):
        assert max(problem.error(X) for problem, X in zip(self.problems, self.points, strict=True)) < 1e-6
        torch.testing.assert_close(self.vector.detach(), self.targets.mean(0).expand(4, 3), rtol=0, atol=1e-4)
        torch.testing.assert_close(self.scalar.detach(), torch.full_like(self.scalar, 2), rtol=0, atol=1e-4)

    def optimizer(self, lr, **options):
        return cdadt.CDADTOptimizer(self.parameters(), self.comm, lr, **options)


def same(model, other):
    return all(torch.equal(p, q) for p, q in zip(model.parameters(), other.parameters(), strict=True))


@MODES
def test_a_whole_model_converges_and_finalizes_to_one_feasible_point(lr):
    model = Model()
    optimizer = train(model.optimizer(lr), model, 5000)
    assert optimizer.converged
    optimizer.finalize()
    model.assert_solved()
    assert all((param == param[0]).all() for param in model.parameters())
    X = model.points[0][0].detach()
    torch.testing.assert_close(X.T @ model.problems[0].M.sum(0) @ X, torch.eye(2).double(), rtol=0, atol=1e-13)


@MODES
def test_rounds_do_not_grow_with_the_parameters(lr):
    whole, part = Model(), Model()
    train(whole.optimizer(lr), whole, 10)
    train(cdadt.CDADTOptimizer([part.points[0]], part.comm, lr), part, 10)
    assert whole.comm.rounds == part.comm.rounds


@pytest.mark.parametrize("options", [{"lr": None}, {"lr": 0.03}, {"lr": 0.03, "momentum": 0.5, "precondition": True}])
@pytest.mark.parametrize("steps", [0, 1, 12])
def test_training_continues_bit_for_bit_from_a_saved_state(steps, options):
    model, file = Model(), io.BytesIO()
    optimizer = train(model.optimizer(**options), model, steps)
    torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict()}, file)
    train(optimizer, model, 15)

    file.seek(0)
    saved = torch.load(file, weights_only=True)
    for _ in range(2):  # training must not write to what was loaded
        resumed = Model()
        resumed.load_state_dict(saved["model"])
        again = resumed.optimizer(**options)
        again.load_state_dict(saved["optimizer"])
        train(again, resumed, 15)
        assert same(model, resumed)
        assert (again.steps, again.stationarity) == (optimizer.steps, optimizer.stationarity)


@MODES
def test_a_deep_copy_trains_like_the_original(lr):
    model = Model()
    optimizer = train(model.optimizer(lr), model, 5)
    other, other_optimizer = copy.deepcopy((model, optimizer))
    train(optimizer, model, 5)
    train(other_optimizer, other, 5)
    assert same(model, other)


def test_foreign_states_are_refused():
    model = Model()
    with pytest.raises(cdadt.InputError, match="format 1"):
        model.optimizer(None).load_state_dict(torch.optim.SGD(model.parameters()).state_dict())
    with pytest.raises(cdadt.InputError, match="its own"):
        cdadt.CDADTOptimizer(model.parameters(), cdadt.init()).load_state_dict(model.optimizer(None).state_dict())


@MODES
def test_closures_hooks_and_accumulation_match_the_plain_loop(lr):
    model = Model()
    other, calls = copy.deepcopy(model), []
    train(model.optimizer(lr), model, 6)
    optimizer = other.optimizer(lr)
    optimizer.register_step_pre_hook(lambda *_: calls.append("pre"))
    optimizer.register_step_post_hook(lambda *_: calls.append("post"))

    def closure():
        optimizer.zero_grad(set_to_none=False)
        for _ in range(2):
            (other() / 2).backward()
        return 7.0

    assert [optimizer.step(closure) for _ in range(6)] == [7.0] * 6
    assert calls == ["pre", "post"] * 6
    torch.testing.assert_close(list(model.parameters()), list(other.parameters()))


def test_one_agent_with_ordinary_parameters_is_sgd():
    """With groups, momentum, clipping and a scheduler that cycles both the step and the momentum."""
    first = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double()
    second, x = copy.deepcopy(first), torch.randn(9, 3, dtype=torch.float64)
    for model in (first, second):
        groups = [{"params": model[0].parameters()}, {"params": model[2].parameters()}]
        options = {"lr": 0.1, "momentum": 0.9}
        optimizer = (
            torch.optim.SGD(groups, **options)
            if model is first
            else cdadt.CDADTOptimizer(groups, cdadt.init(), **options)
        )
        scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, [0.1, 0.03], 20)
        for _ in range(20):
            optimizer.zero_grad()
            (model(x) - 3).square().mean().backward()
            nn.utils.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            scheduler.step()
    torch.testing.assert_close(list(first.parameters()), list(second.parameters()))


@MODES
def test_parameters_can_be_added_frozen_and_thawed(lr):
    model = Model()
    optimizer = cdadt.CDADTOptimizer([model.points[0], model.vector], model.comm, lr)
    train(optimizer, model, 5)
    optimizer.add_param_group({"params": [model.points[1], model.scalar]})
    frozen = model.vector.requires_grad_(False).clone()
    train(optimizer, model, 5)
    assert torch.equal(model.vector, frozen)
    model.vector.requires_grad_(True)
    assert train(optimizer, model, 5000).converged
    model.assert_solved()


@MODES
def test_mixed_precisions_and_autocast(lr):
    model = Model()
    model.vector.data = model.vector.data.float()
    with torch.autocast("cpu"):
        assert train(model.optimizer(lr), model, 5000).converged
    assert (model.vector.dtype, model.scalar.dtype) == (torch.float32, torch.float64)
    assert model.problems[0].error(model.points[0]) < 1e-3


def test_sparse_gradients():
    embedding = nn.Embedding(3, 2, sparse=True)
    train(
        cdadt.CDADTOptimizer(embedding.parameters(), cdadt.init()),
        lambda: (embedding(torch.tensor(1)) - 5).square().sum(),
    )
    torch.testing.assert_close(embedding.weight[1].detach(), torch.full((2,), 5.0), rtol=0, atol=1e-2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lr": -1}, "lr must be"),
        ({"lr": float("nan")}, "lr must be"),
        ({"lr": 0.1, "momentum": 1}, "momentum must be"),
        ({"lr": None, "momentum": 0.5}, "need an lr"),
        ({"lr": None, "tol": -1}, "tol must be"),
        ({"lr": 0.1, "gossip": 0}, "gossip must be"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(cdadt.InputError, match=cause):
        Model().optimizer(**options)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_refused(dtype):
    with pytest.raises(cdadt.InputError, match="float32 or float64"):
        Model().to(dtype).optimizer(0.1)


def test_misuses_of_the_self_tuning_mode():
    model = Model()
    optimizer = cdadt.CDADTOptimizer(model.points, model.comm)
    with pytest.raises(cdadt.InputError, match="every parameter group or for none"):
        optimizer.add_param_group({"params": [model.vector], "lr": 0.1})
    with pytest.raises(cdadt.InputError, match="scheduler needs an lr"):
        torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1.0)
    with pytest.raises(cdadt.InputError, match="add the penalty to the loss"):
        optimizer.add_param_group({"params": [model.vector], "weight_decay": 0.1})
    with pytest.raises(cdadt.InputError, match="leading axis of 4"):
        cdadt.CDADTOptimizer(nn.Linear(2, 3).parameters(), model.comm).step()
