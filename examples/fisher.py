"""Fisher discriminant analysis, a generalized eigenproblem: torchrun --nproc_per_node 4 examples/fisher.py

It maximizes the scatter between classes, with the scatter within them held at I. Each agent has only a few classes.
"""

import torch
from sklearn.datasets import load_digits

import torch_cdadt as cdadt

DIRECTIONS, RIDGE = 4, 1e-2


def local_digits(rank: int, agents: int) -> tuple[torch.Tensor, torch.Tensor]:
    images, labels = map(torch.from_numpy, load_digits(return_X_y=True))
    own = labels.argsort(stable=True).tensor_split(agents)[rank]
    return images[own], labels[own]


def main() -> torch.Tensor:
    comm = cdadt.init(topology="ring")
    x, labels = local_digits(comm.rank, comm.size)
    membership = torch.nn.functional.one_hot(labels, 10).double()
    counts, sums = comm.sum(membership.sum(0), membership.T @ x)
    total, class_means = counts.sum(), sums / counts[:, None]
    within = (x - class_means[labels]) / total.sqrt()
    between = (class_means[labels] - sums.sum(0) / total) / total.sqrt()

    manifold = cdadt.GeneralizedStiefel(lambda X: within.T @ (within @ X) + RIDGE / comm.size * X)
    X = cdadt.ManifoldParameter(torch.randn(64, DIRECTIONS, dtype=torch.float64), manifold)
    optimizer = cdadt.CDADTOptimizer([X], comm)

    while not optimizer.converged and optimizer.steps < 1000:
        optimizer.zero_grad()
        loss = -(between @ X).square().sum()
        loss.backward()
        optimizer.step()
    optimizer.finalize()

    (scatter,) = comm.sum((between @ X).T @ (between @ X))
    ratios = torch.linalg.eigvalsh(scatter).flip(0)
    if comm.rank == 0:
        print(f"converged: {optimizer.converged}, steps: {optimizer.steps}, Fisher ratios: {ratios.numpy()}")
    return ratios


if __name__ == "__main__":
    main()
