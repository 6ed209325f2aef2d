"""Pairs the rows of two files. Where one file alone is ambiguous, the other's number of rows often settles it."""

import logging
from dataclasses import replace

import numpy as np

from torch_cdadt.data.files.sheet import Sheet
from torch_cdadt.errors import InputError

logger = logging.getLogger(__name__)


def pair_rows(a: Sheet, b: Sheet) -> tuple[Sheet, Sheet]:
    """The two sheets with a sample in each row."""
    a, b = _pair_blanks(a, b)
    if len(a) == len(b) and a.doubtful_header and b.doubtful_header:
        raise _doubt(a)
    if a.doubtful_header and len(a) == len(b) + 1:
        a = _without_header(a)
    elif b.doubtful_header and len(b) == len(a) + 1:
        b = _without_header(b)
    if len(a) != len(b):
        longer, shorter = (a.source, b.source) if len(a) > len(b) else (b.source, a.source)
        raise InputError(
            f"{a.source.path} has {len(a)} rows and {b.source.path} has {len(b)}. Give both the same samples. "
            f"If a first row is misjudged, set {longer.key('header', 'true')} or {shorter.key('header', 'false')}."
        )
    return a, b


def settle_rows(sheet: Sheet) -> Sheet:
    """The sheet with a sample in each row, where no other file can tell what those are."""
    if sheet.doubtful_header:
        raise _doubt(sheet)
    return _without_blanks(sheet)


def _pair_blanks(a: Sheet, b: Sheet) -> tuple[Sheet, Sheet]:
    """Where the files line up, a row that is blank in one only is a missing sample: to skip it would shift the rest."""
    filled_a, filled_b, rows = _filled(a), _filled(b), min(len(a), len(b))
    if a.doubtful_header or b.doubtful_header or filled_a[rows:].any() or filled_b[rows:].any():
        return _without_blanks(a), _without_blanks(b)
    filled_a[:rows] = filled_b[:rows] = filled_a[:rows] | filled_b[:rows]
    return a.keep(filled_a), b.keep(filled_b)


def _without_blanks(sheet: Sheet) -> Sheet:
    filled = _filled(sheet)
    if not np.trim_zeros(filled, "b").all():
        logger.warning("%s: skipped %d blank rows, from line %d.", sheet.source.path, len(sheet.blank), sheet.blank[0])
    return sheet.keep(filled)


def _filled(sheet: Sheet) -> np.ndarray:
    return np.ones(len(sheet), dtype=bool) if sheet.lines is None else ~np.isin(sheet.lines, sheet.blank)


def _without_header(sheet: Sheet) -> Sheet:
    return replace(sheet.keep(np.arange(len(sheet)) > 0), doubtful_header=False)


def _doubt(sheet: Sheet) -> InputError:
    first = ", ".join(f"{number:g}" for number in sheet.values[0, :6])
    return sheet.source.error(
        f"its first row (starting {first}) may be data or a header of numbers. "
        f"Set {sheet.source.key('header', 'true')} or {sheet.source.key('header', 'false')}."
    )
