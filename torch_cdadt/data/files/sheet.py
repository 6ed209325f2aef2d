"""What every reader returns: all of a file's columns, before any is chosen or checked."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from torch_cdadt.data.files.source import Source
from torch_cdadt.data.table import Matrix

UNNAMED = re.compile(r"(Unnamed: 0(\.\d+)*)?")  # the name of pandas' index, also after it was read and saved again


@dataclass(frozen=True)
class Sheet:
    """A file's cells as float64, with NaN for each cell that is not a number.

    Attributes:
        lines: The line that each row of a text file is on.
        unread: The line and the text of a column's first cell that is not a number.
        levels: The declared values of a nominal column, whose cells are positions among them.
        blank: The lines of rows with nothing in them, which are either spacing or missing samples.
        doubtful_header: The first row may be a header of numbers.
        counters: The columns that count the rows, and so may be an index.
        labels_first: The labels of this multi-label file come before its features.
        open_ended: The file does not state its number of features.
    """

    source: Source
    values: Matrix
    names: tuple[str, ...] | None = None
    lines: np.ndarray | None = None
    unread: dict[int, tuple[int, str]] = field(default_factory=dict)
    levels: dict[int, tuple[str, ...]] = field(default_factory=dict)
    blank: tuple[int, ...] = ()
    doubtful_header: bool = False
    counters: tuple[int, ...] = ()
    labels_first: bool = False
    open_ended: bool = False

    def __len__(self) -> int:
        return self.values.shape[0]

    def keep(self, rows: np.ndarray) -> Sheet:
        """The rows where the mask `rows` is true."""
        if rows.all():
            return self
        return replace(self, values=self.values[rows], lines=None if self.lines is None else self.lines[rows])


def are_column_numbers(cells: Iterable[str]) -> bool:
    """Whether `cells` count from 0, perhaps more than once, as pandas names the columns of joined arrays."""
    position = -1
    for cell in cells:
        position = 0 if cell == "0" else position + 1
        if cell != str(position):
            return False
    return position >= 0


def column_names(header: list[str]) -> tuple[str, ...] | None:
    """Unique names: a repeated `x` becomes `x.1`, and an empty name `column_<position>`."""
    if are_column_numbers(header) or not any(header):
        return None
    repeats: dict[str, int] = {}
    for position, cell in enumerate(header):
        name = stem = cell or f"column_{position}"
        while name in repeats:
            repeats[stem] += 1
            name = f"{stem}.{repeats[stem]}"
        repeats[name] = 0
    return tuple(repeats)
