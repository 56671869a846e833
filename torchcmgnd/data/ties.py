"""Repeated values: spread them over their tick, and discount those that no tick explains."""

from typing import NamedTuple

import numpy as np
import pandas as pd

MODES = ("auto", "spread", "none")
_SHARE = 0.025  # of the sample on one value, above which ties distort a fit
_COUNT = 10
_WINDOW = 30  # moves on either side in which the local tick is sought
_GOLDEN = (5**0.5 - 1) / 2


class Ties(NamedTuple):
    """What was done about one series' repeated values.

    Attributes
    ----------
    treatment : {"none", "spread"}
    value : float
        The most frequent value; NaN if none is repeated.
    n_tied : int
        Observations equal to it.
    n_spread : int
        Observations that were moved within their tick.
    n_discounted : float
        Weight taken from the tied observations, as stale.
    """

    treatment: str = "none"
    value: float = float("nan")
    n_tied: int = 0
    n_spread: int = 0
    n_discounted: float = 0.0

    def __str__(self) -> str:
        if self.treatment == "none":
            return f"{self.n_tied} at {self.value:g}, left as they are" if self.n_tied else "none"
        return (
            f"{self.n_tied} at {self.value:g}, of which {self.n_discounted:.0f} discounted as "
            f"stale; {self.n_spread} observations spread over their tick"
        )


def _grid_step(values: np.ndarray) -> float | None:
    """The step of the grid that sorted distinct values were rounded to, if there is one."""
    gaps = np.diff(values)
    step = np.quantile(gaps, 0.25, method="lower")
    multiples = gaps / step
    return float(step) if np.mean(np.abs(multiples - multiples.round()) < 0.01) > 0.9 else None


def _local_ticks(offset: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """The smallest move near each day: the tick changes with the price."""
    moves = pd.Series(np.abs(offset[~tied]))
    smallest = moves.rolling(2 * _WINDOW + 1, center=True, min_periods=1).min().to_numpy()
    ticks = smallest[np.minimum(np.cumsum(~tied), len(smallest) - 1)]
    # Where nothing is tied, as in data that is not in time order, the smallest move is no tick.
    return np.minimum(ticks, ticks[tied].max())


def _within_cell(x: np.ndarray) -> np.ndarray:
    """Offsets in (-1/2, 1/2), evenly spaced among equal values and scrambled over time."""
    scrambled = (np.arange(len(x)) + 1) * _GOLDEN % 1
    groups = pd.Series(scrambled).groupby(x)
    size = groups.transform("size").to_numpy()
    return np.where(size > 1, (groups.rank().to_numpy() - 0.5) / size, scrambled) - 0.5


def treat(x: np.ndarray, w: np.ndarray, mode: str) -> tuple[np.ndarray, np.ndarray, Ties]:
    """Return observations and weights to fit, in the given order, and a report.

    Whole-number weights count as repeats, and an observation may then come back several times.
    """
    plain = (w == 1).all()
    repeats = w if plain or (w == w.round()).all() else np.ones(len(w))
    if plain:
        values, counts = np.unique(x, return_counts=True)
    else:
        values, group = np.unique(x, return_inverse=True)
        counts = np.bincount(group, repeats)
    top = counts.argmax()
    if counts[top] < 2:
        return x, w, Ties()
    report = Ties("none", float(values[top]), int(counts[top]))
    distorts = counts[top] >= max(_COUNT, _SHARE * counts.sum())
    if mode == "none" or len(values) < 3 or (mode == "auto" and not distorts):
        return x, w, report
    step = _grid_step(values)
    if mode == "auto" and step is None and counts[top] < 5 * np.median(counts):
        return x, w, report

    n_spread = int(counts.sum())
    copies = np.minimum(repeats, max(64, 2_000_000 // len(x))).astype(int)
    x, w = np.repeat(x, copies), np.repeat(w / copies, copies)
    offset = x - values[top]
    # Adjusted prices turn some unchanged days into rounding noise.
    tied = np.abs(offset) <= 1e-4 * np.quantile(np.abs(offset[offset != 0]), 0.5, method="lower")
    ticks = np.full(len(x), step) if step else _local_ticks(offset, tied)

    cells = np.abs(offset) / ticks - 1e-6
    explained = w[~tied & (cells <= 1.5)].sum() / 2
    total = w[tied].sum()
    if step:
        # A coarse cell at the peak rightly holds more than its neighbours do.
        next_out = max(w[(cells > 1.5) & (cells <= 2.5)].sum() / 2, w.min())
        explained *= np.clip(explained / next_out, 1, 16) ** 0.5
        if total < 1.25 * explained + 3 * np.sqrt(explained * w.mean()):
            explained = total
    kept = min(1.0, explained / total)
    # Equal moves differ in their last bits, by amounts that depend on the data's units.
    rounded = np.round(offset / ticks.max() * np.pi, 4)
    spread = x + ticks * _within_cell(np.where(tied, 0.0, rounded))
    report = report._replace(
        treatment="spread", n_spread=n_spread, n_discounted=float((1 - kept) * total)
    )
    return spread, np.where(tied, kept * w, w), report
