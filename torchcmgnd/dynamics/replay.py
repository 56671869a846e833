"""Moves a fit forward through past days that are drawn whole, for a portfolio's risk."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..distributions.quantile_table import QuantileTable
from ..model.families import mixture
from ..results.portfolio import Replay
from ..torch_modes import to_numpy
from .dates import positions
from .filtered import forecasts, parameters_at, run_filter, warn_about_bound
from .fitted import Fitted
from .outlook import origin_of
from .recursion import Coefficients
from .simulation import Draw, Quantiles, run_forward

_TO_THE_USER = 6  # frames from here, through the portfolio's functions, to the user's call


def transforms(fit: Fitted, rows: np.ndarray) -> list[np.ndarray]:
    """Filter only these series, and return their probability transforms, each (days,)."""
    part = fit.take(rows.tolist())
    run = run_filter(part.recursion, part.estimates, part.at_rest, part.past())
    filtered = forecasts(part.recursion, run, part.record.samples, False, _TO_THE_USER)
    return list(to_numpy(filtered._probabilities).T)


def _market_shocks(fit: Fitted, row: int, days: pd.Index) -> np.ndarray:
    """The market's shock on past days. Without dates, only a series' own row of shocks has it."""
    inputs, position = fit.structure.inputs, fit.structure.market_position
    if inputs.market is None or position is None:
        return np.zeros(len(days))
    shocks = inputs.market.shocks
    if shocks.empty:
        shocks = pd.Series(inputs.covariates[row][position], fit.record.samples[row].labels)
    return np.append(shocks.fillna(0.0), 0.0)[positions(shocks.index, days, "the market")]


def replayed(fit: Fitted, rows: np.ndarray, replay: Replay) -> Tensor:
    """Return these series' returns summed over each path's days, as (rows, P).

    A drawn day brings the shock that the whole market had on it, so no other series is needed.
    """
    record, scenarios = fit.record, replay.scenarios
    origin = origin_of(fit, len(replay.orders), replay.covariates, replay.regressors)
    origin, recursion = origin.take(record.tensor(rows, torch.int64)), fit.recursion
    uniforms = record.tensor(scenarios.uniforms(replay.columns))
    shocks = record.tensor(scenarios.by_path(_market_shocks(fit, rows[0], scenarios.days)))
    orders, quantiles = record.tensor(replay.orders, torch.int64), Quantiles(origin)

    def draw(day: int, c: Coefficients, state: Tensor) -> Draw:
        u, shock = uniforms[:, orders[day]], shocks[None, orders[day]]
        if day > 0 or recursion.keeps_its_shape:
            return Draw(quantiles(c, state, u), shock=shock)
        first = mixture(recursion.family, parameters_at(recursion, c, state[..., :1])[0])
        return Draw(QuantileTable(first)(u), shock=shock)  # all paths are still at one state

    draws, reached = run_forward(origin, scenarios.n_paths, draw)
    warn_about_bound([record.samples[r].name for r in rows], reached, "simulation", _TO_THE_USER)
    return draws.sum(0)
