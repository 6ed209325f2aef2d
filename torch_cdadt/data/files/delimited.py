"""CSV, TSV and other delimited text."""

import re
from collections.abc import Iterator

import numpy as np

from torch_cdadt.data.files.cells import Cells
from torch_cdadt.data.files.dialect import Row, find_decimal, find_delimiter, sample, split
from torch_cdadt.data.files.layout import Layout, find_layout
from torch_cdadt.data.files.limits import check_shape
from torch_cdadt.data.files.sheet import Sheet, column_names
from torch_cdadt.data.files.source import Source
from torch_cdadt.data.files.text import Text

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


def read_delimited(text: Text) -> Sheet:
    source, delimiter = text.source, find_delimiter(text)
    head = sample(split(text, delimiter))
    if not head:
        return Sheet(source, np.empty((0, 0)))
    layout = find_layout(source, head)
    width = layout.width - layout.index
    decimal = find_decimal(source, _body(text, delimiter, layout), delimiter)
    cells, blank = Cells(), []
    for row in _body(text, delimiter, layout):
        check_shape(source, len(cells.lines) + 1, width, dense=True)
        if row.is_blank:
            blank.append(row.line)
        cells.add_text(row.line, row.cells, decimal)
    values = cells.dense(width)
    return Sheet(
        source,
        values,
        column_names(layout.header),
        np.array(cells.lines),
        cells.unread,
        blank=tuple(blank),
        doubtful_header=layout.doubtful_header,
        counters=_counters(values) if source.flag("index") is None and not layout.index else (),
    )


def _body(text: Text, delimiter: str, layout: Layout) -> Iterator[Row]:
    """The rows of data without their index. An empty line is a row only inside a table of one column."""
    gaps: list[Row] = []
    last = None
    for row in split(text, delimiter):
        if row.line < layout.start:
            continue
        if not row.is_blank:
            _check_width(text.source, row, layout.width)
            yield from gaps
            yield Row(row.line, row.cells[layout.index : layout.width])
            gaps, last = [], row
        elif len(row.cells) >= layout.width:
            yield from gaps
            yield Row(row.line, [""] * (layout.width - layout.index))
            gaps = []
        elif layout.width == 1:
            gaps.append(Row(row.line, [""]))
    if last and _SUMMARY.fullmatch(last.cells[0].strip()):
        raise text.source.error(f"line {last.line} is a summary ({last.cells[0]!r}), not a sample. Delete it.")


def _check_width(source: Source, row: Row, width: int) -> None:
    if len(row.cells) < width or any(map(str.strip, row.cells[width:])):
        raise source.error(
            f"line {row.line} has {len(row.cells)} cells, where the table has {width}. Mend or delete that line, or "
            f"set {source.key('delimiter', 'NAME')} or {source.key('skip_rows', 'LINES')} if the table is misjudged."
        )


def _counters(values: np.ndarray) -> tuple[int, ...]:
    """The columns that count up by one from row to row, in a table large enough to tell."""
    if len(values) < 5 or values.shape[1] < 2:
        return ()
    with np.errstate(invalid="ignore", over="ignore"):
        candidates = np.flatnonzero(values[2] - values[1] == 1)
        return tuple(int(j) for j in candidates if (np.diff(values[:, j]) == 1).all())
