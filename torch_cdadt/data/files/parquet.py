"""Parquet, without the index that pandas stores beside the columns."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_cdadt.data.files.cells import parse
from torch_cdadt.data.files.limits import check_expansion, check_shape
from torch_cdadt.data.files.sheet import UNNAMED, Sheet, column_names
from torch_cdadt.data.files.source import Source

_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_null)


def read_parquet(source: Source) -> Sheet:
    metadata = pq.read_metadata(source.path)
    _check_size(source, metadata)
    with pq.ParquetFile(source.path, read_dictionary=range(metadata.num_columns)) as file:  # each string once
        table = _without_index(file.read(), source.flag("index"))
    values, unread = np.empty(table.shape), {}
    for j, column in enumerate(table.columns):
        values[:, j] = pa.chunked_array(map(_numbers, column.chunks), pa.float64()).to_numpy()
        for row in map(int, np.flatnonzero(np.isnan(values[:, j]))[:1]):
            unread[j] = (row, str(column[row]))
    return Sheet(source, values, column_names(table.column_names), unread=unread)


def _without_index(table: pa.Table, has_index: bool | None) -> pa.Table:
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    index = {j for j, name in enumerate(table.column_names) if name in stored or UNNAMED.fullmatch(name)}
    index = {None: index, True: index or {0}, False: set()}[has_index]
    return table.select([j for j in range(table.num_columns) if j not in index])


def _numbers(cells: pa.Array) -> pa.Array:
    if any(is_kind(cells.type) for is_kind in _NUMERIC):
        return cells.cast(pa.float64(), safe=False)
    if pa.types.is_dictionary(cells.type):
        return _numbers(cells.dictionary).take(cells.indices)
    if pa.types.is_nested(cells.type):
        return pa.nulls(len(cells), pa.float64())
    texts = map(str, cells.to_pylist())
    return pa.array([None if "," in text else parse(text) for text in texts], pa.float64())  # a comma is ambiguous


def _check_size(source: Source, metadata: pq.FileMetaData) -> None:
    """Judge by the row groups alone: Arrow aborts the process when asked for a damaged column's metadata."""
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_shape(source, rows, metadata.num_columns, dense=True)
    size = max(8 * rows * metadata.num_columns, sum(group.total_byte_size for group in groups))
    check_expansion(source, size, source.path.stat().st_size)
