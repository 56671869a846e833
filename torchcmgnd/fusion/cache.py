"""The folder in which kernels last. They are machine code, so only their owner may write there."""

import hashlib
import os
import platform
import stat
import sys
import tempfile
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

from ..torch_modes import products_are_rounded

_CHECKSUM_SIZE = hashlib.sha256().digest_size
_NAMES_IN_CPUINFO = ("model name", "flags", "Features", "CPU part")


def location() -> Path:
    """Return ``TORCHCMGND_CACHE_DIR``, or else our place in the user's cache folder."""
    if chosen := os.environ.get("TORCHCMGND_CACHE_DIR"):
        return Path(chosen).expanduser()
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base, "torchcmgnd")
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "torchcmgnd"


@cache
def _source() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _hardware(device: torch.device) -> str:
    """Describe the processor, all of whose instructions a kernel may use, and any other device."""
    parts = {platform.system(), platform.machine(), torch.backends.cpu.get_cpu_capability()}
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        parts |= {line for line in lines if line.startswith(_NAMES_IN_CPUINFO)}
    except OSError:  # nothing then tells that another machine's processor is the same
        parts |= {platform.processor(), platform.node()}
    if name_of := getattr(getattr(torch, device.type, None), "get_device_name", None):
        parts.add(name_of(device))
    return str(sorted(parts))


def key(description: str, device: torch.device) -> str:
    """Name a kernel by what it computes, and by all else that its machine code depends on."""
    library = torch.__version__, torch.version.git_version, products_are_rounded(), _source()
    return hashlib.sha256(f"{library}{_hardware(device)}{description}".encode()).hexdigest()


def _is_private(status: os.stat_result) -> bool:
    if sys.platform == "win32":  # a user's folders are kept private by access lists
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, package: bytes) -> bytes:
    return hashlib.sha256(name.encode() + package).digest()


class Cache:
    """Packages by their keys. Raises an `OSError` if the folder can't be made, or be trusted."""

    def __init__(self) -> None:
        self.folder = location()
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        if not _is_private(self.folder.stat()):
            raise PermissionError(f"other users can write to {self.folder}")

    def read(self, name: str) -> bytes | None:
        """Return a package, unless it is missing, damaged, or open to others."""
        with suppress(OSError), (self.folder / f"{name}.kernel").open("rb") as file:
            checksum, package = file.read(_CHECKSUM_SIZE), file.read()
            if _is_private(os.fstat(file.fileno())) and checksum == _checksum(name, package):
                return package
        return None

    def write(self, name: str, package: bytes) -> None:
        """Store a package whole or not at all."""
        descriptor, partial = tempfile.mkstemp(".partial", dir=self.folder)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, package) + package)
            os.replace(partial, self.folder / f"{name}.kernel")
        finally:
            Path(partial).unlink(missing_ok=True)

    def lock(self) -> AbstractContextManager[Any]:
        """Return a context that one process at a time can enter, so that only one compiles."""
        from filelock import FileLock

        return FileLock(self.folder / "lock", mode=0o600)
