"""Limited-memory BFGS in its compact form: four passes over the history, batched over agents.

Vectors are rows, of shape ``(..., 1, N)``. The history is a ring of pairs ``(s, y)``, each scaled so that ``s`` has
unit length. ``curvatures[i, j]`` is ``⟨s_i, y_j⟩`` where pair ``i`` is no newer than pair ``j``, and zero elsewhere.
"""

import torch
from torch import Tensor

from torch_cdadt.linalg import eye_like
from torch_cdadt.optim.slot import State


def empty_history(like: Tensor) -> State:
    """Room for 8 pairs, and for up to 32 where they are so short that they cost next to nothing."""
    *batch, _, size = like.shape
    memory = min(max(2**14 // size, 8), 32)
    return {
        "steps": like.new_zeros(*batch, memory, size),
        "changes": like.new_zeros(*batch, memory, size),
        "curvatures": torch.diag_embed(like.new_ones(*batch, memory)),
        "in_use": like.new_zeros(*batch, 1, memory),
        "count": 0,
    }


def remember(history: State, s: Tensor, y: Tensor, length: Tensor) -> None:
    """Adds a pair. An agent that sees no positive curvature forgets all of its pairs."""
    k = history["count"] % history["steps"].shape[-2]
    history["count"] += 1
    scale = torch.where(length > 0, 1 / length, 0.0)
    torch.mul(s, scale, out=history["steps"][..., k : k + 1, :])
    y = torch.mul(y, scale, out=history["changes"][..., k : k + 1, :])
    column = y @ history["steps"].mT
    convex = column[..., k : k + 1] > 0

    in_use, curvatures = history["in_use"], history["curvatures"]
    in_use[..., k] = 1
    curvatures[..., k, :] = 0
    curvatures[..., k] = (column * in_use).squeeze(-2)
    history["in_use"] = in_use * convex
    history["curvatures"] = torch.where(convex, curvatures, eye_like(curvatures))


def first_loop(history: State, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The part of the gradient that is left for the initial inverse Hessian, and the usual coefficients ``α``."""
    history["inverse"] = torch.linalg.inv_ex(history["curvatures"]).inverse
    alpha = (gradient @ history["steps"].mT * history["in_use"]) @ history["inverse"].mT
    return torch.sub(gradient, remainder := alpha @ history["changes"], out=remainder), alpha


def second_loop(history: State, alpha: Tensor, base: Tensor, gain: Tensor) -> Tensor:
    """The weights ``w`` that make ``gain·base + w @ steps`` the quasi-Newton direction."""
    own_curvatures = history["curvatures"].diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    return (alpha * own_curvatures - gain * (base @ history["changes"].mT) * history["in_use"]) @ history["inverse"]
