"""Polynomials in ``W``: what a run of gossip rounds does to the agents' values."""

import math
from dataclasses import dataclass

import numpy as np

from torch_cdadt.errors import InputError
from torch_cdadt.network.topology import Topology

_MAX_DEGREE = 20_000


@dataclass(frozen=True)
class Polynomial:
    """A pair ``(b, c)`` for each round ``x⁺ = x + b·(W x - x) + c·(x⁻ - x)``. Any pairs preserve the mean."""

    rounds: tuple[tuple[float, float], ...]

    def __len__(self) -> int:
        return len(self.rounds)

    def __call__(self, eigenvalues: np.ndarray) -> np.ndarray:
        before = now = np.ones_like(eigenvalues)
        for b, c in self.rounds:
            before, now = now, now + b * (eigenvalues - 1) * now + c * (before - now)
        return now


def power(degree: int) -> Polynomial:
    """``W`` to a power: plain gossip."""
    return Polynomial(((1.0, 0.0),) * degree)


def accelerated(topology: Topology, eps: float) -> Polynomial:
    """The shortest conjugate-residual polynomial that nearly averages, and that crosses the whole graph.

    It is least, in the sum of squares, on the eigenvalues of ``W``. Each eigenvalue is widened to a small cluster
    first: a polynomial that is only small exactly at them would magnify rounding errors of size ``eps``.
    """
    # One agent's share of M can be `size` times the mean, so large networks must contract more.
    target = min(4e-3, 0.016 / math.sqrt(topology.size))
    width = max(eps, 1e-10)
    gaps = 1 - topology.eigenvalues
    distinct = gaps[np.diff(gaps, prepend=np.inf) < -width]
    x = np.concatenate([distinct * (1 - width), distinct, distinct * (1 + width)])

    rounds: list[tuple[float, float]] = []
    before = now = np.ones_like(x)
    while np.abs(now).max(initial=0.0) > target:
        if len(rounds) == _MAX_DEGREE:
            raise InputError(f"the network mixes too slowly (λ = {topology.contraction!r}); strengthen its weak links")
        alpha = (x * now) @ (x * now) / (now @ (x * now))
        beta = (x * now) @ (x * before) / (before @ (x * before)) if rounds else 0.0
        b, c = float(1 / (alpha + beta)), float(beta / (alpha + beta))
        before, now = now, now - b * x * now + c * (before - now)
        rounds.append((b, c))
    return Polynomial(tuple(rounds) + power(topology.diameter - len(rounds)).rounds)


def exact(topology: Topology, eps: float) -> Polynomial:
    """The accelerated polynomial, repeated until what is left of a disagreement is rounding error."""
    once = accelerated(topology, eps)
    left = max(np.abs(once(topology.eigenvalues)).max(initial=0.0), eps)
    return Polynomial(once.rounds * math.ceil(math.log(64 * eps) / math.log(left)))
