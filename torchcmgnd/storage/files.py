"""The envelope of a saved file: its version and checksum, and writing it atomically."""

import hashlib
import json
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from filelock import FileLock, Timeout

from .migrations import VERSION, migrated

FORMAT = "torchcmgnd"
_READABLE = range(1, VERSION + 1)
_NEW_FILE = 0o666  # less the umask, as `open` has it
_CONTENT, _CANONICAL_FROM = (
    b', "content": ',
    3,
)  # what precedes the content, and since which version
_HEAD = 4096  # bytes that show whether a file is JSON at all, before the rest is read


def _real(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.realpath(Path(path).expanduser()))


def _copy_rights(model: os.stat_result, path: Path) -> None:
    """If the model's group can't be kept, the file's own group gets no more than anybody."""
    mode = stat.S_IMODE(model.st_mode)
    if path.stat().st_gid != model.st_gid:
        try:
            os.chown(path, -1, model.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    path.chmod(mode)


@contextmanager
def atomic(path: str | os.PathLike[str], like: Path | None = None) -> Iterator[TextIO]:
    """Open a text file that replaces ``path`` only once it is complete.

    It gets the rights of the file that it replaces, or of ``like``, and never has wider ones.
    """
    target = _real(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    model = (like or target).stat() if (like or target).exists() else None
    mode = _NEW_FILE if model is None else model.st_mode & stat.S_IRWXU
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(
            scratch, "x", encoding="utf-8", newline="", opener=partial(os.open, mode=mode)
        ) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if model is not None:
            _copy_rights(model, scratch)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def keep_a_copy(path: str | os.PathLike[str]) -> Path:
    """Copy a file to its name with ``.1``, or the next number, and return the copy's path."""
    source = _real(path)
    endings = (
        other.name.removeprefix(f"{source.name}.")
        for other in source.parent.iterdir()
        if other.stem == source.name
    )
    number = 1 + max((int(ending) for ending in endings if ending.isdecimal()), default=0)
    copy = source.with_name(f"{source.name}.{number}")
    with open(source, "rb") as old, atomic(copy, like=source) as new:
        shutil.copyfileobj(old, new.buffer)
    return copy


@contextmanager
def locked(path: str | os.PathLike[str], on_waiting: Callable[[], None]) -> Iterator[None]:
    """Take turns at a file. The system lifts the lock of a process that dies."""
    target = _real(path)
    if not os.access(target.parent, os.W_OK):  # then this process can't replace the file either
        yield
        return
    # Whoever may write the file has to be able to lock it.
    rights = {"mode": stat.S_IMODE(target.stat().st_mode) | stat.S_IWUSR} if target.exists() else {}
    lock = FileLock(target.with_name(f".{target.name}.lock"), **rights)  # type: ignore[arg-type]
    try:
        turn = lock.acquire(blocking=False)
    except Timeout:
        on_waiting()
        turn = lock.acquire()
    with turn:
        yield


def _canonical(content: Any) -> bytes:
    """The text of which the checksum is taken."""
    return json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def _checksum(text: bytes | memoryview) -> str:
    return hashlib.sha256(text).hexdigest()


def write(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write JSON values in the envelope, last and in their canonical text."""
    text = _canonical(content)
    envelope = json.dumps({"format": FORMAT, "version": VERSION, "sha256": _checksum(text)})
    with atomic(path) as file:
        file.buffer.writelines([envelope[:-1].encode(), _CONTENT, text, b"}"])


def _is_whole(document: dict[str, Any], raw: bytes) -> bool:
    """A file as `write` left it needn't have its content written out again to be checked."""
    as_written = memoryview(raw)[raw.find(_CONTENT) + len(_CONTENT) : -1]
    if document["version"] >= _CANONICAL_FROM and _checksum(as_written) == document["sha256"]:
        return True
    return bool(_checksum(_canonical(document["content"])) == document["sha256"])


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a file's content, in today's form, once it is known to be ours and whole."""
    with open(Path(path).expanduser(), "rb") as file:
        head = file.read(_HEAD)
        foreign = ValueError(f"{path} is not a file saved by torchcmgnd")
        if not head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
            raise foreign
        try:
            document = json.loads(raw := head + file.read())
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
        whole = version in _READABLE and _is_whole(document, raw)
    except (KeyError, ValueError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged or was edited: its version or checksum is wrong")
    return migrated(document["content"], version)
