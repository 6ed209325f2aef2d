"""Users' files as tables: delimited text, ARFF, LIBSVM, Parquet, `.npy` and `.npz`."""

from torch_cdadt.data.files.settings import FileSettings
from torch_cdadt.data.files.views import read_view, read_views

__all__ = ["FileSettings", "read_view", "read_views"]
