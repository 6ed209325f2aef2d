"""Double tracking: each agent's running estimates of the mean gradient ``U`` and the mean product ``V``.

The paper's ``U_i ← Σ_j W(i, j) (U_j + ∇f_j(new) - ∇f_j(old))`` is kept as the offset ``U_i - ∇f_i``. The offsets
sum to zero, so the estimates always sum to the true total.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_cdadt.network import Communicator
from torch_cdadt.optim.slot import Slot, State


class Term(NamedTuple):
    """This agent's newest summand of a tracked quantity, which lives in ``state[f"tracked_{name}"]``."""

    state: State
    name: str
    value: Tensor

    @property
    def offset(self) -> Tensor | None:
        return self.state.get(f"{self.name}_offset")

    def message(self) -> Tensor:
        return self.value if self.offset is None else self.value + self.offset

    def record(self, estimate: Tensor) -> None:
        self.state[f"tracked_{self.name}"] = estimate
        self.state[f"{self.name}_offset"] = estimate - self.value

    def previous_where(self, mask: Tensor) -> "Term":
        """The same term, but with its last good value on the agents in ``mask``."""
        previous = 0.0 if self.offset is None else self.state[f"tracked_{self.name}"] - self.offset
        return self._replace(value=torch.where(mask[..., None, None], previous, self.value))


def local_terms(slots: Sequence[Slot], comm: Communicator) -> list[Term]:
    """``∇f_i(X)`` for every parameter, and ``M_i X`` for those on a manifold."""
    gradients = [Term(slot.state, "gradient", slot.gradient) for slot in slots]
    products = [Term(s.state, "product", s.manifold.product(s.point, comm)) for s in slots if s.manifold]
    return gradients + products
