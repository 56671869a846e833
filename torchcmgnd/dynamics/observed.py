"""Each series with its inputs on the host, and the way from there to the recursion's `Days`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.batch import centre_and_spread, merged
from ..data.samples import Sample
from ..data.ties import treat
from .coordinates import Units
from .recursion import Days


class Observed(NamedTuple):
    """One series of T days."""

    x: np.ndarray  # (T,) NaN where missing
    w: np.ndarray  # (T,) in the likelihood
    fresh: np.ndarray  # (T,) below one on a stale day
    covariates: np.ndarray  # (C, T) less their means
    regressors: np.ndarray  # (G, T)
    earlier: np.ndarray  # the observations before the first day that lags reach, oldest first

    def packed(self) -> "Observed":
        """Leave out the missing days, which leave the state as it is."""
        days = ~np.isnan(self.x)
        by_day = (name for name in self._fields if name != "earlier")
        return self._replace(**{name: getattr(self, name)[..., days] for name in by_day})


def observed(
    sample: Sample,
    covariates: np.ndarray,
    regressors: np.ndarray,
    ties: str = "none",
    n_fitted: int = 0,
    earlier: np.ndarray | None = None,
) -> Observed:
    """Treat repeated values among the first ``n_fitted`` days, and take the rest as they are."""
    present = sample.present
    x, fresh = np.where(present, sample.values, np.nan), np.ones(len(present))
    days = np.flatnonzero(present[:n_fitted])
    if len(days) and ties != "none":
        x[days], fresh[days], _ = treat(x[days], fresh[days], ties)
    w = fresh if sample.weights is None else fresh * np.where(present, sample.weights, 0.0)
    return Observed(
        x, w, fresh, covariates, regressors, np.empty(0) if earlier is None else earlier
    )


def _size(terms: np.ndarray) -> np.ndarray:
    """The root mean square of each row, or one where that is zero."""
    size = np.sqrt((terms**2).sum(1) / max(1, terms.shape[1]))
    return np.where(size > 0, size, 1.0)


def standardized(series: Sequence[Observed], pooled: bool) -> tuple[list[Observed], Units]:
    """Pack each series and bring it to unit size. A pool's covariates all get the same unit."""
    series = [one.packed() for one in series]
    centre, spread = np.array([centre_and_spread(*merged(one.x, one.w)) for one in series]).T
    of_covariates = np.array([_size(one.covariates) for one in series])
    if pooled and of_covariates.size:
        of_covariates[:] = np.median(of_covariates, 0)
    units = Units(centre, spread, of_covariates, np.array([_size(s.regressors) for s in series]))
    return [
        one._replace(
            x=(one.x - own.centre) / own.spread,
            covariates=one.covariates / own.covariates[:, None],
            regressors=one.regressors / own.regressors[:, None],
        )
        for one, own in zip(series, map(units.take, range(len(series))), strict=True)
    ], units


def _stacked(rows: Sequence[np.ndarray], length: int, fill: float = 0.0) -> np.ndarray:
    table = np.full((len(rows), *rows[0].shape[:-1], length), fill)
    for target, row in zip(table, rows, strict=True):
        target[..., : row.shape[-1]] = row
    return table


def _lagged(series: Sequence[Observed], x: np.ndarray, lags: int) -> np.ndarray:
    """Each day's last ``lags`` observations, the latest first, as (S, L, T); NaN before any."""
    table = np.empty((len(x), lags, x.shape[1]))
    for target, one, values in zip(table, series if lags else (), x, strict=False):
        present = ~np.isnan(values)
        history = np.concatenate([np.full(lags, np.nan), one.earlier, values[present]])
        n_before = len(history) - present.sum() + present.cumsum() - present
        target[:] = history[n_before - np.arange(1, lags + 1)[:, None]]
    return table


def as_days(series: Sequence[Observed], lags: int, like: Tensor, extra: int = 0) -> Days:
    """Move series to a device, padded with missing days to ``extra`` more than the longest.

    A missing day takes its series' first value, at no weight.
    """
    length = max(len(one.x) for one in series) + extra
    x = _stacked([one.x for one in series], length, np.nan)
    present, lagged = np.isfinite(x), _lagged(series, x, lags)
    first = np.take_along_axis(np.where(present, x, 0.0), present.argmax(1)[:, None], 1)

    def upload(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(like.dtype).to(like.device)

    return Days(
        x=upload(np.where(present, x, first)),
        w=upload(_stacked([one.w for one in series], length) * present),
        fresh=upload(_stacked([one.fresh for one in series], length)),
        present=torch.from_numpy(present).to(like.device),
        covariates=upload(_stacked([one.covariates for one in series], length)),
        lagged=upload(np.nan_to_num(lagged)),
        has_lag=upload(~np.isnan(lagged)),
        regressors=upload(_stacked([one.regressors for one in series], length)),
    )
