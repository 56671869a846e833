"""Simulates several series together, by replaying their past days."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...data.jumps import ordinary_move
from ...data.market import MARKET
from ...data.matching import positions
from ...data.samples import Sample
from ...torch_modes import autograd_enabled, to_numpy
from ...warning import warn
from .horizons import Coming, check_draws, origin_of
from .risk_table import Choice
from .scenarios import Moving, Scenarios, coloured, whitened
from .scores import Scores
from .simulation import shuffled, simulate
from .timeline import Timeline
from .transforms import past_transforms

_TILE = 2**22  # series times days times paths that are simulated together
_SMALLEST_IN_PERCENT = 0.1  # an ordinary move below it leaves simple and log-returns alike


class Past(NamedTuple):
    """All that the dependence between the held series is made from."""

    choices: Sequence[Choice]
    held: np.ndarray  # a mask over all series
    transforms: pd.DataFrame  # (days, held series)

    @classmethod
    def of(cls, choices: Sequence[Choice], held: np.ndarray) -> "Past":
        return cls(choices, held, past_transforms(choices, held))

    @property
    def moving(self) -> Moving | None:
        return Moving.of(self.choices[0].fit.record)

    def scores(self) -> Scores:
        record, n_fitted = self.choices[0].fit.record, len(self.transforms)
        if self.moving:
            rows = np.flatnonzero(self.held)
            last_fitted = {record.samples[row].labels[record.n_fitted[row] - 1] for row in rows}
            n_fitted = self.transforms.index.get_indexer_for(list(last_fitted)).max() + 1
        return Scores.of(self.transforms, n_fitted)

    def scenarios(self, n_days: int, n_paths: int, rng: np.random.Generator) -> Scenarios:
        """Rank the past days, after moving them to the coming days' correlation if that moves."""
        scores, moving = self.scores(), self.moving
        values = scores.drawn(rng) if scores.has_gaps or moving else scores.transforms
        if moving:
            _, q = scores.expected(scores.values, moving.day_weights(scores, n_days))
            values = coloured(whitened(values), q)
        return Scenarios.of(scores.days, values, n_paths)


def tiles(rows: np.ndarray, n_paths: int) -> Iterator[np.ndarray]:
    """Cut series into groups that are simulated together."""
    size = max(1, _TILE // n_paths)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _market_shocks(fit: Timeline, row: int, scenarios: Scenarios) -> Tensor | None:
    """The market's shock on each path's day. Without dates, only a series' own row has it."""
    inputs = fit.record.inputs
    if inputs.market is None:
        return None
    shocks = inputs.market.shocks
    if shocks.empty:
        shocks = pd.Series(inputs.covariates[MARKET][row], fit.record.samples[row].labels)
    places = positions(shocks.index, scenarios.days, "the market")
    return fit.record.tensor(scenarios.by_path(np.append(shocks.fillna(0.0), 0.0)[places])[None])


def simple_returns(log_returns: np.ndarray) -> np.ndarray:
    """From log-returns in percent to the change in value, in percent."""
    return 100 * np.expm1(log_returns / 100)


def check_percent(samples: Sequence[Sample]) -> None:
    """Warn if returns that `simple_returns` is to convert look like fractions."""
    if all(ordinary_move(sample.values.ravel()) < _SMALLEST_IN_PERCENT for sample in samples):
        warn(
            "simple=True needs log-returns in percent, as log_returns gives them, but these are "
            "as small as fractions; if they are, multiply them by 100 and fit again"
        )


class Paths(NamedTuple):
    """What to simulate."""

    coming: Coming
    n_paths: int
    seed: int
    simple: bool = False


class Replay(NamedTuple):
    """The paths of the held series."""

    past: Past
    paths: Paths
    scenarios: Scenarios
    orders: np.ndarray  # (D, P): which of the scenarios' paths each path takes on each day

    @classmethod
    def of(cls, past: Past, paths: Paths) -> "Replay":
        n_days, rng = paths.coming.n_days, np.random.default_rng(paths.seed)
        check_draws(n_days, max(paths.n_paths, len(past.transforms)), past.held.sum())
        if paths.simple:
            check_percent(past.choices[0].fit.record.samples)
        scenarios = past.scenarios(n_days, paths.n_paths, rng)
        orders = np.stack([rng.permutation(scenarios.n_paths) for _ in range(n_days)])
        return cls(past, paths, scenarios, orders)

    def by_tile(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield some of the held series at a time, with their returns over each path's days.

        A drawn day brings the shock that the whole market had on it, so no other series is needed.
        """
        held, scenarios = self.past.held, self.scenarios
        column = held.cumsum() - 1
        for fit, _, own in (choice.among(held) for choice in self.past.choices):
            for rows in tiles(own, self.orders.size):
                with autograd_enabled():
                    tensor = fit.record.tensor
                    origin = origin_of(fit, self.paths.coming).take(tensor(rows, torch.int64))
                    u = tensor(scenarios.uniforms(column[rows]))
                    shocks = _market_shocks(fit, rows[0], scenarios)
                    draw = shuffled(origin.process, u, tensor(self.orders, torch.int64), shocks)
                    draws, diverged = simulate(origin, scenarios.n_paths, draw)
                names = [fit.record.samples[row].name for row in rows]
                fit.process.warn_if_diverged(names, diverged, "simulation")
                sums = to_numpy(draws.sum(0))
                yield rows, simple_returns(sums) if self.paths.simple else sums

    def returns(self) -> np.ndarray:
        """Return every held series' return on each path, as (held series, P)."""
        held, n_paths = self.past.held, self.scenarios.n_paths
        check_draws(1, n_paths, held.sum(), kept=True)
        column, returns = held.cumsum() - 1, np.empty((held.sum(), n_paths))
        for rows, own in self.by_tile():
            returns[column[rows]] = own
        return returns
