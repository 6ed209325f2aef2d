"""The published rule, Algorithm 1, with optional momentum and preconditioning."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_cdadt.linalg import eye_like, inner, norm, sym
from torch_cdadt.network import Communicator
from torch_cdadt.optim import preconditioner
from torch_cdadt.optim.rule import Proposal, coarsest_dtype, relative_residual, survey
from torch_cdadt.optim.slot import Slot, State

_SHRINKAGE = 0.3  # strong, because noisy products cannot teach the preconditioner anything
_LONGEST_STEP = 0.1  # of a preconditioned column before momentum, in the norm of M


def start(slots: Sequence[Slot], comm: Communicator) -> None:
    for slot, blocks, diagonal in survey(slots, comm):
        slot.state["row_units"] = diagonal.sqrt()[..., None]
        if slot.group["precondition"]:
            slot.state["preconditioner"] = preconditioner.build(blocks, diagonal, _SHRINKAGE)


def search_direction(X: Tensor, U: Tensor, V: Tensor, beta: float) -> tuple[Tensor, Tensor, Tensor]:
    """The paper's ``H``, for ``U`` and ``V`` already multiplied by ``d``; the residual; and ``XᵀV - I``.

    ``H = U (3I - XᵀV) / 2 - V sym(XᵀU) + β V (XᵀV - I)``, regrouped around the residual.
    """
    gram = X.mT @ V
    violation = gram - eye_like(gram)
    residual = U - V @ sym(X.mT @ U)
    return residual + (beta * V - U / 2) @ violation, residual, violation


def propose(slots: Sequence[Slot], shared: State, comm: Communicator) -> Proposal:
    """``X - lr·H`` on a manifold, and ``x - lr·d·U`` off it."""
    points, measures = [], []
    for slot in slots:
        state, group = slot.state, slot.group
        H = residual = U = comm.size * state["tracked_gradient"]
        infeasibility = U.new_zeros(comm.batch_shape)
        if slot.manifold:
            H, residual, violation = search_direction(
                slot.point, U, comm.size * state["tracked_product"], group["beta"]
            )
            residual, U, infeasibility = residual / state["row_units"], U / state["row_units"], norm(violation)
        if "preconditioner" in state:
            H = _preconditioned(H, state["preconditioner"], group["lr"])
        if group["momentum"]:
            H = state["momentum_buffer"] = H.add(state.get("momentum_buffer", 0.0), alpha=group["momentum"])
        points.append(slot.point - group["lr"] * H)
        measures.append(torch.stack([norm(residual), norm(U), infeasibility]))

    residual, gradient, feasibility = torch.linalg.vector_norm(torch.stack(measures), dim=0)
    slope = residual.where(feasibility < 0.5, 0.0)  # far from the manifold it says nothing about the problem
    return Proposal(points, relative_residual(shared, residual, slope, gradient, coarsest_dtype(slots)), feasibility)


def _preconditioned(H: Tensor, parts: Sequence[preconditioner.Part], lr: float) -> Tensor:
    """``P H``, clipped: a batch that holds a rare feature makes it long enough to throw ``X`` off the manifold."""
    direction, _ = preconditioner.apply(parts, H)
    length = lr * inner(H, direction).abs().sqrt()
    return direction * (_LONGEST_STEP * math.sqrt(H.shape[-1]) / length).clamp_max(1.0)[..., None, None]


def disagreement(slots: Sequence[Slot], sent: Sequence[Tensor], mixed: Sequence[Tensor]) -> Tensor:
    """How far mixing moved this agent, as a share of the size of its point."""
    units = [slot.state.get("row_units", 1.0) for slot in slots]
    moved = torch.stack([norm((X - Z) * unit) for X, Z, unit in zip(mixed, sent, units, strict=True)]).sum(0)
    size = torch.stack([norm(X * unit) for X, unit in zip(mixed, units, strict=True)]).sum(0)
    return moved / size.clamp_min(1.0)
