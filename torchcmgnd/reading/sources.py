"""The bytes of a file: unpacked, within the limits, and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tempfile
import zipfile
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .hints import FileError, check_bytes, check_size

_CHUNK = 2**20
_PIPE_IN_MEMORY = 2**26  # a longer stream waits on disk until it is known to be within the limits
_PACKINGS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ZIP, PARQUET, OLD_EXCEL = b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0"  # the first bytes
_SIGNATURE = 16  # bytes that tell how a file is packed
_UTF16_SAMPLE = 4096  # bytes; in UTF-16, every second byte of digits and Latin letters is zero


def _within_limits(file: Any) -> bytes:
    """Measure a seekable file before holding it, so that a refusal takes no memory."""
    size, lines, columns = 0, 0, None
    while chunk := file.read(_CHUNK):
        size += len(chunk)
        check_bytes(size)
        if columns is None and chunk.startswith((ZIP, PARQUET)):
            columns = 0  # their own readers count the cells
        elif columns is None:
            # The rarest separator in use is the true one: others also stand inside cells.
            breaks = max(chunk.count(b"\n"), chunk.count(b"\r"), 1)
            counts = [chunk.count(sep) // breaks for sep in (b",", b";", b"\t", b"|")]
            columns = 1 + min(filter(None, counts), default=1)
        lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        check_size(lines, columns)
    file.seek(0)
    return bytes(file.read(size))


def _unpacked(file: Any) -> Any:
    """Open what a compressed file holds. A workbook stays packed."""
    head = file.read(_SIGNATURE)
    file.seek(0)
    if head.startswith(ZIP):
        archive = zipfile.ZipFile(file)
        check_bytes(sum(entry.file_size for entry in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX/|/$", name)]
        if len(names) == 1:
            return archive.open(names[0])
        if "[Content_Types].xml" not in names:
            raise FileError(f"it is a zip archive of {len(names)} files; unpack it")
        file.seek(0)
    return next((unpack(file) for mark, unpack in _PACKINGS.items() if re.match(mark, head)), file)


def content_of(source: Any) -> tuple[bytes, bool]:
    """Return the bytes of a path or an open file, and whether they were text, now in UTF-8."""
    was_text = False
    with ExitStack() as stack:
        if hasattr(source, "read"):
            file, size = source, 0
        else:
            path = Path(source).expanduser()
            if path.is_dir():
                raise FileError("it is a folder; pass the files in it")
            file, size = stack.enter_context(open(path, "rb")), os.path.getsize(path)
            check_bytes(size)
        if not size:  # a stream, which can be read only once
            stream: Any = file
            file = io.BytesIO()
            while chunk := stream.read(_CHUNK):
                was_text = isinstance(chunk, str)
                if isinstance(file, io.BytesIO) and file.tell() > _PIPE_IN_MEMORY:
                    held, file = file, stack.enter_context(tempfile.TemporaryFile())
                    file.write(held.getvalue())
                file.write(chunk.encode(errors="replace") if was_text else chunk)
                check_bytes(file.tell())
            file.seek(0)
        try:
            return _within_limits(_unpacked(file)), was_text
        except FileError:
            raise
        except (*_DAMAGE, ValueError) as error:
            raise FileError(f"it is not a whole file ({error})") from None


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str | None]:
    """Return the text in UTF-8, and the code page if one had to be assumed."""
    marked = next((n for mark, n in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    head = content[:_UTF16_SAMPLE]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    assumed = None
    try:
        if encoding or marked or not content.isascii():
            content = content.decode(encoding or marked or "utf-8").lstrip("\ufeff").encode()
    except LookupError:
        raise FileError(f"there is no encoding {encoding!r}") from None
    except UnicodeError:
        if encoding or marked:
            raise FileError(f"it is not valid {encoding or marked}; pass encoding=") from None
        content, assumed = _from_code_page(content).lstrip("\ufeff").encode(), "cp1252"
    content = content.rstrip(b"\x00\x1a")
    if b"\x00" in content:
        raise FileError("it is not text, xlsx or Parquet; if it is text, pass encoding=")
    return content, assumed


def _from_code_page(content: bytes) -> str:
    """Decode as Windows-1252: all of the file, or only the stray bytes of one mostly in UTF-8."""
    mixed = content.decode("utf-8", errors="surrogateescape")
    stray = len(content) - len(mixed.encode(errors="ignore"))
    if len(content) - len(mixed) <= 4 * stray:
        return content.decode("cp1252", errors="replace")
    return mixed.translate(
        {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    )
