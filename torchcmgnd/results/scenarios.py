"""Past days as scenarios: the ranks of several series' probability transforms, day by day."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from ..data.samples import describe

_FEWEST_SHARED_DAYS = 30  # below this even a correlation is a guess
_LEAST_EIGENVALUE = 1e-4  # of a correlation matrix, so that twin series leave it invertible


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
    def of(cls, transforms: pd.DataFrame, n_paths: int, rng: np.random.Generator) -> "Scenarios":
        """Use the days on which most series traded. ``transforms`` is (days, S), NaN if missing."""
        _check_overlap(transforms)
        transforms = transforms[2 * transforms.count(axis=1) > transforms.shape[1]]
        if len(transforms) < _FEWEST_SHARED_DAYS:
            raise ValueError(f"most of the series traded together on only {len(transforms)} days")
        values = transforms.to_numpy()
        if np.isnan(values).any():
            values = _filled(transforms, rng)
        ranks = values.T.argsort(kind="stable").argsort()
        return cls(transforms.index, ranks, -(-n_paths // len(transforms)))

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


def _check_overlap(transforms: pd.DataFrame) -> None:
    traded = transforms.notna().to_numpy(np.float32)
    shared = traded.T @ traded
    if shared.min() < _FEWEST_SHARED_DAYS:
        pair = transforms.columns[np.unique(np.unravel_index(shared.argmin(), shared.shape))]
        raise ValueError(
            f"a portfolio needs {_FEWEST_SHARED_DAYS} past days that its series share, but there "
            f"are {shared.min():.0f} for {' and '.join(map(describe, pair))}"
        )


def _precision(scores: np.ndarray) -> np.ndarray:
    """Invert the correlations of normal scores (N, S), each taken over the days of its pair.

    Such a matrix may have negative eigenvalues. The most negative shows how much of any eigenvalue
    is noise, so none is left below its size.
    """
    traded, z = (~np.isnan(scores)).astype(float), np.nan_to_num(scores)
    squares = np.maximum((z**2).T @ traded, np.finfo(float).eps)
    values, vectors = np.linalg.eigh(z.T @ z / np.sqrt(squares * squares.T))
    values = np.maximum(values, max(_LEAST_EIGENVALUE, -values[0]))
    spread = np.sqrt(vectors**2 @ values)
    return (vectors / values) @ vectors.T * np.outer(spread, spread)


def _filled(transforms: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Return normal scores, with each missing one drawn given the rest of its day.

    Under a normal law of precision ``P``, the missing scores ``m`` given the others ``o`` have the
    covariance ``inv(P[m, m])`` and the mean ``-inv(P[m, m]) @ P[m, o] @ z[o]``.
    """
    scores = scipy.special.ndtri(((transforms.rank() - 0.5) / transforms.count()).to_numpy())
    precision, filled = _precision(scores), np.nan_to_num(scores)
    patterns, pattern_of_day = np.unique(np.isnan(scores), axis=0, return_inverse=True)
    for number, missing in enumerate(patterns):
        if missing.any():
            days = np.flatnonzero(pattern_of_day == number)
            block = precision[np.ix_(missing, missing)]
            noise = np.linalg.cholesky(block) @ rng.standard_normal((len(block), len(days)))
            pull = precision[missing] @ filled[days].T
            filled[np.ix_(days, missing)] = np.linalg.solve(block, noise - pull).T
    return filled
