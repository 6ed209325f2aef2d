"""CCA on minibatches of MNIST: torchrun --nproc_per_node 16 examples/minibatch_cca.py FOLDER_THAT_HOLDS_MNIST

Both the gradient and M_i come from each batch. Only the preconditioner sees an agent's whole covariance.
"""

import sys
from functools import partial

import torch
from torchvision.datasets import MNIST

import torch_cdadt as cdadt

COMPONENTS, BATCH, RIDGE = 5, 64, 1e-4


def share_of_metric(a: torch.Tensor, b: torch.Tensor, agents: int, X: torch.Tensor) -> torch.Tensor:
    """M_i @ X, as these rows estimate it."""
    return (torch.cat([a.T @ (a @ X[:392]), b.T @ (b @ X[392:])]) / len(a) + RIDGE * X) / agents


def main(root: str, epochs: int = 10) -> torch.Tensor:
    comm = cdadt.init(topology="hypercube")
    torch.manual_seed(comm.rank)
    images = MNIST(root).data
    rows = len(images) // comm.size
    images = images[comm.rank * rows :][:rows] / 255
    images -= comm.sum(images.mean(0))[0] / comm.size
    a, b = (half.flatten(1) for half in images.chunk(2, dim=2))

    whole = partial(share_of_metric, a, b, comm.size)
    manifold = cdadt.GeneralizedStiefel(whole)
    X = cdadt.ManifoldParameter(manifold.random(784, COMPONENTS, comm), manifold)
    optimizer = cdadt.CDADTOptimizer([X], comm, lr=0.2, momentum=0.8, precondition=True, gossip="full")
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * (rows // BATCH))

    for _ in range(epochs):
        for batch in torch.randperm(rows).split(BATCH)[: rows // BATCH]:
            manifold.estimate(partial(share_of_metric, a[batch], b[batch], comm.size))
            optimizer.zero_grad()
            loss = -(a[batch] @ X[:392] * (b[batch] @ X[392:])).sum() / (BATCH * comm.size)
            loss.backward()
            optimizer.step()
            scheduler.step()
    manifold.estimate(whole)
    optimizer.finalize()

    (cross,) = comm.sum((a @ X[:392]).T @ (b @ X[392:]) / (rows * comm.size))
    correlations = torch.linalg.eigvalsh(cross + cross.T).flip(0)
    if comm.rank == 0:
        print(f"correlations: {correlations.numpy()}, sum: {correlations.sum():.4f}")
    return correlations


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "data")
