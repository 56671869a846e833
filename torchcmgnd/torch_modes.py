"""Working under whatever the user has set in torch, and bringing tensors to the host."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import Tensor

_AUTOCAST_DEVICES = tuple(filter(torch.amp.is_autocast_available, ("cpu", "cuda", "mps", "xpu")))


@contextmanager
def autograd_enabled() -> Iterator[None]:
    """Differentiate at full precision, even under ``no_grad``, ``inference_mode`` or autocast."""
    with torch.inference_mode(False), torch.enable_grad(), ExitStack() as stack:
        for device_type in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Copy to the host, with floats as float64."""
    array = tensor.detach().cpu().numpy()
    return array.astype(np.float64) if array.dtype.kind == "f" else array
