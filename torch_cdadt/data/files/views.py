"""From settings to finite tables: read the files, pair their rows, choose columns, and deal with bad cells."""

import logging
from functools import cached_property

import numpy as np

from torch_cdadt.data.files.cells import is_missing, is_number
from torch_cdadt.data.files.columns import choose_columns, is_open_ended
from torch_cdadt.data.files.formats import read_sheet
from torch_cdadt.data.files.rows import pair_rows, settle_rows
from torch_cdadt.data.files.settings import FileSettings
from torch_cdadt.data.files.sheet import Sheet
from torch_cdadt.data.files.source import Side, Source
from torch_cdadt.data.table import Table
from torch_cdadt.errors import InputError

logger = logging.getLogger(__name__)


def read_views(settings: FileSettings) -> tuple[Table, Table]:
    """Read `a` and `b`, or the features and the labels of `file`, as float64 tables with the same rows.

    Raises:
        InputError: A file cannot be read, is ambiguous, or has a bad cell while `missing` is `"error"`.
    """
    source_a, source_b = Source(settings, "a"), Source(settings, "b")
    if source_a.holds_both:
        sheet_a = sheet_b = settle_rows(read_sheet(source_a))
    else:
        sheet_a, sheet_b = pair_rows(read_sheet(source_a), read_sheet(source_b))
    a, b = _tables(settings, [_View(sheet_a, "a"), _View(sheet_b, "b")])
    return a, b


def read_view(settings: FileSettings, side: Side) -> Table:
    """Read one view as `read_views` does, without opening the other's file or checking its cells."""
    return _tables(settings, [_View(settle_rows(read_sheet(Source(settings, side))), side)])[0]


def _tables(settings: FileSettings, views: list["_View"]) -> list[Table]:
    good = np.ones(len(views[0].sheet), dtype=bool)
    faulty = [view for view in views if view.bad_cells.size]
    for view in faulty:
        view.check_for_text()
        if settings.missing != "drop":
            raise InputError(f"{view.first_fault()}. Mend it, or set data.missing=drop to leave out such rows.")
        good[view.bad_cells[0]] = False
    if faulty:
        logger.warning("Dropped %d of %d rows with bad cells. %s.", (~good).sum(), len(good), faulty[0].first_fault())
    return [view.table(good) for view in views]


class _View:
    """The chosen columns of a sheet."""

    def __init__(self, sheet: Sheet, side: Side) -> None:
        self.sheet, self.side = sheet, side
        every = np.arange(sheet.values.shape[1])
        self.columns = every if sheet.values.shape == (0, 0) else choose_columns(sheet, side)
        self.values = sheet.values if np.array_equal(self.columns, every) else sheet.values[:, self.columns]
        if not getattr(sheet.source.settings, f"columns_{side}"):
            for column in np.intersect1d(sheet.counters, self.columns):
                self._question_counter(int(column))

    @cached_property
    def bad_cells(self) -> np.ndarray:
        """The rows and the columns, as a 2 × k array, of the cells that are not finite."""
        if isinstance(self.values, np.ndarray):
            return np.array(np.nonzero(~np.isfinite(self.values)))
        entries = np.flatnonzero(~np.isfinite(self.values.data))
        return np.array([np.searchsorted(self.values.indptr, entries, side="right") - 1, self.values.indices[entries]])

    def check_for_text(self) -> None:
        """Refuse a column of text, for which dropping rows would drop them all."""
        source = self.sheet.source
        for column in self.columns[np.flatnonzero(np.bincount(self.bad_cells[1]) == len(self.sheet))]:
            _, text = self.sheet.unread.get(column, (0, ""))
            if not is_missing(text):
                raise source.error(
                    f"column {self._name(column)} holds no numbers: row 1 has {text[:40]!r}. "
                    f"Rewrite it as plain numbers, or add it to data.drop_{self.side}."
                )

    def first_fault(self) -> str:
        sheet, source = self.sheet, self.sheet.source
        row, position = map(int, self.bad_cells[:, 0])
        column, value = int(self.columns[position]), self.values[row, position]
        line = row if sheet.lines is None else sheet.lines[row]
        unread_line, text = sheet.unread.get(column, (-1, ""))
        text = text if unread_line == line else str(value)
        if is_missing(text):
            cause = "is missing"
        elif column in sheet.levels:
            cause = f"has {text[:40]!r}, which is not a declared value"
        elif is_number(text) and not np.isinf(value):
            cause = f"has {text[:40]!r}, whose decimal mark is not the file's (see data.decimal)"
        else:
            cause = f"has {text[:40]!r}, which is not a finite number"
            if line == unread_line and row == 0 and sheet.lines is not None:
                cause += f" (if the table starts lower, set {source.key('skip_rows', 'LINES')})"
        where = f"row {row + 1}" if sheet.lines is None else f"row {row + 1} (line {line})"
        return f"{source.path}: {where}, column {self._name(column)} {cause}"

    def table(self, rows: np.ndarray) -> Table:
        sheet = self.sheet
        names = sheet.names and tuple(sheet.names[j] for j in self.columns)
        table = Table(self.values if rows.all() else self.values[rows], names, is_open_ended(sheet, self.side))
        nominal = np.flatnonzero(np.isin(self.columns, [j for j in sheet.levels if sheet.levels[j] != ("0", "1")]))
        if not nominal.size:
            return table
        from torch_cdadt.data.files.nominal import encode

        return encode(sheet.source, table, {int(j): sheet.levels[self.columns[j]] for j in nominal})

    def _name(self, column: int) -> str:
        return repr(self.sheet.names[column]) if self.sheet.names else str(column)

    def _question_counter(self, column: int) -> None:
        source, cause = self.sheet.source, f"column {self._name(column)} counts the rows"
        drop = source.key("index", "true") if column == 0 else f"data.drop_{self.side}={column}"
        fix = f"Set {drop} to leave it out, or {source.key('index', 'false')} if it is data."
        if column == 0 and self.sheet.names is None:
            raise source.error(f"{cause}, so it may be an index. {fix}")
        logger.warning("%s: %s, and is used as data. %s", source.path, cause, fix)
