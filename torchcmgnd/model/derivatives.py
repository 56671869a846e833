"""The log-likelihood's gradient and Hessian in theta, from autograd's derivatives of Q.

The gradient is Q's. The Hessian is Q's plus the posterior covariance of the per-observation scores
(Louis 1982). The weights are differentiated as if they were free of each other, so that every term
belongs to one component; `on_the_simplex` then accounts for their fixed sum.

Axes: P problems, R rows of the parameter table, K components, N observations, and D = R * K.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .autodiff import grad
from .family import Family
from .parameters import FIRST_SHAPE, LOC, SCALE, WEIGHT, ParameterTable, has_cusp
from .penalties import Penalties
from .q_function import constant_term, data_term, e_step

# Up to this far above a cusp in shape, the curvature in the location has no finite variance.
_ROUGH_CURVATURE = 0.5
_TINY = 1e-30  # stands in for zero under a division, in float32 too


class Derivatives(NamedTuple):
    """Of P objectives, in D coordinates."""

    value: Tensor  # (P,)
    gradient: Tensor  # (P, D)
    outer: Tensor  # (P, D, D) outer product of the scores, which is never indefinite
    excess: Tensor  # (P, D, D) minus the Hessian, less `outer`; zero in expectation

    def take(self, index: Tensor) -> "Derivatives":
        return Derivatives(*(t.index_select(0, index) for t in self))

    def plus(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(*map(torch.add, self, other))

    def through(self, jacobian: Tensor, exact: bool = True) -> "Derivatives":
        """Pull back through a linear map (P, D, D); the excess only if it is ``exact``."""
        gradient = (self.gradient[..., None] * jacobian).sum(-2)
        excess = jacobian.mT @ self.excess @ jacobian if exact else self.excess
        return Derivatives(self.value, gradient, jacobian.mT @ self.outer @ jacobian, excess)


class Terms(NamedTuple):
    """A term of each component that doesn't see the data, with its derivatives in theta."""

    value: Tensor  # (P, K)
    slope: Tensor  # (P, R, K)
    curvature: Tensor | None  # (P, K, R, R), where it was asked for

    def take(self, rows: slice) -> "Terms":
        curvature = None if self.curvature is None else self.curvature[rows]
        return Terms(self.value[rows], self.slope[rows], curvature)


class _Input(NamedTuple):
    """One argument of `data_term`, and how it depends on its coordinate of theta."""

    row: int
    leaf: Tensor  # (P, K, 1)
    jacobian: Tensor  # its first derivative
    bend: int  # its second derivative over its first


def _data_free(
    term: Callable[[Tensor], Tensor], table: ParameterTable, theta: Tensor, curved: bool
) -> Terms:
    """Differentiate a term of each component that is linear in all of theta but the shapes."""
    leaf = theta.detach().requires_grad_()
    value = term(leaf)
    (slope,) = grad(value, [leaf], again=curved)
    curvature = None
    if curved:
        curvature = theta.new_zeros(len(theta), theta.shape[-1], len(table), len(table))
        for row in table.free_shapes:
            curvature[:, :, row] = grad(slope[:, row], [leaf])[0].mT
    return Terms(value.detach(), slope.detach(), curvature)


def constant_terms(family: Family, table: ParameterTable, theta: Tensor, exact: bool) -> Terms:
    """Differentiate Q's constant term."""

    def constant(leaf: Tensor) -> Tensor:
        weight, _, scale, shapes = table.components(leaf)
        return constant_term(family, weight, scale, shapes)

    return _data_free(constant, table, theta, curved=exact)


def _inputs(table: ParameterTable, theta: Tensor) -> list[_Input]:
    """List the location, the rate ``1 / scale`` and the free shapes."""
    _, loc, scale, shapes = table.components(theta.detach()[..., None], axis=1)
    rate, one = 1 / scale, torch.ones_like(loc)
    inputs = [_Input(LOC, loc, one, bend=0), _Input(SCALE, rate, -rate, bend=-1)]
    for row in table.free_shapes:
        shape, positive = shapes[row - FIRST_SHAPE], table.rows[row].positive
        inputs.append(_Input(row, shape, shape if positive else one, bend=int(positive)))
    return [own._replace(leaf=own.leaf.detach().requires_grad_()) for own in inputs]


def _scores(
    constant: Terms, z: Tensor, inputs: Sequence[_Input], slopes: Sequence[Tensor]
) -> Tensor:
    """Each observation's score ``z_nk * d log(pi_k f_k(x_n)) / d theta``, as (P, R, K, N)."""
    scores = constant.slope[..., None] * z[:, None]
    for own, slope in zip(inputs, slopes, strict=True):
        scores[:, own.row].addcmul_(slope.detach(), own.jacobian)
    return scores


def _second_moments(weighted: Tensor, scores: Tensor, z: Tensor) -> Tensor:
    """``sum over n of w_n z_nk s_nk s_nk'`` for each component's own scores, as (P, K, R, R)."""
    own = scores / z[:, None].clamp_min(_TINY)
    return weighted.transpose(1, 2) @ own.permute(0, 2, 3, 1)


def _hessian_of_q(
    constant: Terms, gradient: Tensor, inputs: Sequence[_Input], slopes: Sequence[Tensor], w: Tensor
) -> Tensor:
    """``sum over n of w_n z_nk d2 log(pi_k f_k(x_n)) / d theta2``, as (P, K, R, R)."""
    assert constant.curvature is not None
    count = gradient[:, WEIGHT]
    from_data = gradient - count[:, None] * constant.slope
    hessian = count[..., None, None] * constant.curvature
    for i, (first, slope) in enumerate(zip(inputs, slopes, strict=True)):
        rest = inputs[i:]
        for second, curve in zip(rest, grad(slope, [own.leaf for own in rest], w), strict=True):
            entry = (curve * first.jacobian * second.jacobian)[..., 0]
            hessian[..., first.row, second.row] += entry
            if second is not first:
                hessian[..., second.row, first.row] += entry
        if first.bend:
            hessian[..., first.row, first.row] += first.bend * from_data[:, first.row]
    return hessian


def add_blocks(matrix: Tensor, blocks: Tensor, sign: float = 1.0) -> None:
    """Add each component's block (P, K, R, R) to its entries of ``matrix`` (P, D, D)."""
    p, k, r, _ = blocks.shape
    matrix.view(p, r, k, r, k).diagonal(0, 2, 4).add_(blocks.permute(0, 2, 3, 1), alpha=sign)


def observation_sums(
    family: Family,
    table: ParameterTable,
    theta: Tensor,
    constant: Terms,
    x: Tensor,
    w: Tensor,
    width: Tensor | None,
    exact: bool,
) -> Derivatives:
    """Sum the log-likelihood's derivatives over weighted points, each (P, N).

    Unless it is to be ``exact``, the excess is left at its expectation of zero.
    """
    (p, r, k), n = theta.shape, x.shape[-1]
    x, w, width = x[:, None], w[:, None], None if width is None else width[:, None]
    inputs, components = _inputs(table, theta), table.components(theta[..., None], axis=1)
    # With a copy of each parameter for each observation, one backward pass gives all the scores.
    copies = {own.row: own.leaf.expand(p, k, n) for own in inputs}
    shapes = [copies.get(row, t) for row, t in enumerate(components.shapes, FIRST_SHAPE)]
    data = data_term(family, x, copies[LOC], copies[SCALE], shapes, width)
    z, log_density = e_step(data.detach() + constant.value[..., None])
    slopes = grad(data, list(copies.values()), z, again=exact)

    scores = _scores(constant, z, inputs, slopes)
    weighted = scores * w[:, None]
    gradient = weighted.sum(-1)
    outer = weighted.view(p, r * k, n) @ scores.view(p, r * k, n).mT
    excess = torch.zeros_like(outer)
    if exact:
        blocks = _second_moments(weighted, scores, z)
        blocks += _hessian_of_q(constant, gradient, inputs, slopes, w.expand_as(z))
        # Near a cusp the expectation of this entry, zero, stands in for it.
        blocks[..., LOC, LOC] *= ~has_cusp(family, components, _ROUGH_CURVATURE)[..., 0]
        add_blocks(excess, blocks, sign=-1.0)
    return Derivatives((w[:, 0] * log_density).sum(-1), gradient.flatten(1), outer, excess)


def penalised(
    d: Derivatives, family: Family, table: ParameterTable, theta: Tensor, penalties: Penalties
) -> Derivatives:
    """Take the components' penalties from a log-likelihood, whose matrices are changed in place."""
    if not penalties.shape and not penalties.weight:
        return d
    cost = _data_free(
        lambda leaf: penalties.of_components(family, table.components(leaf)),
        table,
        theta,
        curved=True,
    )
    assert cost.curvature is not None
    add_blocks(d.outer, cost.curvature)
    if penalties.weight:
        # The penalty curves a vanishing weight, whose scores are too small to do so.
        weights = slice(theta.shape[-1])
        d.outer.diagonal(0, 1, 2)[:, weights] += penalties.weight
        d.excess.diagonal(0, 1, 2)[:, weights] -= penalties.weight
    return d._replace(
        value=d.value - cost.value.sum(-1), gradient=d.gradient - cost.slope.flatten(1)
    )


def on_the_simplex(d: Derivatives, theta: Tensor, free: Tensor | None) -> Derivatives:
    """Account, in place, for the fixed sum of the weights; ``free`` (P, K) if some are fixed.

    The Lagrange term ``multiplier * sum(weights)`` is subtracted. Where all weights are free, that
    is enough: scaling them all alike is then a direction of its own, with its maximum at a sum of
    one. Otherwise that direction has to be projected out.
    """
    weights = slice(theta.shape[-1])
    share, counts = theta[:, WEIGHT].exp(), d.gradient[:, weights]
    if free is not None:
        share, counts = share * free, counts * free
        share = share / share.sum(-1, keepdim=True).clamp_min(_TINY)
    expected = counts.sum(-1, keepdim=True) * share
    d.gradient[:, weights] -= expected
    d.excess.diagonal(0, 1, 2)[:, weights] += expected
    if free is None:
        return d
    projection = torch.diag_embed(torch.ones_like(d.gradient))
    projection[:, weights, weights] -= free[..., None] * share[:, None]
    d = d.through(projection)
    d.outer[:, weights, weights] += expected[..., None] * share[:, None]
    return d


def of_function(function: Callable[[Tensor], Tensor], point: Tensor) -> Derivatives:
    """Differentiate any smooth function from (P, D) to (P,), such as a prior.

    The size of its curvature goes into `outer`, so that steps allow for it between exact Hessians.
    """
    leaf = point.detach().requires_grad_()
    value = function(leaf)
    (slope,) = grad(value, [leaf], again=True)
    curvature = -torch.stack([grad(column, [leaf])[0] for column in slope.unbind(1)], 1)
    outer = torch.diag_embed(curvature.diagonal(0, 1, 2).abs())
    return Derivatives(value.detach(), slope.detach(), outer, curvature - outer)
