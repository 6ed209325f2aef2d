"""Algorithm 1 on a ring, in NumPy and mpi4py, as the paper's authors ran it: -m benchmarks.workers.mpi_baseline STEP

It needs no test for stopping: it is told the answer, and stops once it is that close. It prints a line of JSON.
"""

import json
import sys
import time

import numpy as np
from mpi4py import MPI

from benchmarks import peers
from benchmarks.common import ACCURACY
from torch_cdadt.data.synthetic import synthetic

world, eta, beta, p = MPI.COMM_WORLD, float(sys.argv[1]), 1.0, 5
d, I_p = world.size, np.eye(p)
neighbors = (world.rank - 1) % d, (world.rank + 1) % d


def mix(x: np.ndarray) -> np.ndarray:
    left, right = np.empty_like(x), np.empty_like(x)
    requests = [world.Irecv(left, neighbors[0]), world.Irecv(right, neighbors[1])]
    MPI.Request.Waitall(requests + [world.Isend(x, peer) for peer in neighbors])
    return (left + x + right) / 3


def sym(A: np.ndarray) -> np.ndarray:
    return (A + A.T) / 2


def whitened(X: np.ndarray) -> np.ndarray:
    return X @ np.linalg.inv(np.linalg.cholesky(world.allreduce(X.T @ M @ X))).T


views = [table.values for table in synthetic()]
data, exact = np.hstack(views), peers.eigh(*peers.covariances(*views, 0.0))
own = np.array_split(data - data.mean(0), d)[world.rank]
world.Barrier()
laps = [time.perf_counter()]

Sigma = own.T @ own / len(data)
M = Sigma * np.kron(np.eye(2), np.ones((50, 50)))
X = whitened(np.random.default_rng(0).standard_normal((100, p)))
U, V = tracked = local = np.stack([-Sigma @ X, M @ X])
while len(laps) <= 500:
    for _ in range(1000):
        C = d * X.T @ V
        H = d / 2 * U @ (3 * I_p - C) - d**2 * V @ sym(X.T @ U) + beta * d * V @ (C - I_p)
        X = mix(X - eta * H)
        before, local = local, np.stack([-(Sigma @ X), M @ X])
        U, V = tracked = mix(tracked + local - before)
    mean = whitened(world.allreduce(X) / d)
    correlations = np.linalg.eigvalsh(world.allreduce(mean.T @ Sigma @ mean))[::-1] - 1
    laps.append(time.perf_counter())
    if np.abs(correlations - exact).max() <= ACCURACY:
        break

if world.rank == 0:
    print(json.dumps({"correlations": correlations.tolist(), "laps": np.diff(laps).tolist()}))
