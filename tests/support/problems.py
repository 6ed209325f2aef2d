"""A small generalized eigenproblem, and the loop that users write."""

import numpy as np
import scipy.linalg
import torch

import torch_cdadt as cdadt


class Eigenproblem:
    """Minimize -½ Σ tr(XᵀA_iX). Each M_i is singular."""

    def __init__(self, agents=4, n=8, p=2, seed=0, dtype=torch.float64):
        rng = np.random.default_rng(seed)
        rows = max(n - 2, 3 * n // agents)
        F, G = rng.normal(size=(2, agents, rows, n)) / np.sqrt(agents * rows)
        self.A, self.M = (torch.tensor(x.transpose(0, 2, 1) @ x, dtype=dtype) for x in (F, G))
        X0 = rng.normal(size=(n, p))
        self.X0 = torch.tensor(X0 @ np.linalg.inv(np.linalg.cholesky(X0.T @ self.M.sum(0).numpy() @ X0)).T, dtype=dtype)
        self.optimum = scipy.linalg.eigh(self.A.sum(0), self.M.sum(0), eigvals_only=True)[-p:]

    def own(self, tensor, comm):
        return tensor if comm.batch_shape else tensor[comm.rank]

    def parameter(self, comm, metric=None, start=None):
        manifold = cdadt.GeneralizedStiefel(self.own(self.M, comm) if metric is None else metric)
        start = self.X0 if start is None else start
        return cdadt.ManifoldParameter(start.expand(*comm.batch_shape, -1, -1), manifold)

    def loss(self, X, comm):
        return -(X * (self.own(self.A, comm).to(X) @ X)).sum() / 2

    def error(self, X):
        """The worst agent's, in the eigenvalues and in the constraint."""
        X = X.detach().double()
        values = torch.linalg.eigvalsh(X.mT @ self.A.sum(0).double() @ X).numpy()
        violation = X.mT @ self.M.sum(0).double() @ X - torch.eye(X.shape[-1])
        return max(np.abs(values - self.optimum).max(), float(violation.abs().max()))


def train(optimizer, loss, steps=500, until_converged=True):
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        if until_converged and optimizer.converged:
            break
    return optimizer
