"""NumPy's `.npy`, and `.npz` with one array or one SciPy sparse matrix. Nothing is unpickled."""

import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torch_cdadt.data.files.limits import check_bytes, check_expansion, check_shape
from torch_cdadt.data.files.sheet import Sheet
from torch_cdadt.data.files.source import Source


def read_npy(source: Source) -> Sheet:
    with source.path.open("rb") as file:
        return _dense(source, _read_array(source, file, source.path.stat().st_size))


def read_npz(source: Source) -> Sheet:
    arrays = {}
    with zipfile.ZipFile(source.path) as archive:
        members = archive.infolist()
        check_expansion(source, sum(member.file_size for member in members), source.path.stat().st_size)
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _read_array(source, file, member.file_size)
    if {"format", "shape", "data"} <= arrays.keys():
        return _sparse(source, arrays)
    if len(arrays) != 1:
        raise source.error(f"it holds the arrays {list(arrays)[:10]}. Save each view alone, with numpy.save.")
    return _dense(source, *arrays.values())


def _read_array(source: Source, file: IO[bytes], size: int) -> np.ndarray:
    """Read an array from a stream of `size` bytes, trusting its header only as far as that size bears it out."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise source.error("it holds pickled Python objects, which are never loaded. Save array.astype(float).")
    needed, found = math.prod(shape) * dtype.itemsize, size - file.tell()
    if needed != found:
        raise source.error(f"its shape {shape} takes {needed:,} bytes, but it holds {found:,}. Save it again.")
    check_bytes(source, needed)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _real(source: Source, array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "biuf":
        raise source.error(f"its type is {array.dtype}, not real numbers. Save a plain array of floats.")
    return array.astype(np.float64, copy=False)


def _dense(source: Source, array: np.ndarray) -> Sheet:
    if array.ndim not in (1, 2):
        raise source.error(f"its shape is {array.shape}. Save a matrix with a sample a row: reshape(len(array), -1).")
    if array.ndim == 1:
        array = array.reshape(len(array), min(len(array), 1))
    check_shape(source, len(array), array.shape[1], dense=True)
    return Sheet(source, _real(source, array))


def _sparse(source: Source, arrays: dict[str, np.ndarray]) -> Sheet:
    """Build the matrix as `scipy.sparse.load_npz` does, but check every index before compiled code follows it."""
    from scipy import sparse

    rows, columns = shape = tuple(map(int, arrays["shape"]))
    check_shape(source, rows, columns, dense=False)
    layout, data = arrays.pop("format").astype(str).item(), _real(source, arrays.pop("data"))
    if any(arrays[name].dtype.kind not in "iu" for name in arrays.keys() - {"_is_array"}):
        raise ValueError("the indices are not integers")
    if layout in ("csr", "csc", "bsr"):
        if (np.diff(arrays["indptr"].astype(np.int64)) < 0).any():
            raise ValueError("the index pointers do not rise")
        matrix = getattr(sparse, f"{layout}_array")((data, arrays["indices"], arrays["indptr"]), shape=shape)
        matrix.check_format(full_check=True)
    elif layout == "coo":
        coordinates = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        matrix = sparse.coo_array((data, tuple(coordinates)), shape=shape)
    else:
        raise source.error(f"its sparse format is {layout!r}. Save matrix.tocsr() instead.")
    matrix = matrix.tocsr()
    matrix.sum_duplicates()
    return Sheet(source, matrix)
