"""Runs a process forward on simulated days. N paths take the place of days on the last axis."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...data.market import Market, SimulatedMarket
from ...distributions.quantile_table import LEAST_PROBABILITY, QuantileTable
from ...distributions.reweighted_table import ReweightedTable
from ...distributions.tensors import as_tensor
from ...model.families import mixture
from ...model.parameters import LOC, SCALE, WEIGHT
from .process import Process

TILE = 2**17  # series times paths that are simulated together, to stay in a CPU's cache


class Origin(NamedTuple):
    """Where S series stand before the first of D simulated days, and what is known of those."""

    process: Process
    state: Tensor  # (S, P)
    earlier: Tensor  # (S, L) the last observations, the latest first; NaN before the first
    covariates: Tensor  # (S, C, D - 1) less their means; the market's row is not read
    regressors: Tensor  # (S, G, D)
    market: int | None  # its position among the covariates

    @classmethod
    def at_rest(
        cls, process: Process, covariates: Any, regressors: Any, market: int | None = None
    ) -> "Origin":
        """Stand before the first day, with the coming days' terms as arrays."""
        like = process.levels.detach()
        earlier = like.new_full((len(like), process.lags), torch.nan)
        terms = like.new_tensor(covariates), like.new_tensor(regressors)
        return cls(process, process.at_rest().detach(), earlier, *terms, market)

    def take(self, rows: Tensor | slice) -> "Origin":
        """Keep some series. The copies are usable outside inference mode."""
        by_series = "state", "earlier", "covariates", "regressors"
        copies = {name: getattr(self, name)[rows].clone() for name in by_series}
        return self._replace(process=self.process.take(rows), **copies)

    @property
    def fitted_rows(self) -> Tensor:
        return self.process.has_estimates.nonzero()[:, 0]

    @property
    def n_days(self) -> int:
        return self.regressors.shape[-1]


class Draw(NamedTuple):
    """One simulated day, before lags and regressors move it."""

    x: Tensor  # (S, N)
    news: Tensor | None = None  # where it is known without looking at x
    shock: Tensor | None = None  # (S, N) of the market, unless that follows from the day itself


class Simulated(NamedTuple):
    x: Tensor  # (D, S, N)
    diverged: Tensor  # (S,)


Drawer = Callable[[int, Tensor], Draw]


def simulate(
    origin: Origin, n_paths: int, draw: Drawer, market: SimulatedMarket | None = None
) -> Simulated:
    """Simulate day by day: ``draw(day, state)`` gives each day's observations."""
    process = origin.process
    state, lagged = (t[..., None].expand(-1, -1, n_paths) for t in (origin.state, origin.earlier))
    draws, diverged = state.new_empty(origin.n_days, len(state), n_paths), process.diverged(state)
    for day in range(origin.n_days):
        x, news, shock = draw(day, state)
        draws[day] = x
        if process.shifts:
            has_lag = lagged.isfinite().to(x.dtype)
            regressors = origin.regressors[..., day, None]
            draws[day] += process.shift(lagged.nan_to_num(0.0), has_lag, regressors)
            lagged = torch.cat([draws[day, :, None], lagged], 1)[:, :-1]
        if day == origin.n_days - 1:
            break
        covariates = list(origin.covariates[..., day, None].unbind(1))
        shock = shock if market is None else market.shock(draws[day])
        if origin.market is not None and shock is not None:
            covariates[origin.market] = shock
        state = process.advance(state, process.news(state, x) if news is None else news, covariates)
        diverged |= process.diverged(state)
    return Simulated(draws, diverged)


def sampled(process: Process, generator: torch.Generator) -> Drawer:
    """Draw from each day's mixture."""
    return lambda day, state: Draw(
        mixture(process.family, process.mixtures(state)).sample((), generator).T
    )


class Quantiles:
    """Each day's quantile function; from one table a series where the process allows."""

    def __init__(self, process: Process) -> None:
        self.process, levels = process, process.levels
        self.least = max(LEAST_PROBABILITY, torch.finfo(levels.dtype).eps)
        self.loc, self.scale = levels[:, LOC, :1], levels[:, SCALE, :1]
        if process.keeps_its_shape:
            self.standard = QuantileTable(process.standard())
        elif process.keeps_its_components:
            self.components = ReweightedTable(mixture(process.family, levels))

    def stretched(self, z: Tensor, state: Tensor) -> Tensor:
        """Move standard values to the day's location and scale."""
        return torch.addcmul(self.loc, self.scale * z, state.sum(1).exp())

    def __call__(self, state: Tensor, u: Tensor) -> Tensor:
        if self.process.keeps_its_shape:
            return self.stretched(self.standard(u), state)
        mixtures = self.process.mixtures(state)
        if self.process.keeps_its_components:
            return self.components.reweighted(mixtures[:, :, WEIGHT].movedim(0, -1), u)
        law = mixture(self.process.family, mixtures)
        return law.icdf(u.clamp(self.least, 1 - self.least).T).T


def shuffled(process: Process, u: Tensor, orders: Tensor, shocks: Tensor | None) -> Drawer:
    """Draw the same probabilities (S, N) and their shocks every day, in that day's order (D, N)."""
    quantiles = Quantiles(process)
    if process.keeps_its_shape:  # a draw's news is then the same at any state
        z, rest = quantiles.standard(u), process.at_rest()[..., None].expand(-1, -1, u.shape[1])
        news = process.news(rest, quantiles.stretched(z, rest)) if len(orders) > 1 else rest

    def draw(day: int, state: Tensor) -> Draw:
        def in_order(t: Tensor) -> Tensor:
            return t.gather(-1, orders[day].expand(t.shape))

        shock = None if shocks is None else in_order(shocks)
        if process.keeps_its_shape:
            return Draw(quantiles.stretched(in_order(z), state), in_order(news), shock)
        if day > 0:
            return Draw(quantiles(state, in_order(u)), shock=shock)
        first = mixture(process.family, process.mixtures(state[..., :1])[0])
        return Draw(QuantileTable(first)(in_order(u)), shock=shock)  # all paths are at one state

    return draw


class PastShocks(NamedTuple):
    """The market's shock on each series' past days, from its worst day to its best."""

    table: Tensor  # (S, T), padded at the end
    n_days: Tensor  # (S, 1)

    def take(self, rows: Tensor) -> "PastShocks":
        return PastShocks(self.table[rows], self.n_days[rows])

    def at(self, u: Tensor) -> Tensor:
        """Return the shocks of the days that rank as the probabilities ``u`` (S, N) do."""
        return self.table.gather(1, (u * self.n_days).long().minimum(self.n_days - 1))


def _of_fitted_series(
    origin: Origin, n_paths: int, run: Callable[[Origin, Tensor], Simulated]
) -> Simulated:
    """``run(their origin, their rows)`` for the series with estimates; the others get NaN."""
    rows = origin.fitted_rows
    x = origin.state.new_full((origin.n_days, len(origin.state), n_paths), torch.nan)
    diverged = torch.zeros_like(x[0, :, 0], dtype=torch.bool)
    if len(rows):
        part = run(origin.take(rows), rows)
        x.index_copy_(1, rows, part.x), diverged.index_copy_(0, rows, part.diverged)
    return Simulated(x, diverged)


def independently(
    origin: Origin, n_paths: int, seed: int, past: PastShocks | None = None
) -> Simulated:
    """Simulate each series by itself. A draw meets the shock of the past day of the same rank."""

    def run(own: Origin, rows: Tensor) -> Simulated:
        generator = torch.Generator(rows.device).manual_seed(seed)
        if past is None:
            return simulate(own, n_paths, sampled(own.process, generator))
        quantiles, shocks, dtype = Quantiles(own.process), past.take(rows), own.state.dtype

        def draw(day: int, state: Tensor) -> Draw:
            u = torch.rand(len(rows), n_paths, generator=generator, dtype=dtype, device=rows.device)
            return Draw(quantiles(state, u), shock=shocks.at(u))

        return simulate(own, n_paths, draw)

    return _of_fitted_series(origin, n_paths, run)


def checked_uniforms(uniforms: Any, like: Tensor, axes: Sequence[str]) -> Tensor:
    """Check a user's probabilities, and put them beside ``like``."""
    u = as_tensor(uniforms, like).detach().to(like.dtype)
    if u.dim() != len(axes) or u.numel() == 0:
        raise ValueError(f"uniforms must have shape ({', '.join(axes)}), got {tuple(u.shape)}")
    if ((u < 0) | (u > 1)).any():
        raise ValueError("uniforms must lie between 0 and 1")
    return u


def jointly(
    origin: Origin, uniforms: Tensor, market: Market | None = None, names: Sequence[Hashable] = ()
) -> Simulated:
    """Simulate from ``uniforms`` (D, S, N), with the market's shock from the simulated days."""

    def run(own: Origin, rows: Tensor) -> Simulated:
        if uniforms.isnan().any(2).any(0)[rows].any():
            raise ValueError("uniforms must not be NaN for a series that has estimates")
        quantiles, parts = Quantiles(own.process), []
        members = [names[row] for row in rows.tolist()] if market else []
        for tile in uniforms.split(max(1, TILE // len(rows)), -1):

            def draw(day: int, state: Tensor, u: Tensor = tile) -> Draw:
                return Draw(quantiles(state, u[day, rows]))

            shocks = None if market is None else SimulatedMarket(market, members, own.state)
            parts.append(simulate(own, tile.shape[-1], draw, shocks))
        x, diverged = zip(*parts, strict=True)
        return Simulated(torch.cat(x, -1), torch.stack(diverged).any(0))

    return _of_fitted_series(origin, uniforms.shape[-1], run)
