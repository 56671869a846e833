"""The penalised log-likelihood that each problem maximises, evaluated tile by tile."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..fusion import LONGEST_SUM, fusable, fusing
from ..model import derivatives
from ..model.derivatives import Derivatives, ObservationSums
from ..model.family import Family
from ..model.parameters import LOC, SCALE, WEIGHT
from ..model.penalties import Penalties, log_prior_of_each
from ..model.q_function import e_step, exact_width, log_density, log_joint
from .collapse import MIN_CORE, CoreSums, core_sums
from .points import Points
from .problems import Problems, Trail
from .space import Space

_CPU_TILE, _ACCELERATOR_TILE = 2**18, 2**23
_NARROWEST_TILE = 64  # observations: a few vector registers
_LEAST_LOG_JOINT = -1e30  # so that a responsibility of zero times it is zero


def tile_size(device: torch.device) -> int:
    """Observations times components in one pass: cache-sized on a CPU, large on an accelerator."""
    return _CPU_TILE if device.type == "cpu" else _ACCELERATOR_TILE


class Units(NamedTuple):
    """How each series was standardised, each (series,). Only a prior needs to know."""

    centre: Tensor
    spread: Tensor


class Assessment(NamedTuple):
    """What one pass without derivatives tells about each problem."""

    value: Tensor  # (P,) the objective; -inf if not a number
    log_likelihood: Tensor  # (P,)
    entropy: Tensor  # (P,) of the responsibilities
    core: Tensor  # (P,) effective number of distinct observations in the thinnest core

    @property
    def collapsed(self) -> Tensor:
        return self.core < MIN_CORE

    def take(self, index: Tensor) -> "Assessment":
        return Assessment(*(t[index] for t in self))


class _PassSums(NamedTuple):
    log_likelihood: Tensor  # (P,)
    q: Tensor  # (P,)
    core: CoreSums

    def plus(self, other: "_PassSums") -> "_PassSums":
        likelihood, q = self.log_likelihood + other.log_likelihood, self.q + other.q
        return _PassSums(likelihood, q, self.core.plus(other.core))


@fusable(theta="P", parameters="P", points="PN")
def _pass_sums(family: Family, theta: Tensor, parameters: Tensor, points: Points) -> _PassSums:
    """Sum what an `Assessment` needs over a row of points for each problem."""
    joint = log_joint(family, parameters, points.x, points.width)
    z, density = e_step(joint)
    counts, copies = points.w[:, None] * z, None
    if points.width is not None and points.distinct is not None:
        # A component narrower than a summary's point can't be resting on all that is in it.
        resolved = parameters[:, SCALE, :, None] > points.width[:, None]
        copies = torch.where(resolved, points.distinct[:, None], 1.0)
    log_height = joint - (theta[:, WEIGHT] - theta[:, SCALE])[..., None]
    q = (counts * joint.clamp_min(_LEAST_LOG_JOINT)).sum(-1).sum(-1)
    return _PassSums((points.w * density).sum(-1), q, core_sums(counts, log_height, copies))


@fusable(trials="PC", points="PN")
def _log_likelihoods(family: Family, trials: Tensor, points: Points) -> Tensor:
    """Evaluate parameters (P, C, R, K) on a row of points for each problem, as (P, C)."""
    width = None if points.width is None else points.width[:, None]
    return (points.w[:, None] * log_density(family, trials, points.x[:, None], width)).sum(-1)


def _piece(points: Points, rows: Tensor, columns: slice) -> Points:
    """Take a tile. Observations pose as a summary if that saves compiling a second kernel."""
    piece = points.take(rows, columns)
    if fusing() and piece.width is None:
        return piece._replace(width=exact_width(piece.x))
    return piece


def _joined(runs: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(runs)) if len(runs) > 1 else runs[0]


def _or_worst(value: Tensor) -> Tensor:
    return value.nan_to_num(-math.inf, -math.inf, -math.inf)


class Objective:
    """One family's models, to be fitted to standardised series.

    Each method evaluates problems on rows of some points: by default on the row of their series.
    """

    def __init__(
        self,
        family: Family,
        space: Space,
        penalties: Penalties,
        units: Units | None = None,
        trail: Trail | None = None,
    ) -> None:
        self.family, self.space, self.table = family, space, space.table
        self.penalties, self.units, self.trail = penalties, units, trail

    def on(self, space: Space) -> "Objective":
        """Return the same objective for other models."""
        return Objective(self.family, space, self.penalties, self.units, self.trail)

    def recorded(self, problems: Problems) -> Problems:
        """Add the problems' points to the trail, if one is kept."""
        if self.trail is None:
            return problems
        return problems._replace(node=self.trail.extend(problems.node, problems.theta))

    def tiles(
        self, points: Points, rows: Tensor, copies: int = 1
    ) -> Iterator[tuple[slice, Iterator[Points]]]:
        """Yield runs of problems, each with its points in one or more pieces."""
        budget, length = tile_size(rows.device) // (self.space.k * copies), points.x.shape[1]
        columns = min(length, max(budget, _NARROWEST_TILE))
        if fusing():
            columns = min(columns, LONGEST_SUM)
        height = max(1, budget // columns)
        height = math.ceil(len(rows) / max(1, round(len(rows) / height)))
        for top in range(0, len(rows), height):
            run, starts = slice(top, top + height), range(0, length, columns)
            yield (
                run,
                map(partial(_piece, points, rows[run]), (slice(s, s + columns) for s in starts)),
            )

    def log_prior(self, parameters: Tensor, series: Tensor) -> Tensor:
        """Evaluate the user's prior at standardised parameters (P, ..., R, K), as (P, ...)."""
        assert self.penalties.log_prior is not None and self.units is not None
        centre, spread = (t[series].view(-1, *[1] * (parameters.dim() - 2)) for t in self.units)
        rows = list(parameters.to(centre.dtype).unbind(-2))
        rows[LOC], rows[SCALE] = centre + spread * rows[LOC], spread * rows[SCALE]
        each = torch.stack(rows, -2).flatten(0, -3)
        values = log_prior_of_each(self.penalties.log_prior, self.table, each)
        return values.view(parameters.shape[:-2]).to(parameters.dtype)

    def cost(self, theta: Tensor, series: Tensor) -> Tensor:
        """Return the log-likelihood less the objective at ``theta`` (P, ..., R, K), as (P, ...)."""
        cost = self.penalties.of_components(self.family, self.table.components(theta)).sum(-1)
        if self.penalties.log_prior is None:
            return cost
        return cost - self.log_prior(self.table.to_parameters(theta), series)

    def _prior_of_theta(self, problems: Problems) -> Callable[[Tensor], Tensor]:
        def prior(flat: Tensor) -> Tensor:
            theta = self.space.normalised(flat.view_as(problems.theta), problems.model)
            return self.log_prior(self.table.to_parameters(theta), problems.series)

        return prior

    def derivatives(
        self, problems: Problems, points: Points, rows: Tensor | None = None, *, exact: bool
    ) -> Derivatives:
        """Differentiate in all of theta. The excess means something only if it is ``exact``."""
        family, table, theta = self.family, self.table, problems.theta
        constant, cost = derivatives.data_free_terms(family, table, self.penalties, theta, exact)
        points = points._replace(distinct=None)  # not needed, so not copied into the tiles
        runs = []
        for run, pieces in self.tiles(points, problems.series if rows is None else rows):
            own = family, table, theta[run], constant.take(run)
            sums = (derivatives.observation_sums(*own, p.x, p.w, p.width) for p in pieces)
            runs.append(reduce(ObservationSums.plus, sums))
        total = ObservationSums(*map(_joined, zip(*runs, strict=True))).derivatives()
        if cost is not None:
            total = derivatives.penalised(total, cost, self.penalties)
        total = derivatives.on_the_simplex(total, theta, self.space.free_weights(problems.model))
        if self.penalties.log_prior is None:
            return total
        return total.plus(derivatives.of_function(self._prior_of_theta(problems), theta.flatten(1)))

    def values(
        self, trials: Tensor, series: Tensor, points: Points, rows: Tensor | None = None
    ) -> Tensor:
        """Evaluate C trials for each problem: ``trials`` is (P, C, R, K), and the result (P, C)."""
        parameters, rows = self.table.to_parameters(trials), series if rows is None else rows
        points = points._replace(distinct=None)
        totals = [
            reduce(torch.add, (_log_likelihoods(self.family, parameters[run], p) for p in pieces))
            for run, pieces in self.tiles(points, rows, trials.shape[1])
        ]
        return _or_worst(torch.cat(totals) - self.cost(trials, series))

    def assess(self, problems: Problems, points: Points, rows: Tensor | None = None) -> Assessment:
        """Evaluate each problem, and count the distinct observations in each component's core."""
        theta, parameters = problems.theta, self.table.to_parameters(problems.theta)
        if fusing() and points.distinct is None:  # see `_piece`
            points = points._replace(distinct=points.x.new_ones(()).expand_as(points.x))
        runs = []
        for run, pieces in self.tiles(points, problems.series if rows is None else rows):
            own = self.family, theta[run], parameters[run]
            runs.append(reduce(_PassSums.plus, (_pass_sums(*own, piece) for piece in pieces)))
        likelihood = torch.cat([sums.log_likelihood for sums in runs])
        entropy = (likelihood - torch.cat([sums.q for sums in runs])).clamp_min(0)
        core = CoreSums(*map(torch.cat, zip(*(sums.core for sums in runs), strict=True))).thinnest
        value = _or_worst(likelihood - self.cost(theta, problems.series))
        return Assessment(value, likelihood, entropy, core)
