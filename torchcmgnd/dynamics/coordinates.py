"""The coordinates in which a dynamic model is estimated, and the way to and from its estimates.

``theta`` (S, N) lists every field of `Estimates` on an unconstrained scale, for standardised data:
the static model's theta, atanh for a persistence, and the rest as they are. It is a linear map of
a point of D free coordinates, which lies in a box.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.parameters import LOC, SCALE, WEIGHT
from .paths import FAST, SLOW, free_groups
from .recursion import Estimates, Recursion

POOLS = ("dynamics", "all")

MAX_ATANH_BETA = 5.0  # |beta| up to about 0.9999
# The longest step in a coordinate: for a location in standard deviations, and for a path's
# response about the size of a typical one. A log or an atanh may move by one.
_LOC_REACH, _RESPONSE_REACH = 0.5, 0.05


class Units(NamedTuple):
    """How each series and its inputs were standardised."""

    centre: np.ndarray  # (S,)
    spread: np.ndarray  # (S,)
    covariates: np.ndarray  # (S, C)
    regressors: np.ndarray  # (S, G)

    def take(self, rows: Any) -> "Units":
        return Units(*(a[rows] for a in self))


class _Coordinate(NamedTuple):
    moves: dict[int, float]  # by how much it moves each place in theta
    pooled: bool
    reach: float = 1.0
    lower: float = -math.inf
    upper: float = math.inf


def _moving(*places: Any) -> dict[int, float]:
    return dict.fromkeys(map(int, places), 1.0)


class Coordinates:
    """The free coordinates of one model. ``pool`` says which of them series have in common."""

    def __init__(self, recursion: Recursion, pool: str | None = None) -> None:
        self.recursion, self.pool, self.table = recursion, pool, recursion.model.table
        p, n_covariates = len(recursion.paths), len(recursion.covariates)
        self.shapes = Estimates(
            parameters=(len(self.table), recursion.model.n_components),
            alpha=(p,),
            beta=(p,),
            leverage=(p,),
            gamma=(p, n_covariates),
            phi=(recursion.lags,),
            delta=(len(recursion.regressors),),
        )
        self.size = sum(map(math.prod, self.shapes))
        self.places = self.unflatten(np.arange(self.size)[None]).take(0)
        free = [*self._levels(), *self._dynamics(), *self._location_terms()]
        self.matrix = np.zeros((self.size, len(free)))
        for column, coordinate in enumerate(free):
            self.matrix[list(coordinate.moves), column] = list(coordinate.moves.values())
        self.pooled = np.array([coordinate.pooled for coordinate in free])
        self.limits = np.array([(one.lower, one.upper, one.reach) for one in free]).T

    def __len__(self) -> int:
        return len(self.pooled)

    def _levels(self) -> Iterator[_Coordinate]:
        lower, upper = self.table.bounds(torch.float32)
        for row, places in enumerate(self.places.parameters):
            groups = [places[list(group)] for group in free_groups(self.recursion.model, row)]
            pooled = self.pool == "all" and row != LOC
            if row == WEIGHT:  # odds against the first free group
                for group in groups[1:]:
                    yield _Coordinate(_moving(*group), pooled, 1.0, lower[row], -lower[row])
            elif row == SCALE and pooled and groups:  # a series' own level, and common ratios
                yield _Coordinate(
                    _moving(*np.concatenate(groups)), False, 1.0, lower[row], upper[row]
                )
                for group in groups[1:]:
                    yield _Coordinate(_moving(*group), True, 1.0, lower[row], -lower[row])
            else:
                reach = _LOC_REACH if row == LOC else 1.0
                for group in groups:
                    yield _Coordinate(_moving(*group), pooled, reach, lower[row], upper[row])

    def _dynamics(self) -> Iterator[_Coordinate]:
        pooled = self.pool is not None
        for p, path in enumerate(self.recursion.paths):
            alpha, leverage = self.places.alpha[p], self.places.leverage[p]
            if path.timescale == SLOW and path.leverage:
                # Neither a large fall nor a large rise may narrow a path that hardly forgets.
                for sign in (1.0, -1.0):
                    moves = {alpha: 0.5, leverage: 0.5 * sign}
                    yield _Coordinate(moves, pooled, _RESPONSE_REACH, lower=0.0)
            else:
                yield _Coordinate(_moving(alpha), pooled, _RESPONSE_REACH, lower=0.0)
                if path.leverage:
                    yield _Coordinate(_moving(leverage), pooled, _RESPONSE_REACH)
            least = 0.0 if path.timescale else -MAX_ATANH_BETA
            yield _Coordinate(_moving(self.places.beta[p]), pooled, 1.0, least, MAX_ATANH_BETA)
            if path.takes_covariates:
                for place in self.places.gamma[p]:
                    yield _Coordinate(_moving(place), pooled, _RESPONSE_REACH)

    def _location_terms(self) -> Iterator[_Coordinate]:
        for place in (*self.places.phi, *self.places.delta):
            yield _Coordinate(_moving(place), False, _LOC_REACH)

    @cached_property
    def estimated(self) -> Estimates:
        """Mark the numbers that some coordinate moves, without the series' axis."""
        return self.unflatten(np.array([self.matrix.any(1)])).take(0)

    def flatten(self, estimates: Estimates) -> Any:
        """Join the fields as (S, N)."""
        n = len(estimates.alpha)
        parts = [t.reshape(n, math.prod(s)) for t, s in zip(estimates, self.shapes, strict=True)]
        return torch.cat(parts, 1) if isinstance(parts[0], Tensor) else np.concatenate(parts, 1)

    def unflatten(self, flat: Any) -> Estimates:
        """Invert `flatten`."""
        fields, first = [], 0
        for shape in self.shapes:
            fields.append(flat[:, first : first + math.prod(shape)].reshape(len(flat), *shape))
            first += math.prod(shape)
        return Estimates(*fields)

    def base(self, units: Units) -> np.ndarray:
        """Return theta (S, N) at the point zero, which holds the fixed values."""
        theta = np.zeros((len(units.centre), self.size))
        fixed = self.table.standardize(
            self.recursion.model.values[None], units.centre, units.spread
        )
        theta[:, self.places.parameters] = np.nan_to_num(fixed)
        return theta

    def estimates(self, theta: Tensor) -> Estimates:
        """Map theta to the estimates for standardised data.

        Free weights share what the fixed ones leave. A fast path's persistence is a share of the
        slow one's, which keeps the two in order.
        """
        fields = self.unflatten(theta)
        weight, loc, scale, shapes = self.table.components(fields.parameters)
        fixed = self.recursion.model.fixed[WEIGHT]
        free = weight * weight.new_tensor([value is None for value in fixed])
        if None in fixed:
            left = 1 - sum(value for value in fixed if value is not None)
            weight = (weight - free) + left * free / free.sum(1, keepdim=True)
        betas = list(fields.beta.tanh().unbind(1))
        for p, path in enumerate(self.recursion.paths):
            if path.timescale == FAST:
                betas[p] = betas[p] * betas[p - 1]
        parameters = torch.stack([weight, loc, scale, *shapes], 1)
        return fields._replace(parameters=parameters, beta=torch.stack(betas, 1))

    def point(self, estimates: Estimates, units: Units) -> np.ndarray:
        """Return the point (S, D) nearest to estimates in the data's units."""
        levels = self.table.standardize(estimates.parameters, units.centre, units.spread)
        if groups := free_groups(self.recursion.model, WEIGHT):
            levels[:, WEIGHT] -= levels[:, WEIGHT, groups[0][0], None]
        share = estimates.beta.copy()
        for p, path in enumerate(self.recursion.paths):
            if path.timescale == FAST:
                share[:, p] /= np.maximum(estimates.beta[:, p - 1], np.finfo(float).eps)
        most = math.tanh(MAX_ATANH_BETA)
        theta = estimates._replace(
            parameters=levels,
            beta=np.arctanh(share.clip(-most, most)),
            gamma=estimates.gamma * units.covariates[:, None],
            delta=estimates.delta * units.regressors / units.spread[:, None],
        )
        inverse = np.linalg.solve(self.matrix.T @ self.matrix, self.matrix.T)
        lower, upper, _ = self.limits
        return ((self.flatten(theta) - self.base(units)) @ inverse.T).clip(lower, upper)

    def in_units(self, estimates: Estimates, units: Units) -> Estimates:
        """Map estimates for standardised data to the data's units."""
        levels = estimates.parameters.copy()
        levels[:, LOC] = levels[:, LOC] * units.spread[:, None] + units.centre[:, None]
        levels[:, SCALE] *= units.spread[:, None]
        return estimates._replace(
            parameters=levels,
            gamma=estimates.gamma / units.covariates[:, None],
            delta=estimates.delta * units.spread[:, None] / units.regressors,
        )

    def restore(self, point: np.ndarray, units: Units) -> Estimates:
        """Invert `point`."""
        theta = torch.from_numpy(self.base(units) + point @ self.matrix.T)
        found = self.in_units(Estimates(*(t.numpy() for t in self.estimates(theta))), units)
        return found._replace(parameters=self.recursion.model.imposed(found.parameters))
