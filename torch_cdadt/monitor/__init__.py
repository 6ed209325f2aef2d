"""Watching an optimizer: the paper's three metrics, and TensorBoard."""

from torch_cdadt.monitor.tensorboard import Monitor

__all__ = ["Monitor"]
