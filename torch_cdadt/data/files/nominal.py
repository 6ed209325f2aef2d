"""Nominal columns as numbers. The coding follows the declared values alone, so every site has the same columns."""

import numpy as np
from scipy import sparse

from torch_cdadt.data.files.cells import is_number, parse
from torch_cdadt.data.files.limits import check_shape
from torch_cdadt.data.files.sheet import column_names
from torch_cdadt.data.files.source import Source
from torch_cdadt.data.table import Table


def encode(source: Source, table: Table, levels: dict[int, tuple[str, ...]]) -> Table:
    """Replace each column in `levels` by its numbers if it has two of them, and otherwise by one column a value."""
    rows, width = table.values.shape
    is_dense = isinstance(table.values, np.ndarray)
    check_shape(source, rows, width + sum(map(len, levels.values())) if is_dense else len(levels), dense=True)
    values, old_names = sparse.csc_array(table.values), table.names or tuple(map(str, range(width)))
    blocks, names, done = [], [], 0
    for column, declared in sorted(levels.items()):
        coding, new_names = _coding(old_names[column], declared)
        blocks += [values[:, done:column], coding[values[:, [column]].toarray().ravel().astype(int)]]
        names += [*old_names[done:column], *new_names]
        done = column + 1
    joined = sparse.csr_array(sparse.hstack([*blocks, values[:, done:]]))
    return Table(joined.toarray() if is_dense else joined, column_names([*names, *old_names[done:]]))


def _coding(name: str, declared: tuple[str, ...]) -> tuple[sparse.csr_array, list[str]]:
    """A matrix with a row for each declared value, and the names of its columns."""
    numbers = [parse(value) for value in declared if is_number(value)]
    if len(declared) == len(set(numbers) - {None}) == 2 and np.isfinite(np.array(numbers, dtype=float)).all():
        return sparse.csr_array(np.array(numbers)[:, None]), [name]
    return sparse.eye_array(len(declared), format="csr"), [f"{name}={value}" for value in declared]
