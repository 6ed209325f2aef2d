"""The paper's synthetic problem."""

import numpy as np

from torch_cdadt.data.table import Table, Views


def synthetic(
    n: int = 50, m: int = 50, samples: int = 3200, decay_a: float = 0.99, decay_b: float = 0.98, seed: int = 0
) -> Views:
    """Two independent views ``U S Vᵀ``, with random orthonormal ``U`` and ``V`` and singular values ``decay^i``.

    Rows are multiplied by ``√samples``, so that a view's covariance is the paper's ``AAᵀ`` and step sizes carry over.
    """
    rng = np.random.default_rng(seed)

    def view(width: int, decay: float) -> Table:
        rank = min(width, samples)
        U, V = (np.linalg.qr(rng.standard_normal((size, rank))).Q for size in (width, samples))
        return Table(np.sqrt(samples) * V * decay ** np.arange(1, rank + 1) @ U.T)

    return view(n, decay_a), view(m, decay_b)
