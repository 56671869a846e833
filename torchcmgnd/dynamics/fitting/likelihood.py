"""The dynamic objective and its derivatives, in the coordinates that are estimated.

Autograd differentiates each day by itself, in that day's state and its own copy of the
coefficients. One scan then carries those derivatives through time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...data.days import Days, Observed, as_days
from ...fitting.objective import Objective
from ...fusion import fusable
from ...model.autodiff import grad, jacobian_of
from ...model.coordinates import Units
from ...model.derivatives import Derivatives
from ...model.parameters import LEVELS, LOC, NEARLY_A_CUSP, has_cusp, unstack
from ...model.penalties import Penalties
from ..model import filters
from ..model.recursion import Coefficients, Recursion
from .coordinates import ScoreCoordinates

# The last move of a path during the search. It leaves an error of about its square, which the scan
# for the derivatives then squares again.
_SEARCH_TOLERANCE = 2e-2


@dataclass(frozen=True)
class Job:
    """What is fitted, how and where."""

    coordinates: ScoreCoordinates
    penalties: Penalties
    tol: float
    max_iter: int
    device: torch.device
    dtype: torch.dtype

    @property
    def recursion(self) -> Recursion:
        return self.coordinates.recursion

    def footprint(self, length: int) -> float:
        """Bytes that one series needs: its days, and three copies of its paths' sensitivities."""
        recursion = self.recursion
        terms = len(recursion.covariates) + 2 * recursion.lags + len(recursion.regressors)
        rows = 4 * (4 + terms) + 3 * len(recursion.paths) * (len(self.coordinates) + 2)
        return self.dtype.itemsize * length * rows


class Slopes(NamedTuple):
    """Each day's derivatives, in its state and in the N rows of the coefficients."""

    log_density: Tensor  # (S, T)
    following: Tensor  # (S, P, T) the next day's state
    density_by_state: Tensor  # (S, P, T)
    density_by_coefficient: Tensor  # (S, N, T)
    state_by_state: Tensor  # (S, P, P, T)
    state_by_coefficient: Tensor  # (S, P, N, T)


class Carried(NamedTuple):
    """Derivatives in the D coordinates, with all that passes through the path."""

    log_likelihood: Tensor  # (S,)
    scores: Tensor  # (S, D, T) of each day's log-density
    path: Tensor  # (S, P, T + 1)
    sensitivity: Tensor  # (S, P, D, T) of the next day's state


class Evaluation(NamedTuple):
    """What is known at one point for each series."""

    derivatives: Derivatives
    path: Tensor  # (S, P, T + 1)
    sensitivity: Tensor  # (S, P, D, T) of the next day's state


def daily_slopes(recursion: Recursion, c: Coefficients, state: Tensor, days: Days) -> Slopes:
    """Differentiate all days at once. With a copy of each coefficient a day, no pass mixes them."""
    copies = Coefficients(*(t.detach().expand(-1, -1, state.shape[-1]).requires_grad_() for t in c))
    state = state.detach().requires_grad_()
    log_density, following = recursion.step(copies, state, days)

    def slopes(output: Tensor) -> tuple[Tensor, list[Tensor]]:
        by_state, *by_coefficient = grad(output, [state, *copies])
        return by_state, by_coefficient

    density_by_state, density_by_coefficient = slopes(log_density)
    by_state, by_coefficient = zip(*map(slopes, following.unbind(1)), strict=True)
    of_all_paths = torch.cat([t for of_path in by_coefficient for t in of_path], 1)
    return Slopes(
        log_density.detach(),
        following.detach(),
        density_by_state,
        torch.cat(density_by_coefficient, 1),
        torch.stack(by_state, 1),
        of_all_paths.unflatten(1, (len(by_state), -1)),
    )


_fused = fusable(c="S", state="S.T", days="S*T")
_FUSABLE_LINEARISED, _FUSABLE_SLOPES = _fused(filters.linearised), _fused(daily_slopes)


def lagrangian_slopes(
    recursion: Recursion, c: Coefficients, state: Tensor, days: Days, multipliers: Tensor
) -> tuple[Tensor, Tensor]:
    """Differentiate ``sum(w * log_density + multipliers * following)``.

    The slopes are in the coefficients (S, N, 1) and in the states (S, P, T).
    """
    c = Coefficients(*(t.detach().requires_grad_() for t in c))
    state = state.detach().requires_grad_()
    log_density, following = recursion.step(c, state, days)
    total = (days.w * log_density).sum() + (multipliers * following).sum()
    by_state, *by_coefficient = grad(total, [state, *c])
    return torch.cat(by_coefficient, 1), by_state


def carry(slopes: Slopes, jacobian: Tensor, path: Tensor, w: Tensor) -> Carried:
    """Apply the chain rule through time, given the coefficients' ``jacobian`` (S, N, D).

    The same scan takes one more Newton step on the path, and the likelihood follows that step.
    """
    wide, chain = jacobian.dtype, jacobian.mT.to(path.dtype)
    both = pad(chain, (0, 0, 0, 1))[:, None] @ slopes.state_by_coefficient
    both[:, :, -1] = slopes.following - path[..., 1:]
    filters.scan(slopes.state_by_state, both)
    sensitivity, change = both[:, :, :-1], both[:, :, -1]
    scores, log_density = chain @ slopes.density_by_coefficient, slopes.log_density.clone()
    for p, score in enumerate(slopes.density_by_state[..., 1:].unbind(1)):
        scores[..., 1:].addcmul_(score[:, None], sensitivity[:, p, :, :-1])
        log_density[:, 1:].addcmul_(score, change[:, p, :-1])
    total = (w * log_density).sum(-1, dtype=wide)
    return Carried(total, scores, path + pad(change, (1, 0)), sensitivity)


class Likelihood(Objective):
    """One dynamic model of standardised series.

    Points and sums have the job's precision. Each day's arithmetic is done in ``working``.
    """

    def __init__(
        self, job: Job, series: Sequence[Observed], units: Units, working: torch.dtype
    ) -> None:
        like = torch.zeros(0, dtype=job.dtype, device=job.device)
        super().__init__(job.recursion.family, job.coordinates, job.penalties, units, like)
        self.job, self.recursion = job, job.recursion
        self.days = as_days(series, job.recursion.lags, like.to(working))
        fuse = working == torch.float32  # passes in float64 are too few to repay compiling them
        self.linearise = partial(_FUSABLE_LINEARISED if fuse else filters.linearised, job.recursion)
        self.differentiate = partial(_FUSABLE_SLOPES if fuse else daily_slopes, job.recursion)
        self.lagrangian = partial(lagrangian_slopes, self.recursion)

    def zero_path(self, n_series: int) -> Tensor:
        return self.days.x.new_zeros(n_series, len(self.recursion.paths), self.days.x.shape[1] + 1)

    def _wide_coefficients(self, point: Tensor, rows: Tensor) -> Coefficients:
        return self.recursion.coefficients(self.values(point, rows))

    def coefficients(self, point: Tensor, rows: Tensor) -> Coefficients:
        return Coefficients(
            *(t.to(self.days.x.dtype) for t in self._wide_coefficients(point, rows))
        )

    def _joined(self, point: Tensor, rows: Tensor) -> Tensor:
        return torch.cat(self._wide_coefficients(point, rows), 1)[..., 0]

    def jacobian(self, point: Tensor, rows: Tensor, c: Coefficients) -> Tensor:
        """The slopes of the coefficients' N rows in the coordinates, as (S, N, D)."""
        return jacobian_of(self._joined, point, rows, sum(t.shape[1] for t in c))

    def at_cusps(self, point: Tensor, rows: Tensor) -> Tensor:
        """Mark, as (S, D), the coordinates that move the location of a component with a cusp."""
        places = self.coordinates.places
        levels = unstack(self.values(point, rows)[LEVELS])
        sharp = has_cusp(self.recursion.family, levels, NEARLY_A_CUSP).to(point.dtype)
        of_terms = self.matrix[[*places["phi"].tolist(), *places["delta"].tolist()]].sum(0)
        return sharp @ (self.matrix[places[LEVELS][LOC].tolist()] + of_terms) > 0

    def settled(
        self, c: Coefficients, days: Days, guess: Tensor, tol: float, looping: bool
    ) -> tuple[Tensor, Tensor]:
        """Filter from a guess; also return the rows for which that failed, unless ``looping``."""
        path, failed = filters.settle(self.linearise, c, days, guess, tol)
        if looping and len(failed):
            first = torch.zeros_like(path[failed, :, :1])
            path[failed] = filters.looped(self.recursion, c.take(failed), days.take(failed), first)
            return path, failed[:0]
        return path, failed

    def evaluate(self, point: Tensor, rows: Tensor, guess: Tensor, looping: bool) -> Evaluation:
        """Evaluate the series ``rows``, given a guess at their paths.

        Where the parallel filter fails the loop takes over; without ``looping`` the value is NaN.
        """
        wide, days = self._wide_coefficients(point, rows), self.days.take(rows)
        c = Coefficients(*(t.to(days.x.dtype) for t in wide))
        # Rounding the density's constant would add the same error on every day.
        rounding = (torch.cat(wide, 1) - torch.cat(c, 1)).to(days.x.dtype)
        jacobian, parts = self.jacobian(point, rows, c), []
        for tile in filters.tiles(self.recursion, days):
            own, own_days = c.take(tile), days.take(tile)
            path, failed = self.settled(own, own_days, guess[tile], _SEARCH_TOLERANCE, looping)
            slopes = self.differentiate(own, path[..., :-1], own_days)
            carried = carry(slopes, jacobian[tile], path, own_days.w)
            lost = own_days.w[:, None] @ slopes.density_by_coefficient.mT @ rounding[tile]
            value = (carried.log_likelihood + lost[:, 0, 0]).index_fill(0, failed, torch.nan)
            weighted = carried.scores * own_days.w[:, None]
            sums = weighted.sum(-1), weighted @ carried.scores.mT
            parts.append(
                (value, *(t.to(point.dtype) for t in sums), carried.path, carried.sensitivity)
            )
        value, gradient, outer, path, sensitivity = map(torch.cat, zip(*parts, strict=True))
        plain = Derivatives(value, gradient, outer, torch.zeros_like(outer))
        return Evaluation(self.penalised(plain, point, rows), path, sensitivity)
