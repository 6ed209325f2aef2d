"""Which of a file's columns make a view."""

import difflib
import re
import unicodedata

import numpy as np

from torch_cdadt.data.files.sheet import Sheet
from torch_cdadt.data.files.source import Side

_RANGE = re.compile(r"(-?\d+)?:(-?\d+)?")


def choose_columns(sheet: Sheet, side: Side) -> np.ndarray:
    """The positions in `sheet` of the view's columns, in the view's order."""
    source = sheet.source
    span = _span(sheet, side)
    keep, drop = (getattr(source.settings, f"{verb}_{side}") for verb in ("columns", "drop"))
    if (keep or drop) and is_open_ended(sheet, side):
        raise source.error(f"choosing columns needs the file's width. Set {source.key('features', 'COUNT')}.")
    columns = _find_all(sheet, span, f"data.columns_{side}", keep) if keep else np.arange(span.start, span.stop)
    columns = columns[~np.isin(columns, _find_all(sheet, span, f"data.drop_{side}", drop))]
    if not len(columns) and not is_open_ended(sheet, side):
        raise source.error(f"view {side} has no columns. Check data.columns_{side} and data.drop_{side}.")
    return columns


def is_open_ended(sheet: Sheet, side: Side) -> bool:
    return sheet.open_ended and not (sheet.source.labels and side == "b")


def _span(sheet: Sheet, side: Side) -> range:
    """All columns or, in a multi-label file, its features or its labels."""
    every, labels = range(sheet.values.shape[1]), sheet.source.labels
    if not labels:
        return every
    if labels >= len(every) and not sheet.open_ended:
        raise sheet.source.error(f"data.labels={labels} leaves none of its {len(every)} columns as features. Lower it.")
    if sheet.labels_first:
        return every[labels:] if side == "a" else every[:labels]
    return every[:-labels] if side == "a" else every[-labels:]


def _find_all(sheet: Sheet, span: range, key: str, items: tuple[str | int, ...]) -> np.ndarray:
    named = {_normal(sheet.names[j]): j for j in span} if sheet.names and items else {}
    found = (j for item in items for j in _find(sheet, span, named, key, item))
    return np.array(list(dict.fromkeys(found)), dtype=int)


def _find(sheet: Sheet, span: range, named: dict[str, int], key: str, item: str | int) -> range | list[int]:
    if isinstance(item, int):
        if -len(span) <= item < len(span):
            return [span[item]]
    elif _normal(item) in named:
        return [named[_normal(item)]]
    elif match := _RANGE.fullmatch(item):
        start, stop = (int(end) if end else None for end in match.groups())
        if max(abs(start or 0), abs(stop or 0)) <= len(span) and span[start:stop]:
            return span[start:stop]
    if _normal(str(item)) in named:  # a name such as 2020, which no position could mean
        return [named[str(item)]]
    close = difflib.get_close_matches(str(item), list(named)[:10_000]) or list(named)[:5]
    names = f", or names such as {', '.join(map(repr, close))}" if close else ", as its columns have no names"
    raise sheet.source.error(f"{key} has {item!r}, which is no column. Use positions 0 to {len(span) - 1}{names}.")


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name)
