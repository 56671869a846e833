"""The dynamic log-likelihood and its derivatives, in the coordinates that are estimated.

A point has D = 4K + 3P coordinates: the static model's theta, then alpha, atanh(beta) and leverage.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.autodiff import grad
from ..model.derivatives import Derivatives
from ..model.index_map import IndexMap
from ..solver.objective import tile_size
from . import filters
from .paths import NU
from .recursion import Coefficients, Days, Recursion

_MAX_ATANH_BETA = 5.0  # |beta| up to about 0.9999


class Evaluation(NamedTuple):
    """What is known at one point for each series."""

    point: Tensor  # (S, D)
    value: Tensor  # (S,) penalised
    gradient: Tensor  # (S, D) over the free values
    outer: Tensor  # (S, D, D) outer product of the daily scores
    path: Tensor  # (S, P, T + 1)
    sensitivity: Tensor  # (S, P, D, T + 1) of the path to each coordinate

    def take(self, rows: Tensor) -> "Evaluation":
        return Evaluation(*(t[rows] for t in self))

    def derivatives(self, excess: Tensor) -> Derivatives:
        return Derivatives(self.value, self.gradient, self.outer, excess)

    def predict(self, point: Tensor) -> Tensor:
        """Extrapolate the path to another point."""
        change = (self.sensitivity * (point - self.point)[:, None, :, None]).sum(2)
        return self.path + change.nan_to_num(0.0).clamp(-1, 1)


class Likelihood:
    """One dynamic model of standardised series."""

    def __init__(self, recursion: Recursion, model: IndexMap, penalty: float, days: Days) -> None:
        self.recursion, self.penalty, self.days = recursion, penalty, days
        k, p, shape = model.n_components, len(recursion.paths), model.table.shapes[NU]
        self.k, self.sizes = k, [k] * 4 + [p] * 3
        source = np.concatenate([model.source, 4 * k + np.arange(3 * p)])
        free = np.array(
            [*model.free, *[True] * 2 * p, *(path.leverage for path in recursion.paths)]
        )
        free[0] = False  # weights are odds against the first
        self.free = days.present.new_tensor(free)
        self.reads = days.x.new_tensor((source[:, None] == np.arange(len(free))) & free)
        limits = [
            (-25, -math.inf, -25, math.log(shape.lower), 0, -_MAX_ATANH_BETA, -math.inf),
            (25, math.inf, 40, math.log(shape.upper), math.inf, _MAX_ATANH_BETA, math.inf),
            (1, 0.5, 1, 1, 0.05, 1, 0.05),  # the longest step
        ]
        self.lower, self.upper, self.reach = days.x.new_tensor(np.repeat(limits, self.sizes, 1))

    def coefficients(self, point: Tensor) -> Coefficients:
        c = Coefficients(*point[..., None].split(self.sizes, 1))
        return c._replace(beta=c.beta.tanh())

    def cost(self, point: Tensor) -> Tensor:
        nu = point.split(self.sizes, 1)[NU].exp()
        return self.penalty * self.recursion.family.penalty(nu).sum(-1)

    def _differentiate(self, point: Tensor, days: Days, path: Tensor) -> Evaluation:
        """Carry autograd's derivatives of each day through time, by one scan."""
        c, n = self.coefficients(point), days.x.shape[1]
        leaves = Coefficients(*(t.detach().expand(-1, -1, n).requires_grad_() for t in c))
        state = path[..., :-1].detach().requires_grad_()
        log_density, following = self.recursion.step(leaves, state, days)

        def slopes(output: Tensor) -> tuple[Tensor, Tensor]:
            by_state, *parts = grad(output, [state, *leaves])
            parts[-2] = parts[-2] * (1 - c.beta**2)
            return by_state, torch.cat(parts, 1)

        score, direct = slopes(log_density)
        a, b = (torch.stack(t, 1) for t in zip(*map(slopes, following.unbind(1)), strict=True))
        # The same scan takes one more Newton step on the path.
        residual = following.detach() - path[..., 1:]
        carried = pad(filters.scan(a, torch.cat([b, residual[:, :, None]], 2)), (1, 0))
        sensitivity, change = carried[:, :, :-1], carried[:, :, -1]
        value = log_density.detach().sum(-1) + (score * change[..., :-1]).sum((1, 2))
        scores = direct + (score[:, :, None] * sensitivity[..., :-1]).sum(1)
        outer = (scores / days.w.clamp_min(1e-12)[:, None]) @ scores.mT
        return Evaluation(point, value, scores.sum(-1), outer, path + change, sensitivity)

    def evaluate(
        self, point: Tensor, rows: Tensor, guess: Tensor | None = None, looping: bool = True
    ) -> Evaluation:
        """Evaluate the series ``rows``, given a guess at their paths.

        Where the parallel filter fails the loop takes over; without ``looping`` the value is NaN.
        """
        n = self.days.x.shape[1]
        if guess is None:
            guess = point.new_zeros(len(rows), len(self.recursion.paths), n + 1)
        height, parts = max(1, tile_size(point.device) // (self.k * n)), []
        for own, series, start in zip(
            *(t.split(height) for t in (point, rows, guess)), strict=True
        ):
            c, days = self.coefficients(own), self.days.take(series)
            path, bad = filters.settle(self.recursion, c, days, start, 3e-3)
            if len(bad) and looping:
                first = torch.zeros_like(path[bad, :, :1])
                path[bad] = filters.looped(self.recursion, c.take(bad), days.take(bad), first)
            parts.append(self._differentiate(own, days, path))
            if not looping:
                parts[-1].value[bad] = torch.nan
        whole = Evaluation(*(torch.cat(column) for column in zip(*parts, strict=True)))

        leaf = point.detach().requires_grad_()
        cost = self.cost(leaf)
        (slope,) = grad(cost, [leaf], again=True)
        outer = whole.outer + torch.diag_embed(grad(slope, [leaf])[0])
        return whole._replace(
            value=whole.value - cost.detach(),
            gradient=(whole.gradient - slope.detach()) @ self.reads,
            outer=self.reads.mT @ outer @ self.reads,
        )
