"""One view of the data, as every source hands it over."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "np.ndarray | csr_array"


@dataclass(frozen=True)
class Table:
    """A finite numeric matrix with a sample a row.

    Attributes:
        values: Dense, or sparse in CSR form. An empty file gives shape ``(0, 0)``.
        names: One unique name a column, or ``None`` where the source names none.
        open_ended: The source does not state its width (LIBSVM), so it may be padded with columns of zeros.
    """

    values: Matrix
    names: tuple[str, ...] | None = None
    open_ended: bool = False


Views: TypeAlias = tuple[Table, Table]
