"""From a basis of the solution's subspace to canonical directions."""

from typing import NamedTuple

import torch
from torch import Tensor


class Directions(NamedTuple):
    """``weights`` stacks both views. It has fewer columns than asked for if a view's rank is lower."""

    weights: Tensor
    correlations: Tensor


def canonical_directions(X: Tensor, within: Tensor, across: Tensor, n: int, eps: float) -> Directions:
    """Solves the ``p×p`` CCA between the two blocks of ``X``, given the pooled products of :class:`Covariance`.

    Unlike an eigenproblem of ``XᵀΣX``, this leaves each view's variates uncorrelated even at tied or zero
    correlations. Signs make the first prominent loading of view a positive: loadings, unlike weights, are unique
    when columns are collinear.
    """
    white_a, white_b = _whitening(X[:n].T @ within[:n], eps), _whitening(X[n:].T @ within[n:], eps)
    left, correlations, right = torch.linalg.svd(white_a.T @ (X[:n].T @ across[:n]) @ white_b, full_matrices=False)
    turn_a, turn_b = white_a @ left, white_b @ right.T
    loadings = within[:n] @ turn_a
    prominent = (loadings.abs() >= 0.9 * loadings.abs().amax(0)).byte().argmax(0, keepdim=True)
    signs = loadings.gather(0, prominent).sign()
    return Directions(torch.cat([X[:n] @ turn_a, X[n:] @ turn_b]) * signs, correlations.clamp(0.0, 1.0))


def _whitening(gram: Tensor, eps: float) -> Tensor:
    values, vectors = torch.linalg.eigh((gram + gram.T) / 2)
    kept = values > eps ** (2 / 3) * values[-1]
    return vectors[:, kept] * values[kept].rsqrt()
