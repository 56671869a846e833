"""Runs the recursion forward on simulated days. N paths take the place of days on the last axis."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..distributions.quantile_table import LEAST_PROBABILITY, QuantileTable
from ..distributions.tensors import as_tensor
from ..model.families import mixture
from ..model.parameters import LOC, SCALE
from ..torch_modes import to_numpy
from .filtered import parameters_at, standard_mixture
from .market import Market, SimulatedMarket
from .recursion import STATE_BOUND, Coefficients, Estimates, News, Recursion

_TILE = 2**17  # series times paths that are simulated together, to stay in a CPU's cache


class Origin(NamedTuple):
    """Where S series stand before the first of D simulated days, and what is known of those."""

    recursion: Recursion
    estimates: Estimates
    state: Tensor  # (S, P)
    earlier: Tensor  # (S, L) the last observations, the latest first; NaN before the first
    covariates: Tensor  # (S, C, D - 1) less their means; the market's row is not read
    regressors: Tensor  # (S, G, D)
    market: int | None  # its position among the covariates

    def take(self, rows: Tensor | slice) -> "Origin":
        """Keep some series. The copies are usable outside inference mode."""
        by_series = "state", "earlier", "covariates", "regressors"
        return self._replace(
            estimates=Estimates(*(t.detach()[rows].clone() for t in self.estimates)),
            **{name: getattr(self, name)[rows].clone() for name in by_series},
        )

    @property
    def sound_rows(self) -> Tensor:
        return self.state.isfinite().all(1).nonzero()[:, 0]

    @property
    def n_days(self) -> int:
        return self.regressors.shape[-1]


class Draw(NamedTuple):
    """One simulated day, before lags and regressors move it."""

    x: Tensor  # (S, N)
    news: News | None = None  # where it is known without scoring x
    shock: Tensor | None = None  # (S, N) of the market, unless that follows from the day itself


class Simulated(NamedTuple):
    x: Tensor  # (D, S, N)
    reached_bound: Tensor  # (S,)


Drawer = Callable[[int, Coefficients, Tensor], Draw]


def run_forward(
    origin: Origin, n_paths: int, draw: Drawer, market: SimulatedMarket | None = None
) -> Simulated:
    """Simulate day by day: ``draw(day, coefficients, state)`` gives each day's observations."""
    recursion, c = origin.recursion, origin.recursion.coefficients(origin.estimates)
    state, lagged = (t[..., None].expand(-1, -1, n_paths) for t in (origin.state, origin.earlier))
    draws, farthest = state.new_empty(origin.n_days, len(state), n_paths), state.abs().amax((1, 2))
    for day in range(origin.n_days):
        x, news, shock = draw(day, c, state)
        draws[day] = x
        if recursion.lags or recursion.regressors:
            has_lag = lagged.isfinite().to(x.dtype)
            regressors = origin.regressors[..., day, None]
            draws[day] += recursion.shift(c, lagged.nan_to_num(0.0), has_lag, regressors)
            lagged = torch.cat([draws[day, :, None], lagged], 1)[:, :-1]
        if day == origin.n_days - 1:
            break
        if news is None:
            news = News(*(t.detach() for t in recursion.news(c, state, x, differentiable=False)))
        covariates = list(origin.covariates[..., day, None].unbind(1))
        shock = shock if market is None else market.shock(draws[day])
        if origin.market is not None and shock is not None:
            covariates[origin.market] = shock
        state = recursion.advance(c, state, news, 1.0, covariates)
        farthest = farthest.maximum(state.abs().amax((1, 2)))
    return Simulated(draws, farthest >= STATE_BOUND)


def sampled(recursion: Recursion, generator: torch.Generator) -> Drawer:
    """Draw from each day's mixture."""

    def draw(day: int, c: Coefficients, state: Tensor) -> Draw:
        return Draw(
            mixture(recursion.family, parameters_at(recursion, c, state)).sample((), generator).T
        )

    return draw


class Quantiles:
    """Each day's quantile function; from one table a series where the mixture keeps its shape."""

    def __init__(self, origin: Origin) -> None:
        self.recursion, levels = origin.recursion, origin.estimates.parameters
        self.least = max(LEAST_PROBABILITY, torch.finfo(levels.dtype).eps)
        self.loc, self.scale = levels[:, LOC, :1], levels[:, SCALE, :1]
        if self.recursion.keeps_its_shape:
            self.standard = QuantileTable(standard_mixture(self.recursion, levels))

    def stretched(self, z: Tensor, state: Tensor) -> Tensor:
        """Move standard values to the day's location and scale."""
        return torch.addcmul(self.loc, self.scale * z, state.sum(1).exp())

    def __call__(self, c: Coefficients, state: Tensor, u: Tensor) -> Tensor:
        if self.recursion.keeps_its_shape:
            return self.stretched(self.standard(u), state)
        law = mixture(self.recursion.family, parameters_at(self.recursion, c, state))
        return law.icdf(u.clamp(self.least, 1 - self.least).T).T


class PastShocks(NamedTuple):
    """The market's shock on each series' past days, from its worst day to its best."""

    table: Tensor  # (S, T), padded at the end
    n_days: Tensor  # (S, 1)

    def take(self, rows: Tensor) -> "PastShocks":
        return PastShocks(self.table[rows], self.n_days[rows])

    def at(self, u: Tensor) -> Tensor:
        """Return the shocks of the days that rank as the probabilities ``u`` (S, N) do."""
        return self.table.gather(1, (u * self.n_days).long().minimum(self.n_days - 1))


def _scattered(origin: Origin, rows: Tensor, part: Simulated) -> Simulated:
    """Give the series without estimates NaN."""
    n_days, _, n_paths = part.x.shape
    x = part.x.new_full((n_days, len(origin.state), n_paths), torch.nan)
    reached = part.reached_bound.new_zeros(len(origin.state))
    return Simulated(
        x.index_copy_(1, rows, part.x), reached.index_copy_(0, rows, part.reached_bound)
    )


def _nothing(origin: Origin, n_paths: int) -> Simulated:
    x = origin.state.new_full((origin.n_days, len(origin.state), n_paths), torch.nan)
    return Simulated(x, torch.zeros_like(x[0, :, 0], dtype=torch.bool))


def independently(origin: Origin, n_paths: int, seed: int, past: PastShocks | None) -> Simulated:
    """Simulate each series by itself. A draw meets the shock of the past day of the same rank."""
    rows = origin.sound_rows
    if len(rows) == 0:
        return _nothing(origin, n_paths)
    own, generator = origin.take(rows), torch.Generator(rows.device).manual_seed(seed)
    if past is None:
        return _scattered(
            origin, rows, run_forward(own, n_paths, sampled(own.recursion, generator))
        )
    quantiles, shocks, like = Quantiles(own), past.take(rows), own.state

    def draw(day: int, c: Coefficients, state: Tensor) -> Draw:
        u = torch.rand(
            len(rows), n_paths, generator=generator, dtype=like.dtype, device=like.device
        )
        return Draw(quantiles(c, state, u), shock=shocks.at(u))

    return _scattered(origin, rows, run_forward(own, n_paths, draw))


def checked_uniforms(uniforms: Any, like: Tensor, axes: Sequence[str]) -> Tensor:
    """Check a user's probabilities, and put them beside ``like``."""
    u = as_tensor(uniforms, like).detach().to(like.dtype)
    if u.dim() != len(axes) or u.numel() == 0:
        raise ValueError(f"uniforms must have shape ({', '.join(axes)}), got {tuple(u.shape)}")
    if ((u < 0) | (u > 1)).any():
        raise ValueError("uniforms must lie between 0 and 1")
    return u


def jointly(
    origin: Origin, uniforms: Tensor, market: Market | None, names: Sequence[Hashable]
) -> Simulated:
    """Simulate from ``uniforms`` (D, S, N), with the market's shock from the simulated days."""
    rows = origin.sound_rows
    if len(rows) == 0:
        return _nothing(origin, uniforms.shape[-1])
    own, names = origin.take(rows), [names[row] for row in rows.tolist()]
    if uniforms.isnan().any(2).any(0)[rows].any():
        raise ValueError("uniforms must not be NaN for a series that has estimates")
    quantiles, parts = Quantiles(own), []
    for tile in uniforms.split(max(1, _TILE // len(rows)), -1):

        def draw(day: int, c: Coefficients, state: Tensor, u: Tensor = tile) -> Draw:
            return Draw(quantiles(c, state, u[day, rows]))

        simulated = None if market is None else SimulatedMarket(market, names, own.state)
        parts.append(run_forward(own, tile.shape[-1], draw, simulated))
    x, reached = zip(*parts, strict=True)
    return _scattered(origin, rows, Simulated(torch.cat(x, -1), torch.stack(reached).any(0)))


def _stratified(origin: Origin, orders: Tensor, past: PastShocks | None) -> Drawer:
    """Draw the same evenly spaced probabilities every day, in that day's order (D, N)."""
    recursion, quantiles, n = origin.recursion, Quantiles(origin), orders.shape[1]
    ranks = torch.arange(n, dtype=origin.state.dtype, device=orders.device)
    u = ((ranks + 0.5) / n).expand(len(origin.state), -1)
    shocks = None if past is None else past.at(u)
    if recursion.keeps_its_shape:  # a draw's news is then the same at any state
        z, rest = quantiles.standard(u), torch.zeros_like(origin.state)[..., None].expand(-1, -1, n)
        c = recursion.coefficients(origin.estimates)
        news = recursion.news(c, rest, quantiles.stretched(z, rest), differentiable=False)

    def draw(day: int, c: Coefficients, state: Tensor) -> Draw:
        def shuffled(t: Tensor) -> Tensor:
            return t.detach().gather(-1, orders[day].expand(t.shape))

        shock = None if shocks is None else shuffled(shocks)
        if not recursion.keeps_its_shape:
            return Draw(quantiles(c, state, shuffled(u)), shock=shock)
        own = news._replace(response=shuffled(news.response), asymmetry=shuffled(news.asymmetry))
        return Draw(quantiles.stretched(shuffled(z), state), own, shock)

    return draw


class Horizons(NamedTuple):
    """The risk of the sums over 1 to D days, each (S, D)."""

    volatility: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray


def _by_tile(
    origin: Origin, n_paths: int, seed: int, past: PastShocks | None
) -> Iterator[tuple[Tensor, Simulated]]:
    """Simulate a few series at a time, so that none's figures depend on the others."""
    recursion, rows = origin.recursion, origin.sound_rows
    if not recursion.keeps_its_shape and past is None:
        for own in rows.split(1)[: len(rows)]:
            draw = sampled(recursion, torch.Generator(rows.device).manual_seed(seed))
            yield own, run_forward(origin.take(own), n_paths, draw)
        return
    rng = np.random.default_rng(seed)
    permutations = np.array([rng.permutation(n_paths) for _ in range(origin.n_days)])
    orders = torch.from_numpy(permutations).to(rows.device)
    for own in rows.split(max(1, _TILE // n_paths))[: len(rows)]:
        part = origin.take(own)
        yield own, run_forward(part, n_paths, _stratified(part, orders, past and past.take(own)))


def horizons(
    origin: Origin, alpha: float, n_paths: int, seed: int, past: PastShocks | None
) -> tuple[Horizons, Tensor]:
    """Simulate the risk of each series' sums; also return whose state reached its bound."""
    found = Horizons(*np.full((len(Horizons._fields), len(origin.state), origin.n_days), np.nan))
    reached = torch.zeros_like(origin.state[:, 0], dtype=torch.bool)
    n_tail = round(alpha * n_paths)
    for own, part in _by_tile(origin, n_paths, seed, past):
        totals, rows = to_numpy(part.x.cumsum_(0)).swapaxes(0, 1), own.tolist()
        found.volatility[rows] = totals.std(-1)
        totals.partition(n_tail - 1)
        found.value_at_risk[rows] = -totals[..., n_tail - 1]
        found.expected_shortfall[rows] = -totals[..., :n_tail].mean(-1)
        reached[own] = part.reached_bound
    return found, reached
