"""CCA as the paper poses it: minimize ``-½ Σ tr(XᵀΣ_iX)`` subject to ``Σ XᵀM_iX = I``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cdadt.cca.covariance import Coordinates, GramCovariance, SampleCovariance
from torch_cdadt.cca.moments import Moments, pool, uncentered
from torch_cdadt.cca.shard import Shard
from torch_cdadt.errors import InputError
from torch_cdadt.linalg import inner
from torch_cdadt.manifold import GeneralizedStiefel
from torch_cdadt.network import Communicator


class Problem:
    """The local objective and manifold of the agents in this process. Making one takes all agents.

    Args:
        standardize: Give ``M`` a unit diagonal, which changes no answer but keeps every number near 1.
    """

    def __init__(
        self,
        shards: Sequence[Shard],
        comm: Communicator,
        *,
        ridge: float,
        center: bool,
        standardize: bool,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.comm = comm
        self.widths = shards[0].widths
        moments = pool(shards, comm)
        if not center:
            _require_resolvable(moments, self.widths, ridge, dtype)
            moments = uncentered(moments)
        diagonal = moments.variance + ridge
        if ridge == 0:
            _require_determined(np.split(diagonal > 0, self.widths[:1]), moments.rows - center)
        scale = np.divide(1, np.sqrt(diagonal) if standardize else 1, where=diagonal > 0, out=np.zeros_like(diagonal))
        self.coordinates = Coordinates(moments, scale, ridge, dtype, device)
        # The part of Σ that equals M only adds a constant on the manifold, but drowns correlations that a large ridge
        # has made tiny. So it is scaled down to the size that they can have.
        unshrunk = np.split(moments.variance * scale**2, self.widths[:1])
        self._shift = float(np.sqrt(unshrunk[0].max() * unshrunk[1].max())) if standardize else 1.0
        form = SampleCovariance if shards[0].scatter is None else GramCovariance
        self.covariance = form(shards, self.coordinates, comm)
        self.manifold = GeneralizedStiefel(self.covariance)

    def loss(self, X: Tensor) -> Tensor:
        """``f_i(X)`` for each agent in this process."""
        with torch.no_grad():
            within, across = self.covariance.products(X)
        return _NegativeQuadraticForm.apply(X, torch.add(across, within, alpha=self._shift))


class _NegativeQuadraticForm(torch.autograd.Function):
    """``-½ ⟨X, ΣX⟩`` given ``ΣX``. For a symmetric ``Σ`` that is also the gradient, so backward needs no product."""

    @staticmethod
    def forward(ctx: Any, X: Tensor, product: Tensor) -> Tensor:
        ctx.save_for_backward(product)
        return -inner(X, product) / 2

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return -upstream[..., None, None] * ctx.saved_tensors[0], None


def _require_determined(varying: Sequence[np.ndarray], freedom: int) -> None:
    n, m = (int(mask.sum()) for mask in varying)
    if not (n and m):
        raise InputError(f"every column of view {'b' if n else 'a'} is constant, so nothing can correlate with it")
    if n + m > freedom:
        raise InputError(
            f"the views have {n} + {m} varying columns, too many for rows with {freedom} degrees of freedom: "
            "correlations of 1 would appear whatever the data. Set a ridge, such as ridge=0.01"
        )


def _require_resolvable(moments: Moments, widths: tuple[int, int], ridge: float, dtype: torch.dtype) -> None:
    """Without centering, two columns that are mostly mean are parallel to within rounding error."""
    spread = moments.variance + ridge
    swamped = spread < 1e5 * torch.finfo(dtype).eps * moments.mean**2
    for view, (mask, own) in zip(
        "ab", zip(np.split(swamped, widths[:1]), np.split(spread, widths[:1]), strict=True), strict=True
    ):
        if mask.sum() > 1 and own[mask].any():
            raise InputError(
                f"columns {np.flatnonzero(mask)[:5].tolist()} of view {view} have means so far above their spread that "
                "they cannot be told apart without centering; set center=true"
            )
