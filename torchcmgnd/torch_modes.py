"""Working under whatever the user has set in torch, and moving arrays to and from a device."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

_AUTOCAST_DEVICES = tuple(filter(torch.amp.is_autocast_available, ("cpu", "cuda", "mps", "xpu")))


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn autocast off, which would multiply matrices in half precision."""
    with ExitStack() as stack:
        for device_type in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def autograd_enabled() -> Iterator[None]:
    """Differentiate at full precision, even under ``no_grad``, ``inference_mode`` or autocast."""
    with torch.inference_mode(False), torch.enable_grad(), full_precision():
        yield


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return float64 wherever the device has it."""
    if device.type == "mps":
        return torch.float32
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except TypeError:
            return torch.float32
        except Exception:  # only an executor's workers have it, and each backend fails its own way
            pass
    return torch.float64


def uploaded(arrays: Sequence[ArrayLike], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    """Put several arrays on a device in one transfer, since each transfer makes the host wait."""
    if device.type == "cpu":
        return [torch.as_tensor(array, dtype=dtype, device=device) for array in arrays]
    joined = np.concatenate([np.ravel(array) for array in arrays])
    parts = torch.as_tensor(joined, dtype=dtype, device=device).split(list(map(np.size, arrays)))
    return [part.view(np.shape(array)).clone() for part, array in zip(parts, arrays, strict=True)]


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Copy to the host, with floats as float64."""
    array = tensor.detach().cpu().numpy()
    return array.astype(np.float64) if array.dtype.kind == "f" else array
