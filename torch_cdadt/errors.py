"""The errors and warnings that the package raises on purpose. Each message names a cause and a fix."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad data, settings or arguments. A job exits with 2."""


class DivergenceError(FloatingPointError):
    """A gradient or an iterate stopped being finite. Raised on every agent at the same step; a job exits with 3."""


class NetworkError(RuntimeError):
    """A neighbor died, stalled or cannot be reached. A job exits with 1."""


class ConvergenceWarning(UserWarning):
    """The optimizer makes no progress, or a fit ended before it converged."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """Returns `` (did you mean …?)`` for a misspelling of one of the choices, and otherwise nothing."""
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""
