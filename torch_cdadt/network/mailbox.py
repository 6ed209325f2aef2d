"""The buffers and the arithmetic of one agent's gossip."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cdadt.network.polynomial import Polynomial


class Mailbox:
    """Serves every run of gossip with the same sizes, so that a round allocates nothing.

    A message is all the values, followed by all the flags.

    Args:
        weights: ``W(i, j)`` for each neighbor ``j``.
        values: The number of entries to mix.
        flags: The number of entries to flood.
    """

    def __init__(
        self,
        weights: Mapping[int, float],
        rounds: Polynomial,
        values: int,
        flags: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        # The rows: each neighbor's message, this agent's own of the round before, and its own.
        table = torch.zeros(len(weights) + 2, values + flags, dtype=dtype, device=device)
        self._message = table[-1]
        self.sends = [(neighbor, self._message) for neighbor in weights]
        self.receives = list(zip(weights, table, strict=False))

        coefficients = table.new_tensor([[*(b * w for w in weights.values()), c] for b, c in rounds.rounds])
        scratch = torch.empty_like(table[:, :values])
        # On small messages a round is all call overhead, and NumPy's is a fraction of torch's.
        self._math: Any = np if device.type == "cpu" else torch
        view: Any = Tensor.numpy if device.type == "cpu" else Tensor.detach
        self._coefficients = view(coefficients)
        self._differences, self._change = view(scratch[:-1]), view(scratch[-1])
        self._others, self._before, self._own = (view(table[rows, :values]) for rows in (slice(-1), -2, -1))
        self._heard = list(view(table[:-2, values:])) if flags else []
        self._flags = view(table[-1, values:])

    def pack(self, tensors: Sequence[Tensor]) -> None:
        torch.cat([tensor.reshape(-1).to(self._message) for tensor in tensors], out=self._message)
        self._before[:] = self._own

    def absorb(self, index: int) -> None:
        """Does round ``index`` on differences between messages, so that rounding cannot move an agreed value."""
        if len(self._own):
            with np.errstate(all="ignore"):
                self._math.subtract(self._others, self._own, out=self._differences)
                self._math.matmul(self._coefficients[index], self._differences, out=self._change)
                self._before[:] = self._own
                self._own += self._change
        for heard in self._heard:
            self._math.maximum(self._flags, heard, out=self._flags)

    def unpack(self, like: Sequence[Tensor]) -> list[Tensor]:
        parts = self._message.split_with_sizes([tensor.numel() for tensor in like])
        return [part.view(tensor.shape).to(tensor, copy=True) for part, tensor in zip(parts, like, strict=True)]
