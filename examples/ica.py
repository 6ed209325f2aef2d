"""Independent component analysis, whose objective is not quadratic: torchrun --nproc_per_node 16 examples/ica.py

The constraint makes the recovered sources white over all agents' rows, so no agent needs the pooled covariance.
"""

import numpy as np
import torch

import torch_cdadt as cdadt

SOURCES, ROWS = 10, 1000
MIXING = np.random.default_rng(0).normal(size=(SOURCES, SOURCES))


def local_mixtures(rank: int) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(1 + rank).laplace(size=(ROWS, SOURCES)) @ MIXING)


def amari_error(unmixing: np.ndarray) -> float:
    """0 when each output is one source, in any order and at any scale."""
    gains = np.abs(MIXING @ unmixing)
    leaks = sum((gains.sum(axis) / gains.max(axis) - 1).sum() for axis in (0, 1))
    return leaks / (2 * SOURCES * (SOURCES - 1))


def main() -> tuple[np.ndarray, int]:
    comm = cdadt.init(topology="ring")
    total = ROWS * comm.size
    x = local_mixtures(comm.rank)
    x -= comm.sum(x.sum(0))[0] / total
    manifold = cdadt.GeneralizedStiefel(x.T @ x / total)
    W = cdadt.ManifoldParameter(manifold.random(SOURCES, SOURCES, comm), manifold)
    optimizer = cdadt.CDADTOptimizer([W], comm)

    while not optimizer.converged and optimizer.steps < 1000:
        optimizer.zero_grad()
        loss = (x @ W).cosh().log().sum() / total  # least for heavy-tailed sources
        loss.backward()
        optimizer.step()
    optimizer.finalize()

    unmixing = W.detach().numpy()
    if comm.rank == 0:
        print(f"converged: {optimizer.converged}, steps: {optimizer.steps}, Amari error: {amari_error(unmixing):.4f}")
    return unmixing, optimizer.steps


if __name__ == "__main__":
    main()
