"""Fits on rolling windows, all in one batch."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..checks import whole
from ..data.returns import listed, warn_about_prices
from ..data.samples import Sample, as_samples, checked, labelled
from ..distributions import Mixture
from ..model.candidates import candidate
from ..model.constraints import Constraints
from ..model.families import FamilyLike, mixture
from ..model.family import Family
from ..model.parameters import table_of
from ..results.estimates import Estimates
from ..results.reports import advice
from ..results.result import tally
from ..running.options import split_keywords
from ..static.engine import estimate
from ..status import FitWarning, Status


@dataclass(frozen=True, eq=False, repr=False)
class Rolling:
    """Forecasts from rolling fits; made by `rolling`.

    Tables carry the input's dates, and are a Series for one series and a DataFrame for a batch.
    They are NaN on days that lack an observation or a full window, or whose fit is not sound.
    """

    _family: Family
    _samples: Sequence[Sample]
    _single: bool
    _windows: Sequence[tuple[int, np.ndarray]]  # each one's series, and the days that it forecasts
    _estimates: Estimates

    def _mixture(self, windows: Any) -> Mixture:
        parameters = np.where(
            self._estimates.usable[:, None, None], self._estimates.parameters, np.nan
        )
        return mixture(self._family, torch.as_tensor(parameters[windows], device="cpu"))

    def _by_day(self, values: Iterable[Tensor]) -> Any:
        """Lay out each window's figure, or its figures for the days that it forecasts."""
        rows = [np.full(len(sample.values), np.nan) for sample in self._samples]
        for (series, days), own in zip(self._windows, values, strict=True):
            rows[series][days] = own.numpy()
        return labelled(self._samples, rows, self._single)

    def value_at_risk(self, alpha: float) -> Any:
        """Return each day's value at risk at the lower tail's probability ``alpha``."""
        return self._by_day(self._mixture(slice(None)).value_at_risk(float(alpha)))

    def expected_shortfall(self, alpha: float) -> Any:
        """Return each day's expected shortfall at the lower tail's probability ``alpha``."""
        return self._by_day(self._mixture(slice(None)).expected_shortfall(float(alpha)))

    @property
    def log_density(self) -> Any:
        """Each day's log score."""
        x = [self._samples[series].values[days] for series, days in self._windows]
        sizes = [len(own) for own in x]
        density = self._mixture(np.arange(len(x)).repeat(sizes)).log_prob(np.concatenate(x))
        return self._by_day(density.split(sizes))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each window: series, the first day forecast, status and estimates."""
        estimates = self._estimates
        return pd.DataFrame(
            {
                "series": [self._samples[series].name for series, _ in self._windows],
                "first_day": [
                    self._samples[series].labels[days[0]] for series, days in self._windows
                ],
                "log_likelihood": estimates.log_likelihood,
                "status": [status.value for status in estimates.status],
                **table_of(self._family).columns(estimates.parameters),
            }
        )

    def __repr__(self) -> str:
        return f"<Rolling: {len(self._samples)} series, windows {tally(self._estimates.status)}>"


def rolling(
    data: Any,
    n_components: int = 2,
    constraints: str | Constraints | None = None,
    *,
    window: int = 1000,
    step: int = 20,
    family: FamilyLike = "gnd",
    axis: int = 0,
    **keywords: Any,
) -> Rolling:
    """Refit a model on rolling windows, and forecast the days after each one.

    No forecast sees its own day or a later one.

    Parameters
    ----------
    data, n_components, constraints, family, axis : as for `fit`
        Observations are in time order, oldest first.
    window : int, default 1000
        Observations in each fit, counted over the series' own trading days.
    step : int, default 20
        Days between refits.
    **keywords
        Those of `fit`, other than ``init`` and ``sample_weight``.

    Returns
    -------
    Rolling

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_t(4, 600)
    >>> forecasts = rolling(x, 1, family="t", window=500, step=50)
    >>> int(forecasts.value_at_risk(0.01).count())
    100
    """
    model = candidate(family, n_components, constraints)
    options, runtime = split_keywords(data, keywords)
    window, step = whole("window", window, 2), whole("step", step)
    samples, single = as_samples(data, axis=axis, in_time_order=True)
    warn_about_prices(samples, stacklevel=2)
    windows, pieces, short = [], [], []
    for series, sample in enumerate(samples):
        days = np.flatnonzero(sample.present)
        values = sample.values[days]
        short += [sample.name] * (len(days) <= window)
        for end in range(window, len(days), step):
            windows.append((series, days[end : end + step]))
            pieces.append(checked(sample.name, values[end - window : end]))
    if not pieces:
        raise ValueError(f"no series has more than window={window} observations that are numbers")
    (estimates,), _ = estimate(pieces, [model], options, runtime)

    trouble = [status for status in estimates.status if status is not Status.CONVERGED]
    notes = (
        [f"{listed(short)} has no more than window={window} numbers, so no forecast."]
        if short
        else []
    )
    if trouble:
        notes += [f"Of {len(pieces)} windows, {tally(trouble)}; see .table.", *advice(trouble)]
    if notes:
        warnings.warn(" ".join(notes), FitWarning, stacklevel=2)
    return Rolling(model.family, samples, single, windows, estimates)
