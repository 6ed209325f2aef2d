"""The self-tuning rule: preconditioned L-BFGS on the tracked residual, within a trust radius.

Every agent holds the tracked global quantities, so it takes its inner products and its decisions alone. Mixing then
averages the agents' steps, and with them their preconditioners. Per-agent scalars have shape ``(..., 1, 1)``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cdadt.linalg import add_product_, eye_like, inner, inverse_sqrt, norm, sym
from torch_cdadt.manifold import orthonormalize
from torch_cdadt.network import Communicator
from torch_cdadt.optim import lbfgs, preconditioner
from torch_cdadt.optim.rule import Proposal, coarsest_dtype, relative_residual, survey
from torch_cdadt.optim.slot import Slot, State, flatten, unflatten

_SHRINKAGE = 0.01
_FADING = 0.7  # of the memory of movement, each step. Any faster, and a run can stop before a faint direction shows.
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
    return Frame(X, V, add_product_(U, V, multiplier, alpha=-1.0), norm(multiplier), norm(gram - eye_like(gram)))


def propose(slots: Sequence[Slot], shared: State, comm: Communicator) -> Proposal:
    """Learns from the last step, and plans the next."""
    frames = [_frame(slot, comm.size) for slot in slots]
    points, products, residuals, multipliers, violations = zip(*frames, strict=True)
    x, v, r = flatten(points), flatten(products), flatten(residuals)
    multiplier, feasibility = torch.stack(multipliers).amax(0), torch.stack(violations).amax(0)
    if "history" not in shared:
        shared["history"] = lbfgs.empty_history(x)
        shared["radius"] = shared["blind_step"] = x.new_full((*comm.batch_shape, 1, 1), _LONGEST_STEP)
    y, curvature, slope = _review_last_step(slots, shared, (x, v, r), feasibility)

    q, alpha = lbfgs.first_loop(shared["history"], r)
    Pq, (rPr, yPy) = _precondition(slots, q, r, y)
    residual = rPr.abs().sqrt()
    stationarity = relative_residual(shared, residual[..., 0, 0], slope[..., 0, 0], multiplier, coarsest_dtype(slots))

    # With no curvature to go by, follow the preconditioned residual for a set distance.
    gain = torch.where(curvature > 0, curvature / yPy, shared["blind_step"] / residual).nan_to_num(0, 0, 0)
    weights = lbfgs.second_loop(shared["history"], alpha, Pq, gain)
    length = (gain**2 * (q @ Pq.mT).abs() + weights @ weights.mT).sqrt()  # as if the step's parts were orthogonal
    size = (x @ v.mT).clamp_min(1.0).sqrt()
    warranted = size * _warrant(residual[..., 0, 0], shared["steepest"], multiplier)[..., None, None]
    shrink = (torch.minimum(shared["radius"], warranted) / length).clamp_max(1.0).nan_to_num(0.0)
    step = add_product_(Pq.mul_(shrink * gain), shrink * weights, shared["history"]["steps"])

    # Beside a steep direction, a gentle one leaves next to no residual, and shows only in the steps that it calls for.
    movement = (shrink * length / size).nan_to_num(0.0).clamp_max(1.0)[..., 0, 0] ** 2
    shared["movement"] = movement.clamp_min(_FADING * shared.get("movement", 0.0))

    targets = [_descend(slot, frame, D) for slot, frame, D in zip(slots, frames, unflatten(step, points), strict=True)]
    return Proposal(targets, torch.maximum(stationarity, shared["movement"]), feasibility)


def stay(shared: State) -> None:
    """Notes that the proposed step was not taken."""
    if shared.pop("previous", None) is not None:  # the radius has shrunk with the steps, and the objective may change
        for key in ("radius", "blind_step"):
            shared[key] = shared[key].clamp_min(shared["movement"][..., None, None].sqrt() / 2)


def noise_level(dtype: torch.dtype) -> float:
    """The relative residual below which rounding error may be all there is."""
    return float(torch.finfo(dtype).eps ** 0.7)


def _warrant(residual: Tensor, steepest: Tensor, gradient: Tensor) -> Tensor:
    """The longest step for this residual, as a share of the point's size.

    It is small only near rounding error, which must not send the point wandering where the objective is flat, and
    smaller still if the run has met no real slope.
    """
    slope = torch.maximum(steepest, residual)
    scale = torch.maximum(slope, gradient)
    return (residual / (scale * noise_level(scale.dtype))) ** 2 * (slope / scale)


def _frame(slot: Slot, size: int) -> Frame:
    X, U = slot.state["point"], slot.state["tracked_gradient"]
    if slot.manifold:
        return dissolve(X, U, slot.state["tracked_product"], size)
    zero = X.new_zeros(slot.batch_shape)
    return Frame(X, X, size * U, zero, zero)


def _review_last_step(
    slots: Sequence[Slot], shared: State, now: Sequence[Tensor], infeasibility: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Updates preconditioners, history and radius. Returns ``y``, ``⟨s, y⟩`` and the steepest slope along the step."""
    before, shared["previous"] = shared.get("previous"), list(now)
    if before is None:
        return now[-1], torch.zeros_like(shared["radius"]), torch.zeros_like(shared["radius"])
    s, Ms, y = (new - old for new, old in zip(now, before, strict=True))
    points = [slot.point for slot in slots]
    for slot, S, MS in zip(slots, unflatten(s, points), unflatten(Ms, points), strict=True):
        if slot.manifold:
            preconditioner.learn(slot.state["preconditioner"], S, MS)
    length, curvature, end_slope = (s @ Ms.mT).abs().sqrt(), s @ y.mT, s @ now[-1].mT
    lbfgs.remember(shared["history"], s, y, length)

    # By the trapezoid rule, the objective went up where the slopes at the two ends sum to more than zero.
    radius = torch.where(2 * end_slope > curvature, length / 2, torch.maximum(shared["radius"], 2 * length))
    # A tangent step D violates the constraint by exactly DᵀMD, which shows how much of the step was on a manifold.
    radius = torch.fmin(radius, _LONGEST_STEP * length / infeasibility.sqrt()[..., None, None])
    shortest = 16 * torch.finfo(s.dtype).eps
    shared["radius"], shared["blind_step"] = radius.clamp_min(shortest), radius.minimum(2 * length).clamp_min(shortest)
    slope = torch.maximum(end_slope.abs(), (end_slope - curvature).abs()) / length
    return y, curvature, slope.nan_to_num(0, 0)


def _precondition(slots: Sequence[Slot], row: Tensor, *probes: Tensor) -> tuple[Tensor, Tensor]:
    """As ``preconditioner.apply``, across all parameters."""
    points = [slot.point for slot in slots]
    products, forms = [], []
    for slot, R, *own in zip(slots, *(unflatten(z, points) for z in (row, *probes)), strict=True):
        if slot.manifold:
            product, own_forms = preconditioner.apply(slot.state["preconditioner"], R, *own)
        else:
            product, own_forms = R.clone(), [inner(Z, Z) for Z in own]
        products.append(product)
        forms.append(torch.stack(own_forms))
    return flatten(products), torch.stack(forms).sum(0)[..., None, None]


def _descend(slot: Slot, frame: Frame, D: Tensor) -> Tensor:
    """``X`` less the tangent part of ``D``, which is ``D - X sym(VᵀD)``. Overwrites ``D``."""
    if not slot.manifold:
        return frame.X - D
    normal = sym(frame.V.mT @ D)
    return add_product_(D, frame.X, eye_like(normal) + normal, beta=-1.0)
