"""The paper's three metrics, with the factors of ``d`` that make them vanish at a solution."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cdadt.linalg import eye_like, sym
from torch_cdadt.optim import CDADTOptimizer
from torch_cdadt.optim.slot import flatten, unflatten


class Metrics(NamedTuple):
    """At the point where the last gradient was taken. Several parameters count as one long vector."""

    stationarity: float  # ‖d Ū - d² V̄ sym(X̄ᵀŪ)‖
    consensus: float  # Σ ‖X_i - X̄‖ / d
    feasibility: float  # ‖d X̄ᵀV̄ - I‖
    objective: float  # Σ f_i(X_i)


@torch.no_grad()
def pooled_metrics(optimizer: CDADTOptimizer, losses: Tensor) -> Metrics | None:
    """The whole network's metrics on agent 0, and ``None`` elsewhere. Each agent sends it one message."""
    comm, (points, gradients, products) = optimizer.comm, _tracked(optimizer)
    own = [*points, *gradients, *products, losses[..., None, None]]
    everyone = comm.gather(flatten(own))
    if everyone is None:
        return None
    mean, size = everyone.mean(0), flatten([comm.first(X) for X in points]).shape[-1]
    consensus = torch.linalg.vector_norm(everyone[..., :size] - mean[..., :size], dim=-1).mean()
    *means, loss = unflatten(mean, [comm.first(matrix) for matrix in own])
    stationarity, feasibility = _violations(optimizer, means)
    return Metrics(stationarity, float(consensus), feasibility, comm.size * float(loss))


@torch.no_grad()
def local_metrics(optimizer: CDADTOptimizer, losses: Tensor) -> list[Metrics]:
    """What each agent of this process sees: its own estimates, its distance from its neighbors, and its own loss."""
    comm, (points, gradients, products) = optimizer.comm, _tracked(optimizer)
    x = flatten(points)
    with comm.uncounted():
        distances = torch.linalg.vector_norm(comm.mix(x) - x, dim=-1).flatten().tolist()
    views = []
    for k, (distance, loss) in enumerate(zip(distances, losses.flatten().tolist(), strict=True)):
        own = [matrix[k] if comm.batch_shape else matrix for matrix in (*points, *gradients, *products)]
        stationarity, feasibility = _violations(optimizer, own)
        views.append(Metrics(stationarity, distance, feasibility, loss))
    return views


def _tracked(optimizer: CDADTOptimizer) -> tuple[list[Tensor], ...]:
    states = [slot.state for slot in optimizer.slots()]
    return tuple([s[key] for s in states if key in s] for key in ("point", "tracked_gradient", "tracked_product"))


def _violations(optimizer: CDADTOptimizer, tracked: Sequence[Tensor]) -> tuple[float, float]:
    """Stationarity and feasibility, from one ``X``, ``U`` and ``V`` a parameter in the order of ``_tracked``."""
    slots, d = optimizer.slots(), optimizer.comm.size
    products = iter(tracked[2 * len(slots) :])
    residuals, violations = [], []
    for slot, X, U in zip(slots, tracked, tracked[len(slots) :], strict=False):
        if slot.manifold:
            V = d * next(products)
            U = U - V @ sym(X.T @ U)
            violations.append(float(torch.linalg.norm(X.T @ V - eye_like(X))))
        residuals.append(d * float(torch.linalg.norm(U)))
    return math.hypot(*residuals), math.hypot(*violations)
