"""One file with the settings that apply to it, and the wording of errors about it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeVar

from torch_cdadt.data.files.settings import FileSettings
from torch_cdadt.errors import InputError

T = TypeVar("T")
Side = Literal["a", "b"]

_FLAGS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


@dataclass(frozen=True)
class Source:
    """The file that holds view `side`. Its per-file settings are `None` where they are left to detection."""

    settings: FileSettings
    side: Side

    def __post_init__(self) -> None:
        settings = self.settings
        if settings.file and (settings.a or settings.b):
            raise InputError("data.file holds both views, so it excludes data.a and data.b. Set one or the other.")
        if settings.file and (settings.labels or 0) < 1:
            raise InputError(f"{settings.file}: set data.labels to its number of labels, which is at least 1.")
        if not (settings.file or getattr(settings, self.side)):
            raise InputError(f"No file holds view {self.side}. Set data.a and data.b, or data.file and data.labels.")

    @property
    def path(self) -> Path:
        return Path(self.settings.file or getattr(self.settings, self.side))

    @property
    def labels(self) -> int:
        return (self.settings.labels or 0) if self.settings.file else 0

    @property
    def holds_both(self) -> bool:
        return self.settings.a == self.settings.b

    def text(self, key: str) -> str | None:
        value = self._pair(key)[self.side]
        return None if value == "auto" else value

    def choice(self, key: str, choices: Mapping[str, T]) -> T | None:
        value = self.text(key)
        if value is not None and value not in choices:
            raise self.error(f"data.{key} cannot be {value!r}. Use one of: auto, {', '.join(choices)}.")
        return None if value is None else choices[value]

    def flag(self, key: str) -> bool | None:
        return self.choice(key, _FLAGS)

    def count(self, key: str) -> int | None:
        value = self.text(key)
        if value is not None and not (value.isdecimal() and len(value) < 19):
            raise self.error(f"data.{key} cannot be {value!r}. Use a whole number from 0, or auto.")
        return None if value is None else int(value)

    def key(self, key: str, value: object) -> str:
        """Spell the setting that changes `key` for this file and leaves the other file as it is."""
        if self.holds_both or not (self.settings.a and self.settings.b):
            return f"data.{key}={value}"
        return "data.{}={a},{b}".format(key, **(self._pair(key) | {self.side: value}))

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {message}")

    def _pair(self, key: str) -> dict[str, str]:
        given = getattr(self.settings, key)
        values = [str(value).lower() for value in (given if isinstance(given, tuple | list) else [given])]
        if len(values) not in (1, 2) or "" in values:
            raise InputError(f"data.{key} takes one value, or two for data.a and data.b. Spell a comma as 'comma'.")
        if self.holds_both and values[0] != values[-1]:
            raise self.error(f"one file holds both views, so give data.{key} one value.")
        return {"a": values[0], "b": values[-1]}
