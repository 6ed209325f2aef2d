"""How agents agree to stop, through their neighbors alone and at no extra round."""

import math
from enum import IntEnum

import torch
from torch import Tensor

from torch_cdadt.errors import DivergenceError
from torch_cdadt.network import Communicator
from torch_cdadt.network.polynomial import Polynomial
from torch_cdadt.optim.slot import State


class Field(IntEnum):
    """The columns of a report. One that blames an agent holds its rank plus one."""

    STATIONARITY = 0
    FEASIBILITY = 1
    DISAGREEMENT = 2
    STOP = 3
    BAD_GRADIENT = 4
    DIVERGED = 5


FAILURES = {
    Field.BAD_GRADIENT: "the gradient, or M_i @ X, on agent {rank} is not finite (NaN or infinity). The parameters "
    "are still finite. Check that agent's data and loss, or lower lr if the loss was growing",
    Field.DIVERGED: "the iteration diverged on agent {rank}: the step is too long. Lower lr or beta, or leave lr "
    "unset to have the step tuned; if it is unset, check that the objective is bounded below",
}


class Status:
    """One step's turn at a queue of reports that rides on every message.

    Each step adds a report, and each round replaces every entry by its maximum over the neighborhood. A report that
    has crossed the whole graph is the same on all agents, so all act on it at the same step. That is the step which
    made it if an exchange crosses the graph, and some steps later with plain gossip.

    Attributes:
        agreed: After the step's second exchange, the newest report that all agents hold.
    """

    def __init__(self, shared: State, comm: Communicator, rounds: Polynomial, like: Tensor) -> None:
        self._shared, self._comm, self._rounds = shared, comm, rounds
        self.agreed: list[float] = []
        # The measures join at a step's second exchange, and each later step adds two.
        diameter = comm.topology.diameter
        depth = 1 + (math.ceil((diameter / len(rounds) - 1) / 2) if diameter > len(rounds) else 0)
        shape = (*comm.batch_shape, depth, len(Field))
        if "reports" not in shared or shared["reports"].shape != shape:
            shared["reports"] = like.new_zeros(shape)
            shared["reports"][..., : Field.STOP] = math.inf
        self._reports = shared["reports"] = shared["reports"].roll(1, -2)
        self._reports[..., 0, :] = 0

    def report(self, field: Field, value: Tensor | float) -> None:
        self._reports[..., 0, field] = value

    def blame(self, field: Field, at_fault: Tensor) -> None:
        ranks = torch.tensor(self._comm.ranks, device=at_fault.device).view(self._comm.batch_shape)
        self.report(field, at_fault * (ranks + 1))

    def gossip(self, values: list[Tensor], watch: Field) -> list[Tensor]:
        """Mixes the values and spreads the reports. Raises once a failure of the watched kind is known to all."""
        mixed, (reports,) = self._comm.gossip(values, self._rounds, [self._reports])
        self._reports = self._shared["reports"] = reports
        rows = self._comm.first(reports).tolist()
        self.agreed = rows[-1]
        for row in rows if self._comm.batch_shape else rows[-1:]:  # a simulation has nobody to wait for
            _raise_on_failure(self._shared, row, watch)
        return mixed


def flush(shared: State, comm: Communicator) -> None:
    """Raises a failure of the last steps that is still on its way."""
    if "reports" in shared and shared["reports"].shape[-2] > 1:
        (report,) = comm.maximum(shared["reports"].amax(-2))
        for field in FAILURES:
            _raise_on_failure(shared, comm.first(report).tolist(), field)


def _raise_on_failure(shared: State, report: list[float], field: Field) -> None:
    if report[field]:
        del shared["reports"]
        raise DivergenceError(FAILURES[field].format(rank=int(report[field]) - 1))
