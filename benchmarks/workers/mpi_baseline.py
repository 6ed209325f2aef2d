"""Algorithm 1 on a ring, in NumPy and mpi4py, as the paper's authors ran it: mpi_baseline.py STEP

It stops when the paper's stationarity and feasibility are both under 1e-6, and prints a line of JSON.
"""

import json
import sys
import time

import numpy as np
from mpi4py import MPI

from torch_cdadt.data.synthetic import synthetic

world, eta, beta, p = MPI.COMM_WORLD, float(sys.argv[1]), 1.0, 5
d, I_p = world.size, np.eye(p)
peers = (world.rank - 1) % d, (world.rank + 1) % d


def mix(x: np.ndarray) -> np.ndarray:
    left, right = np.empty_like(x), np.empty_like(x)
    requests = [world.Irecv(left, peers[0]), world.Irecv(right, peers[1])]
    MPI.Request.Waitall(requests + [world.Isend(x, peer) for peer in peers])
    return (left + x + right) / 3


def sym(A: np.ndarray) -> np.ndarray:
    return (A + A.T) / 2


def whitened(X: np.ndarray) -> np.ndarray:
    return X @ np.linalg.inv(np.linalg.cholesky(world.allreduce(X.T @ M @ X))).T


data = np.hstack([table.values for table in synthetic()])
own = np.array_split(data - data.mean(0), d)[world.rank]
world.Barrier()
laps = [time.perf_counter()]

Sigma = own.T @ own / len(data)
M = Sigma * np.kron(np.eye(2), np.ones((50, 50)))
X = whitened(np.random.default_rng(0).standard_normal((100, p)))
U, V = tracked = local = np.stack([-Sigma @ X, M @ X])
while len(laps) <= 2000:
    for _ in range(1000):
        C = d * X.T @ V
        H = d / 2 * U @ (3 * I_p - C) - d**2 * V @ sym(X.T @ U) + beta * d * V @ (C - I_p)
        X = mix(X - eta * H)
        before, local = local, np.stack([-(Sigma @ X), M @ X])
        U, V = tracked = mix(tracked + local - before)
    X_mean, U_sum, V_sum = world.allreduce(np.stack([X / d, U, V]))
    laps.append(time.perf_counter())
    if not max(np.linalg.norm(U_sum - V_sum @ sym(X_mean.T @ U_sum)), np.linalg.norm(X_mean.T @ V_sum - I_p)) > 1e-6:
        break

X = whitened(X_mean)
correlations = np.linalg.eigvalsh(world.allreduce(X.T @ Sigma @ X))[::-1] - 1
if world.rank == 0:
    print(json.dumps({"correlations": correlations.tolist(), "laps": np.diff(laps).tolist()}))
