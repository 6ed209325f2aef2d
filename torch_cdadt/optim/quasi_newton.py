"""The self-tuning rule: preconditioned L-BFGS on the tracked residual, within a trust radius.

Every agent holds the tracked global quantities, so it takes its inner products and its decisions alone. Mixing then
averages the agents' steps, and with them their preconditioners. Per-agent scalars have shape ``(..., 1, 1)``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cdadt.linalg import eye_like, inverse_sqrt, norm, sym
from torch_cdadt.manifold import orthonormalize
from torch_cdadt.network import Communicator
from torch_cdadt.optim import lbfgs, preconditioner
from torch_cdadt.optim.rule import Proposal, coarsest_dtype, relative_residual, survey
from torch_cdadt.optim.slot import Slot, State, flatten, unflatten

_SHRINKAGE = 0.003
_LONGEST_STEP = 0.5  # on a manifold, in the norm of M, in which a column has length 1


class Frame(NamedTuple):
    """A feasible point ``X``, with ``V = M X`` and the residual ``R`` there. Off a manifold, ``M`` is ``I``."""

    X: Tensor
    V: Tensor
    R: Tensor
    multiplier_norm: Tensor
    infeasibility: Tensor


def start(slots: Sequence[Slot], comm: Communicator) -> None:
    """Moves all agents to agent 0's point, made feasible. A mean of random points could lose rank."""
    for slot, blocks, diagonal in survey(slots, comm):
        slot.state["preconditioner"] = preconditioner.build(blocks, diagonal, _SHRINKAGE)
    for slot, point in zip(slots, comm.broadcast(*(slot.point for slot in slots)), strict=True):
        slot.move_to(point)
    project(slots, comm)


def project(slots: Sequence[Slot], comm: Communicator) -> None:
    """Makes the points feasible, given that the agents agree on them."""
    constrained = [slot for slot in slots if slot.manifold]
    points = orthonormalize([slot.point for slot in constrained], [s.manifold for s in slots if s.manifold], comm)
    for slot, point in zip(constrained, points, strict=True):
        slot.move_to(point)


def dissolve(X: Tensor, U: Tensor, V: Tensor, size: int) -> Frame:
    """Removes the constraint violation that the last step left, by rescaling with ``(d·XᵀV)^(-1/2)``."""
    gram = size * sym(X.mT @ V)
    rescale = inverse_sqrt(gram)
    X, V, U = X @ rescale, V @ (size * rescale), U @ (size * rescale)
    multiplier = sym(X.mT @ U)
    return Frame(X, V, U - V @ multiplier, norm(multiplier), norm(gram - eye_like(gram)))


def propose(slots: Sequence[Slot], shared: State, comm: Communicator) -> Proposal:
    frames = [_frame(slot, comm.size) for slot in slots]
    points = [frame.X for frame in frames]
    x, v, r = (flatten([frame[k] for frame in frames]) for k in range(3))
    multiplier, feasibility = (torch.stack([frame[k] for frame in frames]).amax(0) for k in (3, 4))

    def precondition(row: Tensor) -> Tensor:
        pairs = zip(slots, unflatten(row, points), strict=True)
        return flatten([preconditioner.apply(s.state["preconditioner"], R) if s.manifold else R for s, R in pairs])

    if "history" not in shared:
        shared["history"] = lbfgs.empty_history(x)
        shared["radius"] = shared["blind_step"] = x.new_full((*comm.batch_shape, 1, 1), _LONGEST_STEP)
        shared["gain"] = torch.zeros_like(shared["radius"])
    slope = torch.zeros_like(shared["radius"])
    if "previous" in shared:
        s, Ms, y = (now - before for now, before in zip((x, v, r), shared["previous"], strict=True))
        for slot, S, MS in zip(slots, unflatten(s, points), unflatten(Ms, points), strict=True):
            if slot.manifold:
                preconditioner.learn(slot.state["preconditioner"], S, MS)
        length = (s @ Ms.mT).abs().sqrt()
        curvature, end_slope = s @ y.mT, s @ r.mT
        convex = lbfgs.remember(shared["history"], s, y, length)
        shared["gain"] = torch.where(convex, curvature / (y @ precondition(y).mT), 0.0)
        overshot = 2 * end_slope > curvature  # by the trapezoid rule, the objective went up
        _adapt_radius(shared, length, overshot, feasibility[..., None, None], x)
        slope = torch.maximum(end_slope.abs(), (end_slope - curvature).abs()) / length
    shared["previous"] = [x, v, r]

    residual = (r @ precondition(r).mT).abs().sqrt()
    # With no curvature to go by, follow the preconditioned residual for a set distance.
    gain = torch.where(shared["gain"] > 0, shared["gain"], shared["blind_step"] / residual).nan_to_num(0.0, 0.0, 0.0)
    base_length = []

    def initial(q: Tensor) -> Tensor:
        base = gain * precondition(q)
        base_length.append(gain * (q @ base.mT).abs())
        return base

    step, weights = lbfgs.direction(shared["history"], r, initial)
    estimated_length = (base_length[0] + weights @ weights.mT).sqrt()
    step *= (shared["radius"] / estimated_length).clamp_max(1.0)

    targets = [
        frame.X - _tangent(D, frame) if slot.manifold else frame.X - D
        for slot, frame, D in zip(slots, frames, unflatten(step, points), strict=True)
    ]
    measures = residual[..., 0, 0], slope[..., 0, 0].nan_to_num(0.0, 0.0), multiplier
    return Proposal(targets, relative_residual(shared, *measures, coarsest_dtype(slots)), feasibility)


def stay(shared: State) -> None:
    """Notes that the proposed step was not taken."""
    shared.pop("previous", None)


def _frame(slot: Slot, size: int) -> Frame:
    X, U = slot.state["point"], slot.state["tracked_gradient"]
    if slot.manifold:
        return dissolve(X, U, slot.state["tracked_product"], size)
    zero = X.new_zeros(slot.batch_shape)
    return Frame(X, X, size * U, zero, zero)


def _tangent(D: Tensor, frame: Frame) -> Tensor:
    return D - frame.X @ sym(frame.V.mT @ D)


def _adapt_radius(shared: State, length: Tensor, overshot: Tensor, infeasibility: Tensor, x: Tensor) -> None:
    """Halves the radius after an overshoot, and otherwise lets steps double.

    A tangent step ``D`` violates the constraint by exactly ``DᵀMD``, which shows how much of it was on a manifold.
    """
    radius = torch.where(overshot, length / 2, torch.maximum(shared["radius"], 2 * length))
    radius = torch.fmin(radius, _LONGEST_STEP * length / infeasibility.sqrt())
    shared["radius"] = radius.clamp_min(16 * torch.finfo(x.dtype).eps)
    shared["blind_step"] = torch.minimum(2 * length, shared["radius"]).clamp_min(16 * torch.finfo(x.dtype).eps)
