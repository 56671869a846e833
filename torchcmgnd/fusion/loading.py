"""Turns a compiled package into a function, by the best route that this torch has.

torch's own loaders keep Python's interpreter lock while a kernel runs, so that threads take turns.
On a CPU the package's library is therefore called through its C interface, which releases it.
"""

import ctypes
import os
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from ctypes import byref, c_char_p, c_size_t, c_void_p, py_object
from pathlib import Path

import torch
from torch import Tensor

from .compiler import global_state_kept

Compiled = Callable[[list[Tensor]], list[Tensor]]

# torch hands out and takes back its tensors' handles in capsules.
_address_in = ctypes.PYFUNCTYPE(c_void_p, py_object, c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_capsule_of = ctypes.PYFUNCTYPE(py_object, c_void_p, c_char_p, c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


def _checked(code: int) -> None:
    if code:
        raise RuntimeError("a compiled kernel failed")


def _through_c(path: Path, n_threads: int) -> Compiled:
    with zipfile.ZipFile(path) as archive:
        # A second file lists operations that only torch's loader can run.
        (name,) = (n for n in archive.namelist() if n.endswith((".so", "wrapper.json")))
        library = ctypes.CDLL(archive.extract(name, path.parent))
    handles_of = torch._C._aoti.unsafe_alloc_void_ptrs_from_tensors
    tensors_of = torch._C._aoti.alloc_tensors_by_stealing_from_void_ptrs
    create = library.AOTInductorModelContainerCreateWithDevice
    run, container, n_outputs = library.AOTInductorModelContainerRun, c_void_p(), c_size_t()
    _checked(create(byref(container), c_size_t(n_threads), b"cpu", None))
    _checked(library.AOTInductorModelContainerGetNumOutputs(container, byref(n_outputs)))

    def function(tensors: list[Tensor]) -> list[Tensor]:
        inputs = (c_void_p * len(tensors))(*(_address_in(h, None) for h in handles_of(tensors)))
        outputs = (c_void_p * n_outputs.value)()
        _checked(run(container, inputs, c_size_t(len(inputs)), outputs, n_outputs, None, None))
        return tensors_of([_capsule_of(address, None, None) for address in outputs])

    return function


def _through_the_private_loader(path: Path, n_threads: int, device: torch.device) -> Compiled:
    index = -1 if device.index is None else device.index
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, n_threads, index).run


def _through_the_public_loader(path: Path) -> Compiled:
    """It takes seconds to import."""
    with global_state_kept():
        from torch._inductor import aoti_load_package

        function = aoti_load_package(str(path))
    return lambda tensors: function(*tensors)


def loaded(package: bytes, device: torch.device) -> Compiled:
    """Load a package. Its function serves several threads at once."""
    n_threads = os.cpu_count() or 1
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "kernel.pt2")
        path.write_bytes(package)
        # These errors mean that a private name has moved, or that the package has another form.
        if device.type == "cpu":
            with suppress(AttributeError, OSError, ValueError):
                return _through_c(path, n_threads)
        with suppress(AttributeError, TypeError):
            return _through_the_private_loader(path, n_threads, device)
        return _through_the_public_loader(path)
