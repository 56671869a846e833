"""Series as a filter takes them: each with its inputs on the host, and then together on a device.

There are S series, T days, C covariates, L lags and G regressors. Time is the last axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .halts import Halt, halts_in, in_halts
from .samples import Sample, padded
from .ties import treat


class Observed(NamedTuple):
    """One series of T days."""

    x: np.ndarray  # (T,) NaN where missing
    w: np.ndarray  # (T,) in the likelihood
    fresh: np.ndarray  # (T,) below one on a stale day
    covariates: np.ndarray  # (C, T) less their means
    regressors: np.ndarray  # (G, T)
    earlier: np.ndarray  # the observations before the first day that lags reach, oldest first
    # For each halt: its first day, and its days until it was known, which until then counted.
    onsets: tuple[tuple[int, "Observed"], ...] = ()

    @classmethod
    def of(
        cls,
        sample: Sample,
        terms: tuple[np.ndarray, np.ndarray] | None = None,
        ties: str = "none",
        n_fitted: int | None = None,
        earlier: np.ndarray | None = None,
        halts: Sequence[Halt] | None = None,
    ) -> "Observed":
        """Blank the halts, and treat other repeated values among the first ``n_fitted`` days.

        ``terms`` are the covariates and the regressors. A day without a regressor is missing.
        ``halts`` are by default those of the sample taken by itself.
        """
        covariates, regressors = terms or (np.empty((0, len(sample.values))),) * 2
        present = sample.present & ~np.isnan(regressors).any(0)
        x, fresh = np.where(present, sample.values, np.nan), np.ones(len(present))
        halts = halts_in(x) if halts is None else halts
        halted = in_halts(x, halts)
        # The fitted days stay as the fit treated them, even if their last zeros begin a halt.
        fitted = [halt for halt in halts if n_fitted is None or halt.known < n_fitted]
        days = np.flatnonzero((present & ~in_halts(x, fitted))[:n_fitted])
        if len(days) and ties != "none":
            x[days], fresh[days], _ = treat(x[days], fresh[days], ties)
        w = fresh if sample.weights is None else fresh * np.where(present, sample.weights, 0.0)
        given = cls(
            x, w, fresh, covariates, regressors, np.empty(0) if earlier is None else earlier
        )
        return given._without(halts, halted) if halts else given

    def _without(self, halts: Sequence[Halt], halted: np.ndarray) -> "Observed":
        x, onsets = np.where(halted, np.nan, self.x), []
        for first, known, _ in (halt for halt in halts if halt.first >= 0):
            earlier = np.concatenate([self.earlier, x[:first][~np.isnan(x[:first])]])
            onsets.append((first, self._on(slice(first, known))._replace(earlier=earlier)))
        return self._replace(x=x, onsets=tuple(onsets))

    def _on(self, days: np.ndarray | slice) -> "Observed":
        by_day = self.x, self.w, self.fresh, self.covariates, self.regressors
        x, w, fresh, covariates, regressors = (array[..., days] for array in by_day)
        return Observed(x, w, fresh, covariates, regressors, self.earlier)

    def packed(self) -> "Observed":
        """Leave out the missing days, which leave the state as it is."""
        return self._on(~np.isnan(self.x))


class Days(NamedTuple):
    """Observations in time order, with what else is known on each day."""

    x: Tensor  # (S, T), any finite number where missing
    w: Tensor  # (S, T) in the likelihood; zero where missing
    fresh: Tensor  # (S, T) weight of the day's push, below one on a stale day
    present: Tensor  # (S, T)
    covariates: Tensor  # (S, C, T)
    lagged: Tensor  # (S, L, T) earlier observations, or zero before the first
    has_lag: Tensor  # (S, L, T) one where there is such an observation
    regressors: Tensor  # (S, G, T)

    def take(self, rows: Tensor | slice, days: slice = slice(None)) -> "Days":
        return Days(*(t[rows][..., days] for t in self))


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
    x = padded([one.x for one in series], np.nan, length)
    present, lagged = np.isfinite(x), _lagged(series, x, lags)
    first = np.take_along_axis(np.where(present, x, 0.0), present.argmax(1)[:, None], 1)

    def upload(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(like.dtype).to(like.device)

    return Days(
        x=upload(np.where(present, x, first)),
        w=upload(padded([one.w for one in series], 0.0, length) * present),
        fresh=upload(padded([one.fresh for one in series], 0.0, length)),
        present=torch.from_numpy(present).to(like.device),
        covariates=upload(padded([one.covariates for one in series], 0.0, length)),
        lagged=upload(np.nan_to_num(lagged)),
        has_lag=upload(~np.isnan(lagged)),
        regressors=upload(padded([one.regressors for one in series], 0.0, length)),
    )
