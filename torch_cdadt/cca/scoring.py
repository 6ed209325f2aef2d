"""How well a model's variates correlate on given rows."""

from collections.abc import Sequence

import numpy as np
import torch

from torch_cdadt.network import Communicator


def variate_sums(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """All that the correlations need of some rows' variates. The sums of different rows add up."""
    return np.stack([np.ones_like(u), u, v, u * u, v * v, u * v]).sum(1)


def correlations(sums: np.ndarray) -> np.ndarray:
    """Pearson's correlation for each pair of variates, or NaN where one of them does not vary."""
    with np.errstate(divide="ignore", invalid="ignore"):
        u, v, uu, vv, uv = sums[1:] / sums[0]
        return (uv - u * v) / np.sqrt((uu - u * u) * (vv - v * v))


def pooled_correlations(variates: Sequence[tuple[np.ndarray, np.ndarray]], comm: Communicator) -> np.ndarray:
    """The correlations over all agents' rows, from the variates of those in this process."""
    (sums,) = comm.sum(comm.stack([torch.from_numpy(variate_sums(u, v)) for u, v in variates]))
    return correlations(comm.first(sums).numpy())
