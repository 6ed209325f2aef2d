"""Picks a file's reader. Each reader is imported on first use, with the libraries that it needs."""

import lzma
import re
import zipfile
import zlib
from itertools import islice
from tokenize import TokenError

import numpy as np

from torch_cdadt.data.files.arrays import read_npy, read_npz
from torch_cdadt.data.files.delimited import read_delimited
from torch_cdadt.data.files.sheet import Sheet
from torch_cdadt.data.files.source import Source
from torch_cdadt.data.files.text import Text, read_text
from torch_cdadt.errors import InputError

_FORMATS = {"csv": "csv", "tsv": "csv", "arff": "arff", "libsvm": "libsvm", "svm": "libsvm", "svmlight": "libsvm"}
_LIBSVM_ROW = re.compile(r"([\d,.+-]+\s+)?(qid:\d+\s+)?\d+:[^\s:,;]+(\s|$)")
_DAMAGE = (  # what decompressors, NumPy, SciPy and Arrow raise on a damaged file
    *(ValueError, TypeError, LookupError, OverflowError, EOFError, OSError, RuntimeError, SyntaxError, TokenError),
    *(lzma.LZMAError, zipfile.BadZipFile, zlib.error),
)


def read_sheet(source: Source) -> Sheet:
    try:
        with source.path.open("rb") as file:
            magic = file.read(6)
    except OSError as error:
        raise source.error(f"cannot open it ({error.strerror}). Give the path of a file that you can read.") from error
    try:
        return _read(source, magic)
    except InputError:
        raise
    except _DAMAGE as error:
        raise source.error(f"it is damaged or incomplete ({error}). Save or copy it again.") from error


def _read(source: Source, magic: bytes) -> Sheet:
    if magic == b"\x93NUMPY":
        return read_npy(source)
    if magic.startswith(b"PK\x03\x04") and _holds_arrays(source):
        return read_npz(source)
    if magic.startswith(b"PAR1\x15"):
        from torch_cdadt.data.files.parquet import read_parquet

        return read_parquet(source)
    text = read_text(source)
    if not any(map(str.strip, text)):
        return Sheet(source, np.empty((0, 0)))
    match source.choice("format", _FORMATS) or _text_format(text):
        case "arff":
            from torch_cdadt.data.files.arff import read_arff

            return read_arff(text)
        case "libsvm":
            from torch_cdadt.data.files.libsvm import read_libsvm

            return read_libsvm(text)
    return read_delimited(text)


def _holds_arrays(source: Source) -> bool:
    with zipfile.ZipFile(source.path) as archive:
        return all(name.endswith(".npy") for name in archive.namelist())


def _text_format(text: Text) -> str:
    """ARFF if the text says so, else what the file's name says, else what its first lines look like."""
    head = list(islice((line for line in map(str.strip, text) if line and line[0] not in "%#"), 20))
    if head and head[0].lower().startswith(("@relation", "@attribute")):
        return "arff"
    for suffix in reversed(text.source.path.name.lower().split(".")[1:]):
        if suffix in _FORMATS:
            return _FORMATS[suffix]
    return "libsvm" if any(map(_LIBSVM_ROW.match, head)) else "csv"
