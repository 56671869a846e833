"""Q for elliptical components, and what one pass over the data learns from it.

    Q = sum over n and k of  w_n * z_nk * (log(pi_k) + log f_k(d_nk))

Q sees the data only through the Mahalanobis distances ``d``. Autograd gives its derivatives in the
weights, radii and shapes, and ``u = -2 dQ/d(d^2)``, the weights of the fixed point for a location
and a scatter. With whitened deviations ``y``, the location moves by ``sum(u y) / sum(u)`` and the
scatter to a multiple of ``sum(u y y')``.

``reg_covar`` treats each row as blurred by noise of that variance in every variable, and takes the
mean squared distance: ``d^2 + reg_covar * trace(inverse scatter)``. The noise's covariance, once
whitened, is then part of each ``y y'``.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions.matrices import inverse, squared, times
from ...fusion import LONGEST_SUM, fusable, fusing
from ...model.autodiff import grad
from ...model.collapse import CoreSums, core_sums
from ...model.penalties import Penalties
from ...model.q_function import e_step
from ...optimize.batches import added, each, join, tile_size
from ..tails import Tails
from .distances import Deviations, Frames, Moments, Products
from .space import LOG_NU, LOG_WEIGHT, Problems, Space

# The least squared distance, which keeps logarithms and their derivatives finite at x = loc.
_LEAST_SQUARE = {torch.float64: 1e-60, torch.float32: 1e-24}
# Whitened deviations have p entries each, so a tile holds fewer observations than in one variable.
_TILE_VARIABLES = 4
_LEAST_TILE = 512  # observations; fewer would make the products of matrices inefficient
_MAX_LOG_HEIGHT = 15.0  # its fourth power must fit float32


class Data(NamedTuple):
    """Standardised data sets, padded to one length."""

    x: Tensor  # (series, p, N)
    w: Tensor  # (series, N), zero on the padding
    blur: Tensor | None = None  # (series, p, p) a factor of reg_covar times the data's identity


class Radial(NamedTuple):
    """The parameters that act on a distance, or derivatives in them; each is (P, K)."""

    log_weight: Tensor
    log_radius: Tensor
    log_nu: Tensor


class RadialSums(NamedTuple):
    """The objective, and the derivatives of Q in each component's `Radial` parameters."""

    value: Tensor  # (P,)
    slope: Radial
    radius_curvature: Tensor  # (P, K) minus the second derivative in the log-radius
    cross_curvature: Tensor  # (P, K) likewise in the log-radius and the log-shape
    nu_curvature: Tensor  # (P, K) likewise in the log-shape


class Sums(NamedTuple):
    """All that a step needs of the data."""

    radial: RadialSums
    moments: Moments


class Tally(NamedTuple):
    """Sums over the observations that need no derivatives."""

    log_likelihood: Tensor  # (P,)
    entropy: Tensor  # (P,) of the responsibilities
    core: CoreSums  # of each component
    members: CoreSums  # likewise, but however far from its centre
    sharers: CoreSums  # the members of all the components that share its scatter


class Tile(NamedTuple):
    """Some problems on some of their observations."""

    square: Tensor  # (P, K, n) squared distances, with the blur
    w: Tensor  # (P, n)
    moments: Callable[[Tensor], Moments]  # of the whitened deviations, with weights (P, K, n)


def _distance(square: Tensor) -> Tensor:
    return (square + _LEAST_SQUARE[square.dtype]).sqrt_()


def data_term(tails: Tails, distance: Tensor, radial: Radial) -> Tensor:
    """The part of ``log f_k(x_n)`` that depends on ``x``, as (P, K, N)."""
    rate, nu = (-radial.log_radius).exp(), radial.log_nu.exp()
    return tails.log_kernel(distance * rate[..., None], nu[..., None])


def constant_term(tails: Tails, radial: Radial) -> Tensor:
    """The rest of ``log(pi_k * f_k(x_n))``, as (P, K)."""
    constant = tails.log_constant(radial.log_nu.exp())
    return radial.log_weight - tails.p * radial.log_radius + constant


def cost(tails: Tails, penalties: Penalties, radial: Radial) -> Tensor:
    """What the penalties take from each problem, the prior aside, as (P,)."""
    return penalties.of_components(tails, radial.log_weight, [radial.log_nu.exp()]).sum(-1)


@fusable(radial="P", square="P.N", w="PN", total="P")
def _differentiated(
    tails: Tails, penalties: Penalties, radial: Radial, square: Tensor, w: Tensor, total: Tensor
) -> tuple[RadialSums, Tensor]:
    """Take an E-step on a tile, and differentiate Q. Also return the weights ``u`` (P, K, n)."""
    radial = each(lambda t: t.detach().requires_grad_(), radial)
    distance = _distance(square).requires_grad_()
    data, constant = data_term(tails, distance, radial), constant_term(tails, radial)
    z, density = e_step(data.detach() + constant.detach()[..., None])
    wz, value = w[:, None] * z, (w * density).sum(-1)
    q = ((wz * data).sum(-1) + wz.sum(-1) * constant).sum(-1)
    shapes = [radial.log_nu] if tails.free_nu else []
    if penalties.weight or (penalties.shape and shapes):
        own_cost = cost(tails, penalties, radial) * (w.sum(-1) / total)  # each tile bears its share
        q, value = q - own_cost, value - own_cost.detach()

    leaves = [distance, radial.log_weight, radial.log_radius, *shapes]
    in_distance, in_weight, in_radius, *in_shapes = grad(q, leaves, again=True)
    # Components don't interact in Q, so one pass gives a second derivative of them all.
    radius_curvature, *crossed = grad(-in_radius, [radial.log_radius, *shapes])
    in_nu = cross_curvature = nu_curvature = torch.zeros_like(radius_curvature)
    if shapes:
        (in_nu,), (cross_curvature,) = in_shapes, crossed
        (nu_curvature,) = grad(-in_nu, shapes)
    slope = Radial(in_weight.detach(), in_radius.detach(), in_nu.detach())
    sums = RadialSums(value, slope, radius_curvature, cross_curvature, nu_curvature)
    return sums, -in_distance.detach() / distance.detach()


class Objective:
    """The penalised log-likelihood of every problem in a space.

    Parameters
    ----------
    log_prior : callable, optional
        Gives the user's prior (P,) at each problem.
    """

    def __init__(
        self,
        space: Space,
        data: Data,
        penalties: Penalties,
        log_prior: Callable[[Problems], Tensor] | None = None,
    ) -> None:
        self.space, self.data, self.penalties, self.log_prior = space, data, penalties, log_prior
        self.tails, self.total = space.tails, data.w.sum(-1)
        self.deviations, self.products = (
            Deviations(data.x),
            Products(data.x, space.k, space.diagonal),
        )

    @property
    def regularized(self) -> bool:
        return self.data.blur is not None

    def _blur(self, problems: Problems, whitening: Tensor) -> Tensor:
        """Return the blur in each component's frame, as (P, K, p, p)."""
        if self.data.blur is None:
            return torch.zeros_like(whitening)
        return times(whitening, self.data.blur[problems.series, None])

    def radial(self, problems: Problems) -> Radial:
        theta = problems.theta
        return Radial(theta[:, LOG_WEIGHT], self.space.log_radius(problems), theta[:, LOG_NU])

    def _tiles(
        self, problems: Problems, whitening: Tensor, blur: Tensor, radial: Radial
    ) -> Iterator[tuple[slice, Iterator[Tile]]]:
        """Yield runs of problems, each with the tiles that cover its observations."""
        space, (x, w, _) = self.space, self.data
        count, length = len(problems.series), x.shape[-1]
        budget = tile_size(space.device) * _TILE_VARIABLES // max(space.p, _TILE_VARIABLES)
        widest = max(budget // space.k, _LEAST_TILE)
        width = _even_part(length, min(widest, LONGEST_SUM) if fusing() else widest)
        height = _even_part(count, max(1, budget // (space.k * width)))
        frames = Frames(whitening, problems.loc[..., None])
        way = self.products if self.products.suits(frames, radial.log_radius) else self.deviations

        def tiles(run: slice) -> Iterator[Tile]:
            # One data set is not copied for each problem, and makes one product of matrices.
            rows = problems.series[run] if len(x) > 1 else 0
            own, least = each(lambda t: t[run], frames), blur[run].square().sum((2, 3))[..., None]
            for left in range(0, length, width):
                columns = slice(left, left + width)
                square, moments = way.measure(own, (rows, columns))
                yield Tile(square.add_(least), w[rows, columns].expand(len(square), -1), moments)

        for top in range(0, count, height):
            yield slice(top, top + height), tiles(slice(top, top + height))

    def sums(self, problems: Problems, whitening: Tensor, radial: Radial) -> Sums:
        """Take an E-step, and differentiate Q there."""
        total, runs = self.total[problems.series], []
        blur = self._blur(problems, whitening)
        for run, tiles in self._tiles(problems, whitening, blur, radial):
            own = each(lambda t, run=run: t[run], radial)
            runs.append(added([self._sums(own, tile, total[run]) for tile in tiles]))
        of_radial, (pull, first, second) = join(*runs)
        return Sums(of_radial, Moments(pull, first, second + pull[..., None, None] * squared(blur)))

    def _sums(self, radial: Radial, tile: Tile, total: Tensor) -> Sums:
        of_radial, u = _differentiated(
            self.tails, self.penalties, radial, tile.square, tile.w, total
        )
        return Sums(of_radial, tile.moments(u))

    def tally(self, problems: Problems) -> Tally:
        """Evaluate each problem, and sum what tells whether it has collapsed."""
        radial, runs = self.radial(problems), []
        sharing = self.space.scatter_reads[problems.model]
        sharing = sharing @ sharing.mT
        whitening = inverse(problems.factor)
        blur = self._blur(problems, whitening)
        for run, tiles in self._tiles(problems, whitening, blur, radial):
            own = each(lambda t, run=run: t[run], radial)
            runs.append(added([self._tally(own, tile, sharing[run]) for tile in tiles]))
        return join(*runs)

    def _tally(self, radial: Radial, tile: Tile, sharing: Tensor) -> Tally:
        data = data_term(self.tails, _distance(tile.square), radial)
        z, density = e_step(data + constant_term(self.tails, radial)[..., None])
        wz = tile.w[:, None] * z
        # The core is judged by the log-density per variable, as the whole of it ranges too widely.
        log_height = (data / self.tails.p).clamp_max(_MAX_LOG_HEIGHT)
        level = torch.zeros_like(wz[..., :1])
        return Tally(
            (tile.w * density).sum(-1),
            -(wz * z.clamp_min(torch.finfo(z.dtype).tiny).log()).sum((1, 2)),
            core_sums(wz, log_height),
            core_sums(wz, level),
            core_sums(sharing @ wz, level),
        )


def _even_part(length: int, most: int) -> int:
    """The size of equal parts, of at most ``most``, that cover ``length``."""
    return math.ceil(length / math.ceil(length / most))
