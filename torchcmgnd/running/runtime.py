"""Where the work of a call runs."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch.torch_version import TorchVersion

from ..checks import non_negative, whole
from ..torch_modes import widest_dtype

_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**30, 2**31  # bytes for all the chunks that run at once
# The first releases in which MPS has the incomplete gamma function, and gamma variates.
_MPS_FITS, _MPS_DRAWS = "2.9", "2.12"


def _require_operations(device: torch.device) -> None:
    falls_back = os.environ.get("PYTORCH_ENABLE_MPS_FALLBACK") == "1"
    if device.type == "mps" and TorchVersion(torch.__version__) < _MPS_FITS and not falls_back:
        raise ValueError(
            f"device 'mps' needs torch {_MPS_FITS} or later, and {_MPS_DRAWS} for random draws: "
            f"in {torch.__version__} it lacks some operations. Upgrade torch, use 'cpu', or set "
            "PYTORCH_ENABLE_MPS_FALLBACK=1 before starting Python"
        )


def require_device(device: Any) -> torch.device:
    """Return the device, or say clearly that it isn't there or can't do the work."""
    with _reported_as_missing(device):
        resolved = torch.device(device)
    _require_operations(resolved)
    with _reported_as_missing(device):
        torch.zeros(1, device=resolved).item()
    return resolved


@contextmanager
def _reported_as_missing(device: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each backend fails in its own way
        reason = str(error).strip().partition("\n")[0][:120]
        raise ValueError(f"device {str(device)!r} is not available ({reason}); use 'cpu'") from None


@dataclass(frozen=True)
class Runtime:
    """Where the work runs."""

    device: torch.device
    dtype: torch.dtype
    executor: Any = None
    progress: bool | None = False
    chunk_size: int | None = None
    memory_budget: int = _CPU_BUDGET
    compile: bool = False

    @classmethod
    def of(
        cls,
        data: Any = None,
        device: Any = None,
        dtype: Any = None,
        executor: Any = None,
        progress: bool | None = None,
        chunk_size: int | None = None,
        memory_budget: int | None = None,
        compile: bool = False,
    ) -> "Runtime":
        if device is None:
            device = data.device if isinstance(data, torch.Tensor) else torch.get_default_device()
        # An executor's workers may have devices that this process lacks.
        device = require_device(device) if executor is None else torch.device(device)
        widest = widest_dtype(device)
        dtype = {None: widest, "float32": torch.float32, "float64": torch.float64}.get(dtype, dtype)
        if dtype not in (torch.float32, widest):
            raise ValueError(f"dtype must be torch.float32 or {widest} on {device}, got {dtype!r}")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client")
        chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)
        default = _CPU_BUDGET if device.type == "cpu" else _ACCELERATOR_BUDGET
        budget = default if memory_budget is None else non_negative("memory_budget", memory_budget)
        return cls(device, dtype, executor, progress, chunk_size, int(budget), bool(compile))

    @property
    def home(self) -> torch.device:
        """The device of the results."""
        return self.device if self.executor is None else torch.device("cpu")
