"""Past days as scenarios: the ranks of several series' probability transforms, day by day."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..record import Record
from .scores import Scores, most_traded

CORRELATION = "correlation"  # the key of a record's array (series, 2) of a and b
_ROUNDING = 1e-10  # of the largest eigenvalue; a smaller one is zero


class Moving(NamedTuple):
    """Engle's DCC on normal scores z: ``Q[t+1] = (1 - a - b) S + a z[t] z[t]' + b Q[t]``.

    S is their covariance over the fitted days, and Q starts there.
    """

    a: float
    b: float

    @classmethod
    def of(cls, record: Record) -> "Moving | None":
        """Return a fit's coefficients, or None if its correlation is constant."""
        by_series = record.arrays.get(CORRELATION)
        return None if by_series is None else cls(*by_series[0].tolist())

    def day_weights(self, scores: Scores, n_days: int = 1) -> np.ndarray:
        """Each past day's weight in Q, on average over the coming days, as Q returns to S."""
        lasting = np.mean((self.a + self.b) ** np.arange(n_days))
        weights = lasting * self.a * self.b ** np.arange(len(scores.days))[::-1]
        weights[: scores.n_fitted] += (1 - weights.sum()) / scores.n_fitted
        return weights

    def through(self, scores: Scores, later: np.ndarray) -> Iterator[np.ndarray]:
        """Yield Q before each of some further days, whose transforms are (days, S)."""
        weights = Moving(0.0, 0.0).day_weights(scores), self.day_weights(scores)
        _, long_run, q = scores.expected(scores.values, *weights)
        for z, counts in zip(scores.of_later_days(later), most_traded(later), strict=True):
            yield q
            if counts:
                _, news = scores.expected(z[None], np.ones(1))
                q = (1 - self.a - self.b) * long_run + self.a * news + self.b * q


def symmetric_power(covariance: np.ndarray, power: float) -> np.ndarray:
    """Raise a matrix to a power within the space that it spans, which may not be the whole."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > _ROUNDING * values[-1]
    half = vectors[:, kept] * values[kept] ** (power / 2)
    return half @ half.T


def whitened(scores: np.ndarray) -> np.ndarray:
    """Remove the correlation of scores (N, S), changing them as little as possible."""
    return scores @ symmetric_power(scores.T @ scores / len(scores), -0.5)


def coloured(white: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Give `whitened` scores a covariance."""
    return white @ symmetric_power(covariance, 0.5)


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Rank each series' days (N, S) from 0, as (S, N)."""
    order = np.ascontiguousarray(values.T).argsort(kind="stable")
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(len(values)), 1)
    return ranks


@dataclass(frozen=True, eq=False)
class Scenarios:
    """N past days of S series, each used on several of the P simulated paths.

    A day of rank r stands for the probabilities from r / N to (r + 1) / N. Its paths are spread
    evenly over them, in step for all series. So each series has exactly its forecast distribution,
    far tail included, and only the dependence comes from the past.
    """

    days: pd.Index
    ranks: np.ndarray  # (S, N), from 0
    n_passes: int  # over the days

    @classmethod
    def of(cls, days: pd.Index, values: np.ndarray, n_paths: int) -> "Scenarios":
        """Rank values (N, S) that have no gaps, for at least ``n_paths`` paths."""
        return cls(days, ranks_of(values), -(-n_paths // len(days)))

    @property
    def n_paths(self) -> int:
        return self.n_passes * len(self.days)

    def uniforms(self, series: np.ndarray | slice) -> np.ndarray:
        """Each path's probability for the series at these positions, as (series, P)."""
        within = (np.arange(self.n_passes) + 0.5) / self.n_passes
        cells = self.ranks[series][:, None] + within[:, None]
        return cells.reshape(len(cells), -1) / len(self.days)

    def by_path(self, by_day: np.ndarray) -> np.ndarray:
        """Give each path the value of its day: from (..., N) to (..., P)."""
        return np.tile(by_day, self.n_passes)
