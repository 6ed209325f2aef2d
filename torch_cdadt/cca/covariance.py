"""An agent's share of the covariances, as an operator on the stacked weights ``X = [X_a; X_b]``."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_cdadt.cca.moments import Moments
from torch_cdadt.cca.shard import Shard
from torch_cdadt.data.table import Matrix
from torch_cdadt.linalg import thin_product
from torch_cdadt.network import Communicator
from torch_cdadt.operators import Block, Operator

_NARROW = 128  # a view of up to this many columns shows the preconditioner its Gram matrix in any case


@dataclass(frozen=True)
class Coordinates:
    """The columns as the solver sees them: ``(x - mean) · scale``, with ``ridge`` on the covariance's diagonal."""

    moments: Moments
    scale: np.ndarray
    ridge: float
    dtype: torch.dtype
    device: torch.device

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self.device, self.dtype)

    def ridge_share(self, shard: Shard) -> np.ndarray:
        """Each agent bears the ridge in proportion to its rows, so that its ``M_i`` resembles ``M``."""
        return self.ridge * self.scale**2 * (shard.rows / self.moments.rows)


class Covariance(Operator):
    """``M_i = diag(C_aa, C_bb)``, and with it the cross product. The paper's ``Σ_i X`` is the sum of the two."""

    def __init__(self, widths: tuple[int, int]) -> None:
        self.widths = list(widths)
        self._last: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def _multiply(self, X_a: Tensor, X_b: Tensor) -> tuple[Tensor, Tensor]:
        """``[C_aa X_a; C_bb X_b]`` and ``[C_ab X_b; C_ba X_a]``."""

    def products(self, X: Tensor) -> tuple[Tensor, Tensor]:
        within, across = self._multiply(*X.split_with_sizes(self.widths, -2))
        self._last = X.clone(), within
        return within, across

    def __call__(self, X: Tensor) -> Tensor:
        if self._last is not None and torch.equal(X, self._last[0]):  # the loss has just been through here
            return self._last[1]
        return self.products(X)[0]


class GramCovariance(Covariance):
    """Through the Gram matrix, which the agents of a simulation multiply in one batch."""

    def __init__(self, shards: Sequence[Shard], coordinates: Coordinates, comm: Communicator) -> None:
        super().__init__(shards[0].widths)
        scale = coordinates.scale / np.sqrt(coordinates.moments.rows)
        scales = np.outer(scale, scale)
        grams = np.empty((len(shards), *scales.shape))
        for gram, shard in zip(grams, shards, strict=True):
            assert shard.scatter is not None
            displacement = coordinates.moments.displacement(shard)
            np.multiply(shard.rows * displacement[:, None], displacement, out=gram)
            gram += shard.scatter
            gram *= scales
            gram[np.diag_indices_from(gram)] += coordinates.ridge_share(shard)
        stacked = coordinates.tensor(grams).view(*comm.batch_shape, *scales.shape)
        self._columns_a, self._columns_b = stacked.split(self.widths, -1)

    def _multiply(self, X_a: Tensor, X_b: Tensor) -> tuple[Tensor, Tensor]:
        aa, ba = thin_product(self._columns_a, X_a).split_with_sizes(self.widths, -2)
        ab, bb = thin_product(self._columns_b, X_b).split_with_sizes(self.widths, -2)
        return torch.cat([aa, bb], -2), torch.cat([ab, ba], -2)

    def blocks(self, X: Tensor) -> list[Block]:
        n = self.widths[0]
        within = self._columns_a[..., :n, :], self._columns_b[..., n:, :]
        return [Block(C.diagonal(dim1=-2, dim2=-1), C) for C in within]


class SampleCovariance(Covariance):
    """Through the rows, dense or sparse."""

    def __init__(self, shards: Sequence[Shard], coordinates: Coordinates, comm: Communicator) -> None:
        super().__init__(shards[0].widths)
        self._comm = comm
        n = self.widths[0]
        self._views = [
            [_View(shard, k, columns, coordinates) for k, columns in enumerate((slice(n), slice(n, None)))]
            for shard in shards
        ]

    def _multiply(self, X_a: Tensor, X_b: Tensor) -> tuple[Tensor, Tensor]:
        n, p = X_a.shape[-2:]
        out = X_a.new_empty(2, len(self._views), sum(self.widths), p)
        for k, ((a, b), own_a, own_b) in enumerate(
            zip(self._views, X_a.view(-1, n, p), X_b.view(-1, X_b.shape[-2], p), strict=True)
        ):
            variates = torch.cat([a.times(own_a), b.times(own_b)], 1)
            (aa, ab), (ba, bb) = a.adjoint(variates).split(p, 1), b.adjoint(variates).split(p, 1)
            torch.addcmul(aa, a.ridge, own_a, out=out[0, k, :n])
            torch.addcmul(bb, b.ridge, own_b, out=out[0, k, n:])
            torch.cat([ab, ba], out=out[1, k])
        within, across = out.view(2, *self._comm.batch_shape, -1, p)
        return within, across

    def blocks(self, X: Tensor) -> list[Block]:
        blocks = []
        for views in zip(*self._views, strict=True):
            dense = self._comm.stack([view.gram() for view in views]) if len(views[0].diagonal) <= _NARROW else None
            blocks.append(Block(self._comm.stack([view.diagonal for view in views]), dense))
        return blocks


class _View:
    """One agent's centered and scaled rows of one view. Sparse rows stay sparse, with the centering kept apart."""

    def __init__(self, shard: Shard, index: int, columns: slice, coordinates: Coordinates) -> None:
        assert shard.views is not None
        rows, moments = shard.views[index], coordinates.moments
        scale = coordinates.scale[columns] / np.sqrt(moments.rows)
        displacement, ridge = moments.displacement(shard)[columns], coordinates.ridge_share(shard)[columns]
        shift = displacement - shard.offset[columns]
        self.ridge = coordinates.tensor(ridge[:, None])
        self.diagonal = coordinates.tensor((shard.squares[columns] + shard.rows * displacement**2) * scale**2 + ridge)
        self._shift: Tensor | None = None
        if isinstance(rows, np.ndarray):
            self._rows = coordinates.tensor((rows + shift) * scale)
            self._columns = self._rows.T
        else:
            rows = rows.multiply(scale).tocsr()
            self._rows, self._columns = _csr(rows, coordinates.tensor), _csr(rows.T.tocsr(), coordinates.tensor)
            self._shift = coordinates.tensor((shift * scale)[None])

    def times(self, X: Tensor) -> Tensor:
        return self._rows @ X if self._shift is None else (self._rows @ X).add_(self._shift @ X)

    def adjoint(self, Z: Tensor) -> Tensor:
        return self._columns @ Z if self._shift is None else (self._columns @ Z).addr_(self._shift[0], Z.sum(0))

    def gram(self) -> Tensor:
        """A few columns at a time, so that sparse rows are never dense."""
        identity = torch.eye(len(self.ridge), dtype=self.ridge.dtype, device=self.ridge.device)
        return torch.cat([self.adjoint(self.times(E.contiguous())) + self.ridge * E for E in identity.split(8, 1)], 1)


def _csr(matrix: Matrix, tensor: Callable[[np.ndarray], Tensor]) -> Tensor:
    assert not isinstance(matrix, np.ndarray)
    values = tensor(matrix.data)
    index_type = torch.int32 if matrix.nnz < 2**31 else torch.int64
    starts, indices = (torch.from_numpy(a).to(values.device, index_type) for a in (matrix.indptr, matrix.indices))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, indices, values, matrix.shape, device=values.device, check_invariants=False
        )
