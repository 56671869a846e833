"""The envelope of a saved file: its version and checksum, and writing it atomically."""

import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from .migrations import VERSION, migrated

FORMAT = "torchcmgnd"
_READABLE = range(1, VERSION + 1)
_HEAD = 4096  # bytes that show whether a file is JSON at all, before the rest is read


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Open a text file that replaces ``path`` only once it is complete."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "x", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _checksum(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write JSON values in the envelope."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _checksum(content),
        "content": content,
    }
    with atomic(path) as file:
        file.write(json.dumps(document, allow_nan=False))


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a file's content, in today's form, once it is known to be ours and whole."""
    with open(Path(path).expanduser(), "rb") as file:
        head = file.read(_HEAD)
        foreign = ValueError(f"{path} is not a file saved by torchcmgnd")
        if not head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
            raise foreign
        try:
            document = json.loads(head + file.read())
        except (ValueError, RecursionError):
            raise ValueError(f"{path} is truncated or damaged: it is not complete JSON") from None
    if document.get("format") != FORMAT:
        raise foreign
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than {VERSION}: upgrade torchcmgnd"
        )
    try:
        whole = version in _READABLE and _checksum(document["content"]) == document["sha256"]
    except (KeyError, ValueError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged or was edited: its version or checksum is wrong")
    return migrated(document["content"], version)
