"""Parquet, without the index that pandas stores beside the columns."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_cdadt.data.files.cells import parse
from torch_cdadt.data.files.limits import check_expansion, check_shape
from torch_cdadt.data.files.sheet import Sheet, column_names
from torch_cdadt.data.files.source import Source

_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_null)


def read_parquet(source: Source) -> Sheet:
    with pq.ParquetFile(source.path) as file:
        _check_size(source, file.metadata)
        table = file.read()
    index = (table.schema.pandas_metadata or {}).get("index_columns", []) if source.flag("index") is not False else []
    kept = [j for j, name in enumerate(table.column_names) if name not in index]
    table = table.select(kept[1:] if source.flag("index") and len(kept) == table.num_columns else kept)
    values, unread = np.empty(table.shape), {}
    for j, column in enumerate(table.columns):
        if any(is_kind(column.type) for is_kind in _NUMERIC):
            values[:, j] = column.cast(pa.float64(), safe=False).to_numpy()
            continue
        texts = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        values[:, j] = [None if "," in text else parse(text) for text in texts]  # a comma could be either mark
        for row in np.flatnonzero(np.isnan(values[:, j]))[:1]:
            unread[j] = (int(row), texts[row])
    return Sheet(source, values, column_names(table.column_names), unread=unread)


def _check_size(source: Source, metadata: pq.FileMetaData) -> None:
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    check_shape(
        source, max(metadata.num_rows, sum(group.num_rows for group in groups)), metadata.num_columns, dense=True
    )
    cells = sum(group.column(j).num_values for group in groups for j in range(group.num_columns))
    size = max(8 * cells, sum(group.total_byte_size for group in groups))
    check_expansion(source, size, source.path.stat().st_size)
