"""A fit's simulations and forecasts of the days after its last."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...checks import MOST_DRAWS, MOST_DRAWS_OF_A_SERIES, MOST_VALUES, tail_probability
from ...data.market import MARKET
from ...data.samples import Sample, padded
from ...data.terms import coming_days, expected_terms
from ...torch_modes import autograd_enabled, to_numpy
from . import simulation
from .process import Process
from .simulation import Origin, PastShocks, Simulated
from .timeline import Timeline

_LEAST_TAIL_PATHS = 10  # below this a simulated quantile is little more than noise


def check_draws(n_days: int, n_paths: int, n_series: int, kept: bool = False) -> None:
    """Refuse a simulation that is too large, before it allocates. ``kept`` is all in memory."""
    of_one, most = n_days * n_paths, MOST_VALUES if kept else MOST_DRAWS
    if of_one > MOST_DRAWS_OF_A_SERIES or of_one * int(n_series) > most:
        raise ValueError(
            f"n_days x n_paths may be at most {MOST_DRAWS_OF_A_SERIES:,}, and times the number of "
            f"series {most:,}; got {n_days:,} x {n_paths:,} x {n_series:,}"
        )


class Coming(NamedTuple):
    """How many days to simulate, and their terms as the user gave them."""

    n_days: int
    covariates: Any
    regressors: Any

    def terms(
        self, process: Process, samples: Sequence[Sample], has_market: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return covariates (S, C, D - 1) and regressors (S, G, D). The last day's move nothing."""
        names = [sample.name for sample in samples]
        covariates = np.zeros((len(samples), len(process.covariates), 0))
        if self.n_days > 1 or self.covariates is not None:
            wanted = process.covariates
            terms = expected_terms("covariates", self.covariates, names, wanted, has_market)
            covariates = coming_days("covariates", terms, samples, self.n_days - 1)
        terms = expected_terms("regressors", self.regressors, names, process.regressors)
        return covariates, coming_days("regressors", terms, samples, self.n_days)


def origin_of(fit: Timeline, coming: Coming) -> Origin:
    """Gather the fit's state and the coming days' terms."""
    record, market = fit.record, fit.record.inputs.market_position
    covariates, regressors = coming.terms(fit.process, record.samples, market is not None)
    return Origin(
        fit.process,
        fit.state,
        earlier=record.tensor(fit.earlier()[:, ::-1]),
        covariates=record.tensor(covariates - fit.covariate_means[..., None]),
        regressors=record.tensor(regressors),
        market=market,
    )


def _past_shocks(fit: Timeline, n_days: int) -> PastShocks | None:
    """Order each series' market shocks by the probability transforms of its own days."""
    inputs, rows = fit.record.inputs, []
    if inputs.market is None or n_days == 1:  # the last day's shock moves nothing
        return None
    for shocks, u in zip(inputs.covariates[MARKET], to_numpy(fit.run.probabilities.T), strict=True):
        days = np.flatnonzero(np.isfinite(u))
        rows.append(shocks[days[u[days].argsort()]] if len(days) else np.zeros(1))
    counts = fit.record.tensor([[len(row)] for row in rows]).long()
    return PastShocks(fit.record.tensor(padded(rows, 0.0)), counts)


@autograd_enabled()
def simulate(fit: Timeline, coming: Coming, n_paths: int, seed: int) -> Tensor:
    """Draw each series by itself, as (days, series, paths)."""
    check_draws(coming.n_days, n_paths, len(fit.names), kept=True)
    origin, past = origin_of(fit, coming), _past_shocks(fit, coming.n_days)
    draws, diverged = simulation.independently(origin, n_paths, seed, past)
    fit.process.warn_if_diverged(fit.names, diverged, "simulation")
    return draws


@autograd_enabled()
def simulate_from(fit: Timeline, uniforms: Any, covariates: Any, regressors: Any) -> Tensor:
    """See `Mixed.simulate_from`."""
    market, names = fit.record.inputs.market, fit.names
    u = simulation.checked_uniforms(uniforms, fit.state, ("days", "paths", "series"))
    if u.shape[-1] != len(names):
        raise ValueError(f"uniforms has {u.shape[-1]} series, but the fit has {len(names)}")
    if len(u) > 1 and market is not None and not set(market.names) <= set(names):
        raise ValueError("the market is built from the whole panel: use the panel's fit")
    origin = origin_of(fit, Coming(len(u), covariates, regressors))
    draws, diverged = simulation.jointly(origin, u.mT, market, names)
    fit.process.warn_if_diverged(names, diverged, "simulation")
    return draws.mT.contiguous()


def _by_tile(
    origin: Origin, n_paths: int, seed: int, past: PastShocks | None
) -> Iterator[tuple[Tensor, Simulated]]:
    """Simulate a few series at a time, so that none's figures depend on the others."""
    rows = origin.fitted_rows
    if not origin.process.keeps_its_shape and past is None:
        for own in rows.split(1)[: len(rows)]:
            yield own, simulation.independently(origin.take(own), n_paths, seed)
        return
    rng = np.random.default_rng(seed)
    permutations = np.array([rng.permutation(n_paths) for _ in range(origin.n_days)])
    orders = torch.from_numpy(permutations).to(rows.device)
    evenly = (torch.arange(n_paths, dtype=origin.state.dtype, device=rows.device) + 0.5) / n_paths
    together = min(simulation.TILE, MOST_DRAWS_OF_A_SERIES // origin.n_days) // n_paths
    for own in rows.split(max(1, together))[: len(rows)]:
        part, u = origin.take(own), evenly.expand(len(own), -1)
        shocks = None if past is None else past.take(own).at(u)
        draw = simulation.shuffled(part.process, u, orders, shocks)
        yield own, simulation.simulate(part, n_paths, draw)


@autograd_enabled()
def forecast(fit: Timeline, coming: Coming, alpha: float, n_paths: int, seed: int) -> pd.DataFrame:
    """See `Mixed.forecast`."""
    alpha, names = tail_probability(alpha), fit.names
    if alpha * n_paths < _LEAST_TAIL_PATHS:
        raise ValueError("alpha must lie between 0 and 1, with alpha * n_paths at least 10")
    check_draws(coming.n_days, n_paths, len(names))
    origin, past = origin_of(fit, coming), _past_shocks(fit, coming.n_days)
    volatility, var, shortfall = np.full((3, len(names), coming.n_days), np.nan)
    diverged, n_tail = fit.record.tensor([False] * len(names), torch.bool), round(alpha * n_paths)
    for own, part in _by_tile(origin, n_paths, seed, past):
        totals, rows = to_numpy(part.x.cumsum_(0)).swapaxes(0, 1), own.tolist()
        volatility[rows] = totals.std(-1)
        totals.partition(n_tail - 1)
        var[rows], shortfall[rows] = -totals[..., n_tail - 1], -totals[..., :n_tail].mean(-1)
        diverged[own] = part.diverged
    fit.process.warn_if_diverged(names, diverged, "simulation")
    return pd.DataFrame(
        {
            "series": [name for name in names for _ in range(coming.n_days)],
            "horizon": np.tile(np.arange(1, coming.n_days + 1), len(names)),
            "volatility": volatility.ravel(),
            "value_at_risk": var.ravel(),
            "expected_shortfall": shortfall.ravel(),
        }
    )
