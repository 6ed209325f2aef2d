"""The count, means and variances of all agents' rows, by gossip."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torch_cdadt.cca.shard import Shard
from torch_cdadt.errors import InputError
from torch_cdadt.network import Communicator


@dataclass(frozen=True)
class Moments:
    """The same on every agent. As in a shard, the mean is ``origin + offset``."""

    rows: int
    origin: np.ndarray
    offset: np.ndarray
    variance: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        return self.origin + self.offset

    def displacement(self, shard: Shard) -> np.ndarray:
        """A shard's mean less the pooled one."""
        return (shard.origin - self.origin) + (shard.offset - self.offset)


def pool(shards: Sequence[Shard], comm: Communicator) -> Moments:
    """Sums about a common origin near the data, so that a large mean costs no digits.

    The origin is the largest of the agents' means, because a maximum, unlike an average, reaches all to the last bit.
    """

    def stacked(arrays: Sequence[np.ndarray]) -> torch.Tensor:
        return comm.stack([torch.from_numpy(array) for array in arrays])

    means = [np.where(shard.rows > 0, shard.origin + shard.offset, -np.inf) for shard in shards]
    origin = comm.first(comm.maximum(stacked(means))[0]).numpy()
    with np.errstate(over="ignore", invalid="ignore"):
        shifts = [np.where(shard.rows > 0, (shard.origin - origin) + shard.offset, 0.0) for shard in shards]
        totals = comm.sum(
            stacked([np.array([shard.rows], dtype=np.float64) for shard in shards]),
            stacked([shard.rows * shift for shard, shift in zip(shards, shifts, strict=True)]),
            stacked([shard.squares + shard.rows * shift**2 for shard, shift in zip(shards, shifts, strict=True)]),
        )
    count, first, second = (comm.first(total).numpy() for total in totals)
    rows = round(count.item())
    if rows < 2:
        raise InputError(f"CCA needs at least 2 rows, and the agents hold {rows} between them")
    if not np.isfinite(second).all():
        raise InputError("a column's squares overflow (values past about 1e150); divide it by a constant")
    if ((second < 1e-290) & (first != 0)).any():
        raise InputError("a column's squares underflow (values within about 1e-145); multiply it by a constant")
    return Moments(rows, origin, first / rows, np.maximum(second / rows - (first / rows) ** 2, 0.0))


def uncentered(moments: Moments) -> Moments:
    """The moments about zero."""
    zero = np.zeros_like(moments.origin)
    return Moments(moments.rows, zero, zero, moments.variance + moments.mean**2)
