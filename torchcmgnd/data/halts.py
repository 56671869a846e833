"""The one rule for halts: a run of exact zeros that is too long for chance is days without trading.

A run is judged by the series' earlier days alone. Once it is long enough, all of it is a halt.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .samples import Sample

CHANCE = 1e-3  # below which unchanged prices are no coincidence
_SHORTEST, _LONGEST = 3, 20  # the zeros that make a halt: of a liquid stock, and of the thinnest
_PRIOR_MOVES = 20  # until its own days say otherwise, a series pauses once in so many moves


class Halt(NamedTuple):
    """Positions among a series' days."""

    first: int
    known: int  # the day whose zero makes the run a halt
    last: int

    def moved(self, by: int) -> "Halt":
        return Halt(*(day + by for day in self))

    def since(self, day: int) -> slice:
        """The halt's days from ``day`` on, without any before position zero."""
        return slice(max(day, 0), max(self.last + 1, 0))


def observations(sample: Sample) -> np.ndarray:
    """The values, with NaN also on days of no weight."""
    if sample.weights is None:
        return sample.values
    return np.where(sample.present, sample.values, np.nan)


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of zeros starts, and its length."""
    edges = np.flatnonzero(np.diff(values == 0, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


def _chance(n_runs: np.ndarray | int, n_moves: np.ndarray | int) -> np.ndarray:
    """Counting runs, not zeros, keeps one long halt from passing for thin trading."""
    return np.asarray((n_runs + 1) / (n_moves + _PRIOR_MOVES))


def chance_of_zero(x: np.ndarray) -> float:
    """Estimate how often a series' price stays unchanged while it trades."""
    values = x[~np.isnan(x)]
    return float(_chance(len(_runs(values)[0]), int(np.count_nonzero(values))))


def halts_in(x: np.ndarray) -> list[Halt]:
    """Find the halts of a series that is NaN on missing days, which don't end a run."""
    if np.count_nonzero(x == 0) < _SHORTEST:
        return []
    days = np.flatnonzero(~np.isnan(x))
    starts, lengths = _runs(x[days])
    moves_before = starts - (lengths.cumsum() - lengths)
    chance = _chance(np.arange(len(starts)), moves_before)
    needed = np.ceil(np.log(CHANCE) / np.log(chance)).clip(_SHORTEST, _LONGEST).astype(int)
    long = lengths >= needed
    places = np.stack([starts, starts + needed - 1, starts + lengths - 1], 1)[long]
    return [Halt(*three) for three in days[places].tolist()]


def in_halts(x: np.ndarray, halts: Iterable[Halt] | None = None) -> np.ndarray:
    """Mark the zeros that belong to halts: by default, to those found in ``x`` itself."""
    inside = np.zeros(len(x), dtype=bool)
    for halt in halts_in(x) if halts is None else halts:
        inside[halt.since(halt.first)] = True
    return inside & (x == 0)


def trades(sample: Sample, halts: Iterable[Halt] | None = None) -> Sample:
    """Blank each halt from the day on which it is known, so that no day depends on a later one."""
    halts = list(halts_in(observations(sample)) if halts is None else halts)
    if not halts:
        return sample
    values = sample.values.copy()
    for halt in halts:
        values[halt.since(halt.known)] = np.nan
    return replace(sample, values=values)
