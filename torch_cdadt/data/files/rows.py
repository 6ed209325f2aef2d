"""Pairs the rows of two files. Where one file alone is ambiguous, the other's number of rows often settles it."""

from dataclasses import replace

import numpy as np

from torch_cdadt.data.files.sheet import Sheet
from torch_cdadt.errors import InputError


def pair_rows(a: Sheet, b: Sheet) -> tuple[Sheet, Sheet]:
    """The two sheets with a sample in each row."""
    if a.blank or b.blank:
        if len(a) == len(b) and not (a.doubtful_header or b.doubtful_header):
            # A row that is blank in one file only is a missing sample. Skipping it would shift all later rows.
            filled = _filled(a) | _filled(b)
            return a.keep(filled), b.keep(filled)
        a, b = a.keep(_filled(a)), b.keep(_filled(b))
    if len(a) == len(b) and a.doubtful_header and b.doubtful_header:
        raise _doubt(a)
    if a.doubtful_header and len(a) == len(b) + 1:
        a = _without_header(a)
    elif b.doubtful_header and len(b) == len(a) + 1:
        b = _without_header(b)
    if len(a) != len(b):
        longer, shorter = (a.source, b.source) if len(a) > len(b) else (b.source, a.source)
        raise InputError(
            f"{a.source.path} has {len(a)} rows and {b.source.path} has {len(b)}. Give both the same samples, a row "
            f"each. If a first row is misjudged, set {longer.key('header', 'true')} or {shorter.key('header', 'false')}."
        )
    return a, b


def settle_rows(sheet: Sheet) -> Sheet:
    """The sheet with a sample in each row, where no other file can tell what those are."""
    if sheet.doubtful_header:
        raise _doubt(sheet)
    return sheet.keep(_filled(sheet))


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
