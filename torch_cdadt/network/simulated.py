"""All agents in one process, batched along a leading axis."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_cdadt.errors import InputError
from torch_cdadt.network.communicator import Communicator
from torch_cdadt.network.polynomial import Polynomial
from torch_cdadt.network.topology import Topology, TopologyLike


class SimulatedCommunicator(Communicator):
    """Applies a whole polynomial as one matrix product, and counts the rounds and bytes that it stands for."""

    def __init__(self, topology: Topology) -> None:
        super().__init__(topology, range(topology.size), (topology.size,))
        self._eigenvalues, self._eigenvectors = np.linalg.eigh(topology.mixing_matrix)
        self._matrices: dict[tuple[Polynomial, torch.device], Tensor] = {}

    def gather(self, tensor: Tensor) -> Tensor:
        return tensor

    def _gossip(self, values: Sequence[Tensor], flags: Sequence[Tensor], rounds: Polynomial) -> list[Tensor]:
        for tensor in (*values, *flags):
            if tensor.shape[:1] != self.batch_shape:
                raise InputError(f"a simulation needs a leading axis of {self.size} agents, got {tuple(tensor.shape)}")
        # In float64, since rows of W that were rounded to float32 would let the mean drift.
        mixed = [(self._matrix(rounds, x.device) @ x.reshape(self.size, -1).double()).view_as(x).to(x) for x in values]
        return mixed + [flag.amax(0).expand_as(flag).contiguous() for flag in flags]

    def _matrix(self, rounds: Polynomial, device: torch.device) -> Tensor:
        if (rounds, device) not in self._matrices:
            Q = self._eigenvectors[:, :-1] - self._eigenvectors[:, :-1].mean(0)
            matrix = 1 / self.size + (Q * rounds(self._eigenvalues[:-1])) @ Q.T
            self._matrices[rounds, device] = torch.as_tensor(matrix, device=device)
        return self._matrices[rounds, device]


def simulate(agents: int = 16, topology: TopologyLike = "ring") -> Communicator:
    """Returns a communicator that holds all agents in this process. Tensors carry a leading agent axis.

    Args:
        agents: How many.
        topology: As in :func:`init`.
    """
    return SimulatedCommunicator(Topology(topology, agents))
