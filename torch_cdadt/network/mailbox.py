"""The buffers and the arithmetic of one agent's gossip."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_cdadt.network.polynomial import Polynomial


class Mailbox:
    """Serves every run of gossip with the same sizes, so that a round sets nothing up.

    A message is all the values, followed by all the flags.

    Args:
        weights: ``W(i, j)`` for each neighbor ``j``.
        values: The number of entries to mix.
        flags: The number of entries to flood.
    """

    @torch.inference_mode(False)  # it outlives the call that needs it first
    def __init__(
        self,
        weights: Mapping[int, float],
        rounds: Polynomial,
        values: int,
        flags: int,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self._message = torch.zeros(values + flags, dtype=dtype, device=device)
        # Rounds take turns at two inboxes. Each has a row a neighbor, and one for the own values of the round before.
        inboxes = self._message.repeat(2, len(weights) + 1, 1)
        self.sends = [(neighbor, self._message) for neighbor in weights]
        turns = [list(zip(weights, inbox, strict=False)) for inbox in inboxes]
        self.receives = [turns[index % 2] for index in range(len(rounds))]

        # On small messages a round is all call overhead, and NumPy's is a fraction of torch's.
        self._maximum: Any = np.maximum if device.type == "cpu" else torch.maximum
        view: Any = Tensor.numpy if device.type == "cpu" else Tensor.detach
        coefficients = [[*(b * weight for weight in weights.values()), c] for b, c in rounds.rounds]
        self._coefficients = view(inboxes.new_tensor(coefficients))
        self._own, self._flags = view(self._message[:values]), view(self._message[values:])
        self._others = list(view(inboxes[..., :values]))
        self._heard = [list(view(inbox[:-1, values:])) if flags else [] for inbox in inboxes]

    def pack(self, tensors: Sequence[Tensor]) -> None:
        torch.cat([tensor.reshape(-1).to(self._message) for tensor in tensors], out=self._message)
        self._others[0][-1] = self._own

    def absorb(self, index: int) -> None:
        """Does round ``index`` on differences between messages, so that rounding cannot move an agreed value."""
        turn = index % 2
        self._others[1 - turn][-1] = self._own
        self._others[turn] -= self._own
        self._own += self._coefficients[index] @ self._others[turn]
        for heard in self._heard[turn]:
            self._maximum(self._flags, heard, out=self._flags)

    def unpack(self, like: Sequence[Tensor]) -> list[Tensor]:
        parts = self._message.split_with_sizes([tensor.numel() for tensor in like])
        return [part.view(tensor.shape).to(tensor, copy=True) for part, tensor in zip(parts, like, strict=True)]
