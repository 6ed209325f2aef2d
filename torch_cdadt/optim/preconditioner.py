"""An agent's approximation of ``M⁻¹``, which it learns from the products that it tracks anyway.

It starts from what the agent knows alone: its own block of ``M_i``, shrunk toward the diagonal of ``M``. No amount
of shrinkage suits both nearly collinear columns and rare ones, so each step then corrects the guess. Two successive
points and their tracked products give ``M`` exactly along the step, and a block BFGS update builds that in.
"""

from collections.abc import Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torch_cdadt.linalg import eigh, eye_like, norm, sym
from torch_cdadt.operators import Block

Preconditioner: TypeAlias = list[dict[str, Tensor]]
"""For each diagonal block, either ``inverse``, or ``diagonal`` and a correction ``left rightᵀ + right leftᵀ``."""

DENSE_LIMIT = 2048  # the widest block whose inverse is held in full, if the block itself is
_ALWAYS_DENSE = 128  # up to here a full inverse is no larger than the L-BFGS history
_CORRECTION_ENTRIES = 2**21  # in each factor of a low-rank correction
_WORTH_CORRECTING = 3.0  # a low-rank correction is spent only on errors beyond this factor


def build(blocks: Sequence[Block], diagonal: Tensor, shrinkage: float) -> Preconditioner:
    """``(s·M_i + shrinkage·diag(M))⁻¹`` for a dense block, else ``diag(M)⁻¹``. ``s`` scales ``M_i`` up to ``M``."""
    diagonals = diagonal.split([block.diagonal.shape[-1] for block in blocks], -1)
    return [_build_block(block, D, shrinkage) for block, D in zip(blocks, diagonals, strict=True)]


def apply(preconditioner: Preconditioner, R: Tensor) -> Tensor:
    parts = [_apply_block(block, rows) for block, rows in zip(preconditioner, _split(preconditioner, R), strict=True)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, -2)


def learn(preconditioner: Preconditioner, S: Tensor, MS: Tensor) -> None:
    """Makes the preconditioner map ``MS`` to ``S``, and keeps it positive definite."""
    for block, *pair in zip(preconditioner, _split(preconditioner, S), _split(preconditioner, MS), strict=True):
        _learn_block(block, *pair)


def _split(preconditioner: Preconditioner, R: Tensor) -> Sequence[Tensor]:
    return R.split([block.get("inverse", block.get("diagonal", R)).shape[-2] for block in preconditioner], -2)


def _build_block(block: Block, D: Tensor, shrinkage: float) -> dict[str, Tensor]:
    n = D.shape[-1]
    if block.dense is None or n > DENSE_LIMIT:
        return {"inverse": torch.diag_embed(1 / D)} if n <= _ALWAYS_DENSE else {"diagonal": 1 / D[..., None]}
    scale = D.rsqrt()[..., None] * D.rsqrt()[..., None, :]
    share = (block.diagonal / D).mean(-1, keepdim=True)  # zero on an agent without data
    model = (block.dense * scale).div_(share.where(share > 0, 1.0)[..., None])
    model.diagonal(dim1=-2, dim2=-1).add_(torch.where(share > 0, shrinkage, 1.0))
    factor, failed = torch.linalg.cholesky_ex(model)
    if failed.any():  # only the sum of the M_i has to be definite
        factor = torch.where(failed[..., None, None] > 0, eye_like(factor), factor)
    return {"inverse": torch.cholesky_inverse(factor).mul_(scale).contiguous()}


def _apply_block(block: dict[str, Tensor], R: Tensor) -> Tensor:
    if "inverse" in block:
        return block["inverse"] @ R
    product = block["diagonal"] * R
    if "left" in block:
        product += block["left"] @ (block["right"].mT @ R) + block["right"] @ (block["left"].mT @ R)
    return product


def _learn_block(block: dict[str, Tensor], S: Tensor, Y: Tensor) -> None:
    """``P ← (I - S Yᵀ) P (I - Y Sᵀ) + S Sᵀ``, in a basis of the step with ``SᵀY = I``."""
    n = S.shape[-2]
    if "left" in block and block["left"].shape[-1] >= min(n // 2, _CORRECTION_ENTRIES // n):
        return
    basis = _reliable_basis(S.mT @ Y)
    PY = _apply_block(block, Y)
    T = basis.mT @ sym(Y.mT @ PY) @ basis
    if "inverse" not in block:
        ratios, rotation = eigh(T)
        wrong = (ratios > _WORTH_CORRECTING) | ((ratios < 1 / _WORTH_CORRECTING) & (ratios > 1e-12))
        kept = wrong.reshape(-1, wrong.shape[-1]).any(0)
        if not kept.any():
            return
        basis, T = (basis @ rotation * wrong[..., None, :])[..., kept], torch.diag_embed(ratios[..., kept])
    S = S @ basis
    E = S @ ((eye_like(T) + T) / 2) - PY @ basis
    if "inverse" in block:
        P, left, right = (
            A.view(-1, *A.shape[-2:]) for A in (block["inverse"], torch.cat([E, S], -1), torch.cat([S, E], -1))
        )
        P.baddbmm_(left, right.mT)
    else:
        for side, columns in (("left", E), ("right", S)):
            block[side] = torch.cat([block[side], columns], -1) if side in block else columns


def _reliable_basis(gram: Tensor) -> Tensor:
    """Whitens ``SᵀMS``, with a zero column for each direction that tracking or rounding errors could have made.

    The exact matrix is symmetric, so its skew part shows how large those errors are.
    """
    values, vectors = eigh(sym(gram))
    floor = (1e3 * torch.finfo(gram.dtype).eps) ** 2
    noise = torch.maximum(5 * norm(gram - gram.mT), 1e-3 * values[..., -1]).clamp_min(floor)
    return vectors * torch.where(values > noise[..., None], values.rsqrt(), 0.0)[..., None, :]
