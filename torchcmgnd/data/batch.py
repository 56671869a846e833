"""Samples as one padded, sorted and standardised batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .samples import Sample, padded
from .ties import Ties, treat

_ALIGN = 64  # rows are padded to whole vector registers
_DECILES_APART = 2.56  # standard deviations from a normal's first decile to its last


def merged(x: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sort, and give each distinct value its total weight, so that repeats and weights agree."""
    if (w == 1).all():
        values, counts = np.unique(x, return_counts=True)
        return values, counts.astype(float)
    values, group = np.unique(x[w > 0], return_inverse=True)
    return values, np.bincount(group, w[w > 0])


def centre_and_spread(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The median, and a standard deviation that outliers can't move, of sorted values."""
    running = weights.cumsum()
    # Without the nudge, rounding would decide a level that falls exactly between two values.
    levels = np.array([0.1, 0.5, 0.9]) * running[-1] * (1 + 1e-9)
    low, centre, high = values[np.searchsorted(running, levels)]
    if high > low:
        return centre, high / _DECILES_APART - low / _DECILES_APART
    return centre, np.abs(values - centre) @ weights / running[-1]


@dataclass(frozen=True)
class Batch:
    """Rows of distinct ascending values, padded with the last value at weight zero."""

    raw: np.ndarray  # (series, N) in the data's units
    x: np.ndarray  # (series, N) standardised
    w: np.ndarray  # (series, N)
    centre: np.ndarray  # (series,)
    spread: np.ndarray  # (series,)
    boost: np.ndarray  # (series,) factor on weights that sum to less than their number
    ties: list[Ties]

    @classmethod
    def of(cls, samples: Sequence[Sample], ties: str) -> "Batch":
        observed = [sample.observed() for sample in samples]
        treated = [treat(x, w, ties) for x, w in observed]
        rows = [merged(x, w) for x, w, _ in treated]
        length = -(-max(len(values) for values, _ in rows) // _ALIGN) * _ALIGN
        raw = np.maximum.accumulate(padded([v for v, _ in rows], -np.inf, length), axis=1)
        w = padded([weights for _, weights in rows], 0.0, length)
        centre, spread = np.array([centre_and_spread(*row) for row in rows]).T
        boost = np.array([max(1.0, 1 / weights.mean()) for _, weights in observed])
        x = (raw - centre[:, None]) / spread[:, None]
        return cls(raw, x, w * boost[:, None], centre, spread, boost, [t for *_, t in treated])
