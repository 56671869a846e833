"""A batch of problems, and the penalised log-likelihood that each of them maximises."""

import math
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.derivatives import Derivatives, differentiate, to_parameters
from ..model.family import Family, domain
from ..model.index_map import NU, SCALE, WEIGHT, IndexMap
from ..model.q_function import e_step, log_density, log_joint
from .points import Points

# A component whose core rests on fewer distinct observations than this has collapsed.
MIN_CORE = 3.0
# Most that an optimum is favoured, in log-likelihood, for giving every component a cluster.
CLUSTER_BONUS = 10.0


def tile_size(device: torch.device) -> int:
    """Observations times components in one pass: cache-sized on a CPU, large on an accelerator."""
    return 2**17 if device.type == "cpu" else 2**23


class Problems(NamedTuple):
    """Independent problems on one axis: series x models x starts."""

    theta: Tensor  # (P, 4, K)
    series: Tensor  # (P,)
    model: Tensor  # (P,)
    n_iter: Tensor  # (P,) steps taken so far

    def take(self, index: Tensor) -> "Problems":
        return Problems(*(t.index_select(0, index) for t in self))

    def at(self, theta: Tensor) -> "Problems":
        return self._replace(theta=theta)

    def join(self, *others: "Problems") -> "Problems":
        return Problems(*(torch.cat(parts) for parts in zip(self, *others, strict=True)))


class Assessment(NamedTuple):
    """What one pass without derivatives tells about each problem."""

    value: Tensor  # (P,) what ranks optima: the objective plus any bonus; -inf if not a number
    log_likelihood: Tensor  # (P,)
    entropy: Tensor  # (P,) of the responsibilities
    core: Tensor  # (P,) effective number of distinct observations in the thinnest core

    @property
    def collapsed(self) -> Tensor:
        return self.core < MIN_CORE


class Objective:
    """Models of one family and one number of components, to be fitted to standardised series.

    Parameters
    ----------
    fixed : Tensor of shape (series, models, 4, K)
        Fixed coordinates of theta, NaN where a parameter is estimated.
    """

    def __init__(
        self, family: Family, models: Sequence[IndexMap], fixed: Tensor, penalty: float
    ) -> None:
        self.family, self.models, self.fixed, self.penalty = family, models, fixed, penalty
        self.n_series, self.k, self.device = len(fixed), fixed.shape[-1], fixed.device
        self.source = self.tensor([m.source for m in models])
        self.free = self.tensor([m.free for m in models])
        # ties[model, i, j] says that coordinate i reads free value j.
        slots = torch.arange(4 * self.k, device=self.device)
        self.ties = (self.source[..., None] == slots) & self.free[:, None]
        shape = domain(family)
        bounds = [[-25.0, -math.inf, -25.0, math.log(shape.lower)]]
        bounds += [[math.inf, math.inf, 40.0, math.log(shape.upper)]]
        self.bounds = self.tensor(bounds, fixed.dtype)[..., None].expand(2, 4, self.k)

    def tensor(self, values: object, dtype: torch.dtype | None = None) -> Tensor:
        return torch.as_tensor(np.array(values), dtype=dtype, device=self.device)

    def group(self, problems: Problems) -> Tensor:
        """Number the pairs of series and model."""
        return problems.series * len(self.models) + problems.model

    def project(self, problems: Problems) -> Problems:
        """Make any parameters meet their model: tied groups take their weighted mean."""
        theta = problems.theta
        source = self.source[problems.model]
        flat, share = theta.flatten(1), theta[:, WEIGHT].softmax(-1).repeat(1, 4) + 1e-20
        leader = flat.gather(1, source)
        total, shift = (
            torch.zeros_like(flat).scatter_add_(1, source, t).gather(1, source)
            for t in (share, share * (flat - leader))
        )
        tied = self.bound((leader + shift / total).view_as(theta))
        fixed = self.fixed[problems.series, problems.model].to(theta.dtype)
        return problems.at(torch.where(fixed.isnan(), tied, fixed))

    def bound(self, theta: Tensor) -> Tensor:
        """Clamp to the bounds and normalise the weights."""
        theta = theta.clamp(*self.bounds.to(theta.dtype))
        theta[..., WEIGHT, :] = theta[..., WEIGHT, :].log_softmax(-1)
        return theta

    def move(self, theta: Tensor, step: Tensor) -> Tensor:
        """Take a step, leaving whatever it doesn't touch, such as a fixed value, as it is."""
        step = step.view_as(theta)
        return torch.where(step == 0, theta, self.bound(theta + step))

    def tiles(
        self, points: Points, rows: Tensor, copies: int = 1
    ) -> Iterator[tuple[slice, Iterator[Points]]]:
        budget, length = tile_size(self.device) // (self.k * copies), points.x.shape[1]
        columns = min(length, max(budget, 64))
        height = max(1, budget // columns)
        height = math.ceil(len(rows) / max(1, round(len(rows) / height)))
        for top in range(0, len(rows), height):
            run, starts = slice(top, top + height), range(0, length, columns)
            yield run, map(points.take, repeat(rows[run]), (slice(s, s + columns) for s in starts))

    def derivatives(
        self, theta: Tensor, points: Points, rows: Tensor, second_order: bool
    ) -> Derivatives:
        """Differentiate each problem's objective on its row of ``points``."""
        tiles = self.tiles(points, rows)
        return differentiate(self.family, theta, self.penalty, tiles, second_order)

    def cost(self, theta: Tensor) -> Tensor:
        return self.penalty * self.family.penalty(theta[..., NU, :].exp()).sum(-1)

    def values(self, theta: Tensor, points: Points, rows: Tensor) -> Tensor:
        """Evaluate C candidates for each problem: ``theta`` is (P, C, 4, K), the result (P, C)."""
        parameters, totals = to_parameters(theta), []
        for run, pieces in self.tiles(points, rows, theta.shape[1]):
            total = theta.new_zeros(())
            for x, w, width, _ in pieces:
                width = None if width is None else width[:, None]
                density = log_density(self.family, parameters[run], x[:, None], width)
                total = total + (w[:, None] * density).sum(-1)
            totals.append(total)
        return (torch.cat(totals) - self.cost(theta)).nan_to_num(-math.inf, -math.inf, -math.inf)

    def assess(self, theta: Tensor, points: Points, rows: Tensor) -> Assessment:
        """Evaluate each problem, and count the distinct observations in each component's core."""
        parameters, totals = to_parameters(theta), []
        for run, pieces in self.tiles(points, rows):
            sums = theta.new_zeros(())
            for x, w, width, distinct in pieces:
                joint = log_joint(self.family, parameters[run], x, width)
                z, density = e_step(joint)
                wz = w[:, None] * z
                # An observation's share of the core: responsibility times squared density.
                shift = (theta[run, WEIGHT] - theta[run, SCALE])[..., None]
                core = wz * (2 * (joint - shift)).clamp_min_(-40).exp_()
                squares = core * core
                if width is not None and distinct is not None:
                    resolved = parameters[run, SCALE, :, None] > width[:, None]
                    squares = torch.where(resolved, squares / distinct[:, None], squares)
                certainty = (wz * joint.clamp_min(-1e30)).sum((1, 2))
                columns = torch.stack([(w * density).sum(-1), certainty], -1)
                sums = sums + torch.cat(
                    [columns, core.sum(-1), squares.sum(-1), (wz * z).sum(-1)], -1
                )
            totals.append(sums)
        likelihood, certainty, first, second, owned = torch.cat(totals).split(
            [1, 1, *[self.k] * 3], -1
        )
        support = torch.where(second > 1e-30, first * first / second, 0.0).amin(-1)
        value = likelihood[:, 0] - self.cost(theta)
        if self.penalty and self.k > 2:
            # Merging two overlapping clusters frees a component to chase noise, which often gains
            # a little likelihood. Such a component owns a small share of the sample.
            evenness = self.k * owned.amin(-1) / points.w.sum(-1)[rows]
            value = value + CLUSTER_BONUS * (2 * evenness - 0.3).clamp(0, 1)
        value = value.nan_to_num(-math.inf, -math.inf, -math.inf)
        entropy = (likelihood - certainty)[:, 0].clamp_min(0)
        return Assessment(value, likelihood[:, 0], entropy, support)
