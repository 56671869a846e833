"""The log-likelihood's gradient and Hessian, from autograd's derivatives of Q.

The gradient is Q's. The Hessian is Q's plus the posterior covariance of the per-observation scores
(Louis 1982). Both are taken in the coordinates ``theta = (log weight, loc, log scale, log nu)``.

The weights are left unnormalised and ``N * sum(weights)`` is subtracted, as a Lagrange term. The
maximum is the same, and every term then belongs to a single component.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .family import Family, has_free_shape
from .index_map import LOC, NU, SCALE, WEIGHT
from .q_function import constant_term, data_term, e_step

Tiles = Iterable[tuple[slice, Iterable[Any]]]


class Derivatives(NamedTuple):
    """Of P log-likelihoods, in D = 4K coordinates."""

    value: Tensor  # (P,)
    gradient: Tensor  # (P, D)
    outer: Tensor  # (P, D, D) outer product of the scores, which is never indefinite
    excess: Tensor  # (P, D, D) minus the Hessian, less `outer`; zero in expectation


class Terms(NamedTuple):
    """Value, slope and curvature of a term that is a sum over single coordinates."""

    value: Tensor  # (P, K)
    slope: Tensor  # (P, 4, K)
    curvature: Tensor  # (P, 4, K)


@contextmanager
def autograd_enabled() -> Iterator[None]:
    """Allow differentiation, even under the caller's ``no_grad`` or ``inference_mode``."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def to_parameters(theta: Tensor) -> Tensor:
    """Map coordinates ``(..., 4, K)`` to weights, loc, scale and nu."""
    weight, loc, scale, nu = theta.unbind(-2)
    return torch.stack([weight.exp(), loc, scale.exp(), nu.exp()], -2)


def to_theta(parameters: Tensor) -> Tensor:
    """Invert `to_parameters`."""
    weight, loc, scale, nu = parameters.unbind(-2)
    return torch.stack([weight.log(), loc, scale.log(), nu.log()], -2)


class _WeightedRoot(torch.autograd.Function):
    """Seeds a backward pass with weights, as ``grad_outputs`` would without importing sympy."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, weight: Tensor) -> Tensor:
        ctx.weight = weight
        return output.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor, None]:
        return ctx.weight, None


def grad(
    output: Tensor, inputs: Sequence[Tensor], weight: Tensor | None = None, again: bool = False
) -> tuple[Tensor, ...]:
    """Gradient of ``sum(weight * output)``: zero for inputs that it doesn't depend on."""
    if not output.requires_grad:
        return tuple(torch.zeros_like(t) for t in inputs)
    total = output.sum() if weight is None else _WeightedRoot.apply(output, weight)
    return torch.autograd.grad(
        total, inputs, retain_graph=True, create_graph=again, materialize_grads=True
    )


def _data_free_terms(
    family: Family, theta: Tensor, penalty: float, second_order: bool
) -> tuple[Terms, Terms]:
    """Differentiate Q's constant term and the shape's penalty."""
    first, second = theta.detach().requires_grad_(), theta.detach().requires_grad_()
    weight, _, scale, nu = first.exp().unbind(1)
    constant = constant_term(family, weight, scale, nu)
    cost = penalty * family.penalty(second[:, NU].exp()) if penalty else torch.zeros_like(nu)
    slopes = grad(constant + cost, (first, second), again=second_order or penalty > 0)
    curvatures = grad(slopes[0] + slopes[1] if second_order else slopes[1], (first, second))
    return (
        Terms(constant.detach(), slopes[0].detach(), curvatures[0]),
        Terms(cost.detach(), slopes[1].detach(), curvatures[1]),
    )


def _observation_sums(
    family: Family,
    theta: Tensor,
    constant: Terms,
    points: Any,
    second_order: bool,
) -> Derivatives:
    """Sum the log-likelihood's derivatives over one tile of observations, of shape (P, N)."""
    x, w = points.x[:, None], points.w[:, None]
    width = None if points.width is None else points.width[:, None]
    (p, _, k), n = theta.shape, x.shape[-1]
    _, loc, scale, nu = to_parameters(theta)[..., None].unbind(1)
    rate = 1 / scale
    leaves = [t.detach().requires_grad_() for t in (loc, rate, nu)][: 2 + has_free_shape(family)]
    # With a copy of each parameter for each observation, one backward pass gives all the scores.
    copies = [t.expand(p, k, n) for t in leaves]
    data = data_term(family, x, copies[0], copies[1], (*copies, nu)[2], width)
    z, log_density = e_step(data.detach() + constant.value[..., None])
    slopes = grad(data, copies, z, again=second_order)

    # Posterior-weighted scores of the mixture, with the chain rule to theta.
    jacobian = torch.ones_like(loc), -rate, nu
    scores = constant.slope[..., None] * z[:, None]
    for i, slope in enumerate(slopes):
        scores[:, LOC + i].addcmul_(slope.detach(), jacobian[i])
    weighted = scores * w[:, None]
    gradient = weighted.sum(-1)
    outer = weighted.view(p, 4 * k, n) @ scores.view(p, 4 * k, n).mT
    excess = torch.zeros_like(outer)
    if second_order:
        # Louis: each component's block is the second moment of its scores plus Q's Hessian.
        block = weighted.transpose(1, 2) @ (scores / z[:, None].clamp_min(1e-30)).permute(
            0, 2, 3, 1
        )
        hessian = torch.zeros_like(block)
        for i, slope in enumerate(slopes):
            for j, second in enumerate(grad(slope, leaves[i:], w.expand_as(z)), start=i):
                entry = (second * jacobian[i] * jacobian[j])[..., 0]
                hessian[..., LOC + i, LOC + j] = hessian[..., LOC + j, LOC + i] = entry
        count = gradient[:, WEIGHT, None]
        diagonal, from_data = count * constant.curvature, gradient - count * constant.slope
        diagonal[:, SCALE] -= from_data[:, SCALE]  # rate and nu are themselves curved in theta
        diagonal[:, NU] += from_data[:, NU]
        block += hessian + torch.diag_embed(diagonal.mT)
        if family.cusp is not None:
            # Near a cusp this entry has no finite variance, so its expectation stands in for it.
            block[..., LOC, LOC] *= nu[..., 0] > family.cusp + 0.5
        excess.view(p, 4, k, 4, k).diagonal(0, 2, 4).sub_(block.permute(0, 2, 3, 1))
    return Derivatives((w[:, 0] * log_density).sum(-1), gradient.flatten(1), outer, excess)


def differentiate(
    family: Family, theta: Tensor, penalty: float, tiles: Tiles, second_order: bool
) -> Derivatives:
    """Differentiate P penalised log-likelihoods at ``theta`` of shape (P, 4, K).

    ``tiles`` yields runs of problems, each with its weighted points in one or more pieces.
    Without ``second_order`` the excess is left at its expectation.
    """
    constant, cost = _data_free_terms(family, theta, penalty, second_order)
    runs = []
    for rows, pieces in tiles:
        own = Terms(*(t[rows] for t in constant))
        sums = [
            _observation_sums(family, theta[rows], own, piece, second_order) for piece in pieces
        ]
        runs.append([reduce(torch.add, parts) for parts in zip(*sums, strict=True)])
    value, gradient, outer, excess = (torch.cat(parts) for parts in zip(*runs, strict=True))

    k = theta.shape[-1]
    expected = gradient[:, :k].sum(-1, keepdim=True) * theta[:, WEIGHT].exp()
    gradient[:, :k] -= expected
    if second_order:
        excess.diagonal(0, 1, 2)[:, :k] += expected
    outer.diagonal(0, 1, 2).add_(cost.curvature.flatten(1))
    return Derivatives(value - cost.value.sum(-1), gradient - cost.slope.flatten(1), outer, excess)
