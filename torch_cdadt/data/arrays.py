"""Arrays, tensors, sparse matrices and DataFrames as tables."""

from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_cdadt.data.table import Matrix, Table, Views
from torch_cdadt.errors import InputError


def as_views(a: Any, b: Any) -> Views:
    views = as_table(a, "a"), as_table(b, "b")
    rows_a, rows_b = (view.values.shape[0] for view in views)
    if rows_a != rows_b:
        raise InputError(f"view a has {rows_a} rows and view b has {rows_b}; they must describe the same samples")
    return views


def as_table(data: Any, view: str) -> Table:
    """A vector is one column. Sparse data stay sparse, and a DataFrame keeps its names if they are all text."""
    names = tuple(getattr(data, "columns", ()))
    if not (names and all(isinstance(name, str) for name in names)):
        names = ()
    if len(set(names)) < len(names):
        raise InputError(f"view {view} has two columns named {max(names, key=names.count)!r}; rename one")
    try:
        values = _as_matrix(data)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"view {view} is not a table of real numbers ({error}); encode or drop such columns"
        ) from error
    if not np.isfinite(values if isinstance(values, np.ndarray) else values.data).all():
        entries = sparse.coo_array(values)
        first = np.isfinite(entries.data).argmin()
        row, column = int(entries.row[first]), int(entries.col[first])
        where = f"row {row}, column {names[column] if names else column!r}"
        raise InputError(f"view {view} has NaN or infinity at {where}; drop the row or fill it in")
    return Table(values, names or None)


def _as_matrix(data: Any) -> Matrix:
    if isinstance(data, torch.Tensor):
        data = _from_tensor(data.detach().cpu())
    elif hasattr(data, "columns") and hasattr(data, "sparse"):  # a DataFrame whose columns are all sparse
        data = data.sparse.to_coo() if all(dtype.fill_value == 0 for dtype in data.dtypes) else data
    data = data if sparse.issparse(data) else np.asarray(data)
    if data.dtype.kind == "c" or data.ndim not in (1, 2):
        raise ValueError(f"it is {data.dtype} of shape {data.shape}")
    data = data.reshape(-1, 1) if data.ndim == 1 else data
    return sparse.csr_array(data, dtype=np.float64) if sparse.issparse(data) else data.astype(np.float64, copy=False)


def _from_tensor(tensor: torch.Tensor) -> Any:
    tensor = tensor if tensor.is_complex() else tensor.double()
    if tensor.layout == torch.strided:
        return tensor.numpy()
    tensor = tensor.to_sparse_coo().coalesce()
    return sparse.coo_array((tensor.values().numpy(), tuple(tensor.indices().numpy())), shape=tensor.shape)
