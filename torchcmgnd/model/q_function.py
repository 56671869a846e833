"""The Q-function, written once. Every derivative in the package is autograd's, of these terms.

    Q = sum over n and k of  w_n * z_nk * log(pi_k * f_k(x_n))

``log(pi_k * f_k(x_n))`` is split into the term that sees the data and the term that doesn't, so
that gamma functions are evaluated once a component and not once an observation.

Shapes: ``parameters`` is (problems, 4, K), with rows weight, loc, scale and nu; ``x`` and ``w`` are
(problems, N); ``z`` is (problems, K, N).
"""

import torch
from torch import Tensor

from .family import Family


def data_term(
    family: Family, x: Tensor, loc: Tensor, rate: Tensor, nu: Tensor, width: Tensor | None = None
) -> Tensor:
    """The part of ``log f_k(x_n)`` that depends on ``x``; ``rate`` is ``1 / scale``."""
    deviation = x - loc
    if family.cusp is not None:
        deviation = distance(deviation, width)
    return family.log_kernel(deviation * rate, nu)


def constant_term(family: Family, weight: Tensor, scale: Tensor, nu: Tensor) -> Tensor:
    """The rest of ``log(pi_k * f_k(x_n))``."""
    return weight.log() - scale.log() + family.log_constant(nu)


def log_joint(family: Family, parameters: Tensor, x: Tensor, width: Tensor | None = None) -> Tensor:
    """``log(pi_k * f_k(x_n))``, of shape (problems, K, N)."""
    weight, loc, scale, nu = parameters[..., None].unbind(-3)
    width = None if width is None else width[..., None, :]
    data = data_term(family, x[..., None, :], loc, 1 / scale, nu, width)
    return data + constant_term(family, weight, scale, nu)


def e_step(joint: Tensor) -> tuple[Tensor, Tensor]:
    """Responsibilities ``z`` and the mixture's log-density at each observation."""
    z = joint.softmax(-2)
    return z, joint.amax(-2) - z.amax(-2).log()


def log_density(family: Family, parameters: Tensor, x: Tensor, width: Tensor | None) -> Tensor:
    """The mixture's log-density at each observation."""
    return e_step(log_joint(family, parameters, x, width))[1]


def q_function(
    family: Family, parameters: Tensor, z: Tensor, x: Tensor, w: Tensor, width: Tensor | None = None
) -> Tensor:
    """Each component's share of Q, of shape (problems, K)."""
    return (w[..., None, :] * z * log_joint(family, parameters, x, width)).sum(-1)


def distance(deviation: Tensor, width: Tensor | None) -> Tensor:
    """``|deviation|`` averaged over ``x +- width``, which rounds the cusp; or else exact."""
    if width is None:
        # The floor keeps logarithms and their derivatives finite at x = loc.
        floor = 1e-100 if deviation.dtype == torch.float64 else 1e-17
        return (deviation * deviation.detach().sign()).add_(floor)
    # The slope maximises the expression below, so holding it constant leaves the gradient exact.
    slope = (deviation.detach() / width).clamp_(-1, 1)
    half = width / 2
    return torch.addcmul(half, slope, deviation - slope * half)
