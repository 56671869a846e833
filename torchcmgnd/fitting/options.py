"""The keywords of a fit, checked."""

import math
import secrets
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import torch

from ..data.ties import MODES
from ..solver.solve import Settings

# nu_penalty, tol and max_iter
_DEFAULTS = {"accelerated": (1.0, 1e-4, 500), "ecm": (0.0, 1e-5, 5000)}


def whole(name: str, value: Any, least: int = 1) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def _non_negative(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Any) -> str:
    """Check a choice."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def resolve_seed(seed: int | None) -> int:
    """Check a seed; None draws a fresh one."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0)


@dataclass(frozen=True)
class Options(Settings):
    """Everything that decides a fit's result. It is saved with the fit."""

    nu_penalty: float
    ties: str

    @classmethod
    def of(
        cls,
        method: str = "accelerated",
        n_starts: int | None = None,
        seed: int | None = 0,
        tol: float | None = None,
        max_iter: int | None = None,
        nu_penalty: float | None = None,
        ties: str = "auto",
    ) -> "Options":
        defaults = _DEFAULTS[one_of("method", method, _DEFAULTS)]
        return cls(
            method,
            None if n_starts is None else whole("n_starts", n_starts),
            resolve_seed(seed),
            _non_negative("tol", defaults[1] if tol is None else tol),
            whole("max_iter", defaults[2] if max_iter is None else max_iter),
            _non_negative("nu_penalty", defaults[0] if nu_penalty is None else nu_penalty),
            one_of("ties", ties, MODES),
        )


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
    memory_budget: int = 2**28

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
    ) -> "Runtime":
        if device is None:
            device = data.device if isinstance(data, torch.Tensor) else torch.get_default_device()
        # An executor's workers may have devices that this process lacks.
        device = require_device(device) if executor is None else torch.device(device)
        widest = torch.float32 if device.type == "mps" else torch.float64
        dtype = {None: widest, "float32": torch.float32, "float64": torch.float64}.get(dtype, dtype)
        if dtype not in (torch.float32, widest):
            raise ValueError(f"dtype must be torch.float32 or {widest} on {device}, got {dtype!r}")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client")
        chunk_size = None if chunk_size is None else whole("chunk_size", chunk_size)
        default = 2**28 if device.type == "cpu" else 2**31
        budget = default if memory_budget is None else _non_negative("memory_budget", memory_budget)
        return cls(device, dtype, executor, progress, chunk_size, int(budget))

    @property
    def home(self) -> torch.device:
        """The device of the results."""
        return self.device if self.executor is None else torch.device("cpu")
