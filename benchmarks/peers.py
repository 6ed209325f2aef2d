"""Centralized solvers, which have all the rows in one place."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import lobpcg

from benchmarks.common import ACCURACY

COMPONENTS = 5


def covariances(a: np.ndarray, b: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """The cross-covariances ``Σ - M``, and ``M``."""
    both, n = np.cov(a, b, rowvar=False, bias=True), a.shape[1]
    within = scipy.linalg.block_diag(both[:n, :n], both[n:, n:])
    return both - within, within + ridge * np.eye(len(both))


def eigh(across: np.ndarray, M: np.ndarray) -> np.ndarray:
    return scipy.linalg.eigh(across, M, subset_by_index=(len(M) - COMPONENTS, len(M) - 1))[0][::-1]


def lobpcg_run(across: Any, M: Any, inverse: Any, size: int, tol: float) -> tuple[np.ndarray, int]:
    """The correlations, and the iterations."""
    start = np.random.default_rng(0).standard_normal((size, COMPONENTS))
    values, _, history = lobpcg(across, start, M, inverse, tol=tol, maxiter=2000, retLambdaHistory=True)
    return np.sort(values)[::-1], len(history) - 2


def sparse_lobpcg(a: Any, b: Any, ridge: float, tol: float) -> tuple[np.ndarray, int]:
    """With the diagonal of ``M`` as preconditioner, and no dense view."""
    (rows, n), views = a.shape, (a, b)
    means = [view.mean(0) for view in views]
    diagonal = (
        np.concatenate([(view * view).mean(0) - mean**2 for view, mean in zip(views, means, strict=True)]) + ridge
    )

    def covariance(i: int, j: int, X: np.ndarray) -> np.ndarray:
        X = X[n:] if j else X[:n]
        return views[i].T @ (views[j] @ X) / rows - np.outer(means[i], means[j] @ X)

    return lobpcg_run(
        lambda X: np.vstack([covariance(0, 1, X), covariance(1, 0, X)]),
        lambda X: np.vstack([covariance(0, 0, X), covariance(1, 1, X)]) + ridge * X,
        lambda X: X / diagonal[:, None],
        len(diagonal),
        tol,
    )


def loosest_tolerance(correlations: Callable[[float], Any], exact: np.ndarray) -> float:
    """The largest power of ten at which a solver reaches the accuracy that all are held to."""
    tolerances = (10.0**-power for power in range(4, 12))
    return next(tol for tol in tolerances if np.abs(correlations(tol) - exact).max() <= ACCURACY)
