"""The optimizer, and its update rules as free functions on tensors."""

from torch_cdadt.optim.optimizer import CDADTOptimizer

__all__ = ["CDADTOptimizer"]
