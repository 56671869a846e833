"""Special functions that torch lacks, or has without a gradient in the shape."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor


def on_host(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    """Apply a NumPy function in double precision, without gradients."""
    like = arguments[0]
    arrays = [a.detach().cpu().numpy().astype(np.float64) for a in arguments]
    return torch.as_tensor(np.asarray(function(*arrays)), dtype=like.dtype, device=like.device)


def _shape_slope(function: Callable[[Tensor, Tensor], Tensor], shape: Tensor, x: Tensor) -> Tensor:
    """Differentiate in the shape by a five-point stencil, good to about 1e-11 in float64."""
    step = shape.detach() * torch.finfo(shape.dtype).eps ** 0.25
    near = function(shape + step, x) - function(shape - step, x)
    far = function(shape + 2 * step, x) - function(shape - 2 * step, x)
    return (8 * near - far) / (12 * step)


class _UpperGamma(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(a, y)
        return torch.special.gammaincc(a, y)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        a, y = ctx.saved_tensors
        in_a = grad * _shape_slope(upper_gamma, a, y) if ctx.needs_input_grad[0] else None
        return in_a, -grad * torch.exp((a - 1) * y.log() - y - a.lgamma())


def upper_gamma(a: Tensor, y: Tensor) -> Tensor:
    """Regularised upper incomplete gamma function, differentiable in both arguments."""
    return _UpperGamma.apply(*torch.broadcast_tensors(a, y))


def student_log_constant(nu: Tensor) -> Tensor:
    """Logarithm of the standard Student t density at zero."""
    direct = torch.lgamma((nu + 1) / 2) - torch.lgamma(nu / 2) - torch.log(nu * torch.pi) / 2
    # The two gamma terms cancel at large nu, where their asymptotic series is exact to rounding.
    r = 1 / nu.clamp_min(30.0)
    series = r * (-1 / 4 + r**2 * (1 / 24 + r**2 * (-1 / 20 + r**2 * 17 / 112)))
    return torch.where(nu > 30.0, series - float(np.log(2 * np.pi)) / 2, direct)


def student_log_kernel(z: Tensor, nu: Tensor) -> Tensor:
    """Part of the standard Student t log-density that depends on ``z``."""
    return -0.5 * (nu + 1) * torch.log1p(z * z / nu)


class _StudentCdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, nu: Tensor, z: Tensor) -> Tensor:
        ctx.save_for_backward(nu, z)
        return on_host(scipy.special.stdtr, nu, z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor]:
        nu, z = ctx.saved_tensors
        in_nu = None
        if ctx.needs_input_grad[0]:
            in_nu = -grad * z.sign() * _shape_slope(student_cdf, nu, -z.abs())
        return in_nu, grad * torch.exp(student_log_constant(nu) + student_log_kernel(z, nu))


def student_cdf(nu: Tensor, z: Tensor) -> Tensor:
    """Standard Student t distribution function, differentiable in both arguments."""
    return _StudentCdf.apply(*torch.broadcast_tensors(nu, z))
