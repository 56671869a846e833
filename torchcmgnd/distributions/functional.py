"""What lets host functions, checks and loops run under the transforms of ``torch.func``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad


def _transforming() -> bool:
    """Torch has no public way to tell. Without its private one, yes is slower but always right."""
    active = getattr(torch._C, "_are_functorch_transforms_active", None)
    return active is None or active()


def tracked(*tensors: Tensor) -> bool:
    """Tell whether a derivative in any of these may be asked for, in either mode."""
    # A tensor inside a transform doesn't show what an outer transform will ask of it.
    if _transforming():
        return True
    if torch.is_grad_enabled() and any(t.requires_grad for t in tensors):
        return True
    return any(forward_ad.unpack_dual(t).tangent is not None for t in tensors)


class _Any(torch.autograd.Function):
    @staticmethod
    def forward(mask: Tensor) -> Tensor:
        return mask.any()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: Any, mask: Tensor) -> tuple[Tensor, None]:
        return _Any.apply(mask), None


def anywhere(mask: Tensor) -> bool:
    """Tell whether any element is true. Under ``vmap`` the answer is for the whole batch."""
    return bool(_Any.apply(mask) if _transforming() else mask.any())


class _OnHost(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
        like, *_ = arguments
        result = function(*(a.cpu().double().numpy() for a in arguments))
        return torch.from_numpy(np.asarray(result)).to(like.dtype).to(like.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, dims: Any, function: Any, *arguments: Tensor) -> tuple[Tensor, int]:
        _, *argument_dims = dims
        pairs = zip(arguments, argument_dims, strict=True)
        return on_host(function, *(a if dim is None else a.movedim(dim, 0) for a, dim in pairs)), 0


def on_host(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    """Apply an elementwise NumPy function in double precision, without gradients."""
    call = _OnHost.apply if _transforming() else _OnHost.forward
    return call(function, *torch.broadcast_tensors(*(a.detach() for a in arguments)))
