"""The steps to which data were rounded: one grid for all, or a price's tick day by day."""

import math

import numpy as np
import pandas as pd

_FLOAT_NOISE = 1e-11  # of the largest value: smaller gaps come from arithmetic, not from the data
_OFF_GRID, _ON_GRID_SHARE = 0.01, 0.9  # a grid has this share of gaps within 0.01 of whole steps
_WINDOW = 30  # moves on either side in which the local tick is sought
ONE_TICK = 1.5  # moves up to this many ticks are nearer to one tick than to two
_TINY = 0.4  # of a tick; below a half, which one tick is of two
_TINY_SHARE_ON_A_TICK = 0.05  # dividends and splits make a few moves that are no whole tick


def grid_step(values: np.ndarray) -> float | None:
    """Return the step of the grid that sorted distinct values were rounded to, if there is one."""
    gaps = np.diff(values)
    gaps = gaps[gaps > _FLOAT_NOISE * np.abs(values).max()]
    if len(gaps) < 2:
        return None
    step = np.quantile(gaps, 0.25, method="lower")
    multiples = gaps / step
    whole = np.abs(multiples - multiples.round()) < _OFF_GRID
    return float(step) if whole.mean() > _ON_GRID_SHARE else None


def local_ticks(change: np.ndarray, unchanged: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the smallest move near each day, and the evidence that it is a tick.

    The tick of a return changes with the price, so it is sought nearby. Prices without a tick have
    a smallest move too, but then small moves are uniform: of those below 1.5 times the smallest of
    their neighbours, a share 0.4 / 1.5 lies below 0.4 times it. On a tick hardly any does. The
    evidence is the log-likelihood ratio of these two shares, positive for a tick.
    """
    # A run of equal moves counts once, so that repeats and whole-number weights agree.
    fresh = ~unchanged & (np.diff(change, prepend=np.nan) != 0)
    moves = np.abs(change[fresh])
    padded = pd.Series(np.pad(moves, _WINDOW, constant_values=np.nan))
    trailing = padded.rolling(_WINDOW, min_periods=1).min()
    others = np.fmin(trailing.shift(1), trailing.shift(-_WINDOW)).to_numpy()[_WINDOW:-_WINDOW]

    n_small, n_tiny = (moves <= ONE_TICK * others).sum(), (moves < _TINY * others).sum()
    with_tick, without = _TINY_SHARE_ON_A_TICK, _TINY / ONE_TICK
    evidence = n_tiny * math.log(with_tick / without)
    evidence += (n_small - n_tiny) * math.log((1 - with_tick) / (1 - without))

    ticks = np.fmin(moves, others)[np.minimum(np.cumsum(fresh), len(moves) - 1)]
    # Far from any unchanged day, as in sorted data, the smallest move is no tick.
    return np.minimum(ticks, ticks[unchanged].max()), float(evidence)
