"""The Q-function, written once. Every derivative in the package is autograd's, of these terms.

    Q = sum over n and k of  w_n * z_nk * log(pi_k * f_k(x_n))

``log(pi_k * f_k(x_n))`` is split into the term that sees the data and the term that doesn't, so
that gamma functions are evaluated once a component and not once an observation.

Shapes: ``parameters`` is (problems, R, K), with rows weight, loc, scale and the family's shapes;
``x`` and ``w`` are (problems, N); ``z`` is (problems, K, N).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .family import Family
from .parameters import unstack

# The least distance from a cusp, which keeps logarithms and their derivatives finite at x = loc.
_LEAST_DISTANCE = {torch.float64: 1e-100, torch.float32: 1e-17}


def data_term(
    family: Family,
    x: Tensor,
    loc: Tensor,
    rate: Tensor,
    shapes: Sequence[Tensor],
    width: Tensor | None = None,
) -> Tensor:
    """The part of ``log f_k(x_n)`` that depends on ``x``; ``rate`` is ``1 / scale``."""
    deviation = x - loc
    if family.cusp is not None:
        deviation = family.fold(distance(deviation, width), deviation, *shapes)
    return family.log_kernel(deviation * rate, *shapes)


def constant_term(
    family: Family, weight: Tensor, scale: Tensor, shapes: Sequence[Tensor]
) -> Tensor:
    """The rest of ``log(pi_k * f_k(x_n))``."""
    return weight.log() - scale.log() + family.log_constant(*shapes)


def log_joint(family: Family, parameters: Tensor, x: Tensor, width: Tensor | None = None) -> Tensor:
    """``log(pi_k * f_k(x_n))``, of shape (problems, K, N)."""
    weight, loc, scale, shapes = unstack(parameters[..., None], axis=-3)
    width = None if width is None else width[..., None, :]
    data = data_term(family, x[..., None, :], loc, scale.reciprocal(), shapes, width)
    return data + constant_term(family, weight, scale, shapes)


def e_step(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Responsibilities ``z`` and the mixture's log-density at each observation."""
    z = joint.softmax(-2)
    return z, joint.amax(-2) - z.amax(-2).log()


def log_density(family: Family, parameters: Tensor, x: Tensor, width: Tensor | None) -> Tensor:
    """The mixture's log-density at each observation."""
    joint = log_joint(family, parameters, x, width)
    if joint.shape[-2] == 2:  # one exponential then serves both components
        return torch.logaddexp(*joint.unbind(-2))
    _, density = e_step(joint)
    return density


def q_function(
    family: Family, parameters: Tensor, z: Tensor, x: Tensor, w: Tensor, width: Tensor | None = None
) -> Tensor:
    """Each component's share of Q, of shape (problems, K)."""
    return (w[..., None, :] * z * log_joint(family, parameters, x, width)).sum(-1)


def exact_width(x: Tensor) -> Tensor:
    """The width at which `distance` is what it is without one."""
    return torch.full_like(x, 2 * _LEAST_DISTANCE[x.dtype])


def distance(deviation: Tensor, width: Tensor | None) -> Tensor:
    """``|deviation|`` averaged over ``x +- width``, which rounds the cusp; or else exact."""
    if width is None:
        least = _LEAST_DISTANCE.get(deviation.dtype, torch.finfo(deviation.dtype).tiny)
        if not deviation.requires_grad:
            return deviation.abs().add_(least)
        return (deviation * deviation.detach().sign()).add_(least)  # cheaper to differentiate
    # The slope maximises the expression below, so holding it constant leaves the gradient exact.
    slope = (deviation.detach() / width).clamp_(-1, 1)
    half = width / 2
    return torch.addcmul(half, slope, deviation - slope * half)
