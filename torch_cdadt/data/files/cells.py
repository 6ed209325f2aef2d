"""From the text of a cell to its number."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from math import nan
from typing import Any

import numpy as np

_MISSING = {"", "?", "-", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"}
_TRUTH = {"true": 1.0, "True": 1.0, "TRUE": 1.0, "false": 0.0, "False": 0.0, "FALSE": 0.0}
_SWAP_MARKS = str.maketrans(".,", ",.")
_GROUP_MARK = "[,'’ \xa0\u202f\u2009]"
_GROUPED = re.compile(rf"[+-]?[1-9]\d{{0,2}}({_GROUP_MARK})\d{{3}}(\1\d{{3}})*(\.\d*)?")


def swap_marks(text: str) -> str:
    """Turn `1.234,5` into `1,234.5`."""
    return text.translate(_SWAP_MARKS)


def parse(cell: str) -> float | None:
    """The number that `cell` spells with a decimal point, or `None`."""
    cell = cell.strip().replace("−", "-")
    if _GROUPED.fullmatch(cell):
        cell = re.sub(_GROUP_MARK, "", cell)
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return _TRUTH.get(cell.lower())


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    if is_missing(cell) or cell.endswith(","):
        return False
    return parse(cell) is not None or parse(swap_marks(cell)) is not None


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


class Cells:
    """Collects rows of numbers, and remembers each column's first cell that is not one."""

    def __init__(self) -> None:
        self.numbers = array("d")
        self.lines: list[int] = []
        self.unread: dict[int, tuple[int, str]] = {}

    def add_text(self, line: int, texts: Sequence[str], decimal: str) -> None:
        joined = "\0".join(texts)
        cells = swap_marks(joined).split("\0") if decimal == "," else texts
        # `float` is much the faster, but takes 2020_01 for a number.
        numbers = map(parse, cells) if "_" in joined else map(float, map(_TRUTH.get, cells, cells))
        self.add(line, range(len(texts)), texts, numbers, lambda position: parse(cells[position]))

    def add(
        self,
        line: int,
        columns: Sequence[int],
        texts: Sequence[str | None],
        numbers: Iterator[Any],
        retry: Callable[[int], float | None] = lambda position: None,
    ) -> None:
        """Add a row from `numbers`, a `map` that fails at an unusual cell and then goes on with the next.

        Only those cells cost a turn of this loop, in which `retry` may still read them.
        """
        self.lines.append(line)
        start = len(self.numbers)
        while len(self.numbers) < start + len(texts):
            try:
                self.numbers.extend(numbers)
            except (TypeError, ValueError):
                position = len(self.numbers) - start
                if (number := retry(position)) is None:
                    self.unread.setdefault(columns[position], (line, texts[position] or ""))
                self.numbers.append(nan if number is None else number)

    def dense(self, width: int) -> np.ndarray:
        return np.frombuffer(self.numbers).reshape(len(self.lines), width)
