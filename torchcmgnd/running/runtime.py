"""Where the work of a call runs."""

from dataclasses import dataclass
from typing import Any

import torch

from ..checks import non_negative, whole

_CPU_BUDGET, _ACCELERATOR_BUDGET = 2**30, 2**31  # bytes for all the chunks that run at once


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64 wherever the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64


def require_device(device: Any) -> torch.device:
    """Return the device, or say clearly that it isn't there."""
    try:
        resolved = torch.device(device)
        torch.zeros(1, device=resolved).item()
    except Exception as error:  # each backend fails in its own way
        reason = str(error).strip().partition("\n")[0][:120]
        raise ValueError(f"device {str(device)!r} is not available ({reason}); use 'cpu'") from None
    return resolved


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
