"""From a file on disk to lines of text: decompression and decoding."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any

from torch_cdadt.data.files.limits import MAX_LINE, check_expansion, check_shape
from torch_cdadt.data.files.source import Source
from torch_cdadt.errors import InputError

logger = logging.getLogger(__name__)

_CHUNK = 1 << 20
_MARKS = {  # UTF-32 first: its little-endian mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Text:
    """A text file in memory. Each iteration gives its lines below `data.skip_rows`, the first being line `start`."""

    source: Source
    content: bytes
    encoding: str

    @property
    def start(self) -> int:
        return (self.source.count("skip_rows") or 0) + 1

    def __iter__(self) -> Iterator[str]:
        stream = io.TextIOWrapper(io.BytesIO(self.content), self.encoding)
        for line in islice(iter(lambda: stream.readline(MAX_LINE), ""), self.start - 1, None):
            if len(line) == MAX_LINE:
                raise self.source.error(f"a line is past the limit of {MAX_LINE:,} characters. Use a binary format.")
            if "\0" in line:
                raise _not_text(self.source)
            yield line.strip("\ufeff\x1a")  # byte-order marks, and the end-of-file mark of DOS


def read_text(source: Source) -> Text:
    content = io.BytesIO()
    with source.path.open("rb") as file, _unpack(source, file) as stream:
        while chunk := stream.read(_CHUNK):
            content.write(chunk)
            check_expansion(source, content.tell(), file.tell())
    data = content.getvalue()
    check_shape(source, data.count(b"\n"), 1, dense=False)
    return Text(source, data, _encoding(source, data))


def _unpack(source: Source, file: IO[bytes]) -> Any:
    magic = file.read(6)
    file.seek(0)
    if magic.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if magic.startswith(b"BZh") and magic[4:] in (b"1A", b"\x17r"):
        return bz2.open(file)
    if magic.startswith(b"\xfd7zXZ"):
        return lzma.open(file)
    if not magic.startswith(b"PK\x03\x04"):
        return file
    archive = zipfile.ZipFile(file)
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if len(names) != 1:
        raise source.error(f"this archive or workbook holds {len(names)} files. Save the table alone, as CSV.")
    return archive.open(names[0])


def _encoding(source: Source, content: bytes) -> str:
    declared = source.text("encoding") or next((name for mark, name in _MARKS.items() if content.startswith(mark)), "")
    if declared:
        if not _decodes(content, declared):
            raise source.error(f"it is not text in an encoding {declared!r}. Set {source.key('encoding', 'NAME')}.")
        return declared
    head = content[:4096]
    if b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        guess = "utf-16-be" if even > odd else "utf-16-le"
        if abs(even - odd) < len(head) / 8 or not _decodes(content, guess):
            raise _not_text(source)
        return guess
    if _decodes(content, "utf-8"):
        return "utf-8"
    # Digits are the same in every legacy code page, so a wrong guess can only garble names.
    guess = "cp1252" if _decodes(content, "cp1252") else "latin-1"
    fix = source.key("encoding", "NAME")
    logger.warning("%s is not UTF-8, so it is read as %s. If column names look wrong, set %s.", source.path, guess, fix)
    return guess


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        stream = io.TextIOWrapper(io.BytesIO(content), encoding)
        while stream.read(_CHUNK):
            pass
    except (LookupError, UnicodeError):
        return False
    return True


def _not_text(source: Source) -> InputError:
    return source.error(
        "it is neither text nor Parquet, .npy or .npz (pickles and workbooks are not read). "
        f"Save it in one of these formats or, if it is text, set {source.key('encoding', 'NAME')}."
    )
