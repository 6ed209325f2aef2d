"""What the two update rules have in common."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cdadt.errors import InputError
from torch_cdadt.network import Communicator
from torch_cdadt.operators import Block
from torch_cdadt.optim.slot import Slot, State

DEFAULT_TOLERANCE = {torch.float64: 1e-6, torch.float32: 3e-4}
_LEAST_SLOPE = {torch.float64: 1e-3, torch.float32: 0.04}  # as a share of the gradient


class Proposal(NamedTuple):
    """Where an agent would go before mixing, and how it judges the point where it stands."""

    points: list[Tensor]
    stationarity: Tensor
    feasibility: Tensor


def relative_residual(shared: State, residual: Tensor, slope: Tensor, gradient: Tensor, dtype: torch.dtype) -> Tensor:
    """The residual as a share of the steepest slope met so far, which no change of units affects.

    On a flat objective, or from a solution, a run meets no slope. The residual is then what rounding leaves of the
    whole ``gradient``, most of which the constraint absorbs, and a floor lets that pass the default tolerance.
    """
    shared["steepest"] = torch.fmax(shared.get("steepest", slope), slope)
    floor = _LEAST_SLOPE[dtype] * gradient
    return (residual / torch.maximum(shared["steepest"], floor)).where(residual != 0, 0.0)


def coarsest_dtype(slots: Sequence[Slot]) -> torch.dtype:
    return min((slot.param for slot in slots), key=Tensor.element_size).dtype


def survey(slots: Sequence[Slot], comm: Communicator) -> list[tuple[Slot, list[Block], Tensor]]:
    """For each manifold parameter, the blocks of ``M_i`` and the diagonal of ``M``, which sets each row's unit."""
    known = [(slot, slot.manifold.blocks(slot.point, comm)) for slot in slots if slot.manifold]
    if not known:
        return []
    diagonals = comm.sum(*(torch.cat([block.diagonal for block in blocks], -1) for _, blocks in known))
    for D in diagonals:
        if not ((D >= 0).all() and (D > 0).any()):
            raise InputError(f"M = Σ M_i must be positive definite, but has {float(D.min()):g} on its diagonal")
    filled = [D.where(D > 0, D.amax(-1, keepdim=True)) for D in diagonals]  # a row of zeros has no unit of its own
    return [(slot, blocks, D) for (slot, blocks), D in zip(known, filled, strict=True)]
