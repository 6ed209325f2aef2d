"""MNIST (LeCun, Cortes and Burges), with the left and right halves of each image as the two views."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torch_cdadt.data.table import Table, Views
from torch_cdadt.errors import InputError


def load_mnist(root: str | Path, download: bool = False) -> tuple[Views, np.ndarray]:
    """The training images' halves, still as bytes, and their digits."""
    from torchvision.datasets import MNIST

    folder = Path(root) / "MNIST" / "raw"
    try:
        dataset = MNIST(root, download=download)
    except (RuntimeError, OSError, ValueError, AssertionError, KeyError, TypeError) as error:
        if "not found" in str(error) and not download:
            raise InputError(
                f"MNIST is not in {folder}. Point data.root at the folder that holds MNIST/raw, "
                "or set data.download=true to download it"
            ) from error
        action = "download or read" if download else "read"
        raise InputError(f"cannot {action} MNIST in {folder} ({error}); put its four unpacked files there") from error
    left, right = (Table(half.reshape(len(half), -1)) for half in np.split(dataset.data.numpy(), 2, axis=2))
    return (left, right), dataset.targets.numpy()


def scale_pixels(views: Views) -> Views:
    """To ``[0, 1]``. It comes after the partition, since floats take eight times the memory."""
    left, right = (replace(view, values=view.values / 255) for view in views)
    return left, right
