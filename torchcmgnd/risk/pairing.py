"""Pairs each day's return with its forecasts, whatever containers hold them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.samples import Sample, as_samples, describe, pair_up
from ..dynamics.dates import identical, is_dated, positions
from ..status import Status


def _alignable(a: pd.Index | None, b: pd.Index | None) -> bool:
    if a is None or b is None or identical(a, b):
        return False
    return (is_dated(a) and is_dated(b)) or a.isin(b).any()


def paired(
    returns: Any, forecasts: Any, axis: int = 0, what: str = "value_at_risk"
) -> list[tuple[Sample, np.ndarray]]:
    """Give each series of returns its forecasts: by name and date if both have them."""
    samples = as_samples(returns, axis=axis, in_time_order=True)[0]
    if isinstance(forecasts, int | float) or getattr(forecasts, "ndim", 1) == 0:
        return [(sample, np.full(len(sample.values), float(forecasts))) for sample in samples]
    forecasts = as_samples(forecasts, axis=axis)[0]
    order = pair_up([s.name for s in samples], [f.name for f in forecasts], what)
    forecasts = [forecasts[i] for i in order]
    pairs = []
    for sample, forecast in zip(samples, forecasts, strict=True):
        values = forecast.values
        if _alignable(sample.index, forecast.index):
            values = np.append(values, np.nan)[positions(forecast.labels, sample.labels, what)]
        elif Status.NOT_NUMERIC in (sample.problem, forecast.problem):
            values = np.full(len(sample.values), np.nan)
        elif len(values) != len(sample.values):
            raise ValueError(
                f"{describe(sample.name)} has {len(sample.values)} returns "
                f"but {len(values)} forecasts in {what}"
            )
        pairs.append((sample, values))
    return pairs


class Forecasts(NamedTuple):
    """One series' returns and forecasts, each (days,) with NaN where there is none."""

    sample: Sample
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray | None

    @property
    def complete(self) -> np.ndarray:
        """Mark the days that have a return and every forecast that was given."""
        missing = np.isnan(self.sample.values) | np.isnan(self.value_at_risk)
        if self.expected_shortfall is not None:
            missing |= np.isnan(self.expected_shortfall)
        return ~missing


def forecasts_of(
    returns: Any, value_at_risk: Any, expected_shortfall: Any, axis: int
) -> list[Forecasts]:
    """Pair the returns with their value at risk and, unless it is None, their shortfall."""
    pairs = paired(returns, value_at_risk, axis)
    if expected_shortfall is None:
        return [Forecasts(sample, var, None) for sample, var in pairs]
    shortfalls = paired(returns, expected_shortfall, axis, "expected_shortfall")
    return [
        Forecasts(sample, var, es) for (sample, var), (_, es) in zip(pairs, shortfalls, strict=True)
    ]
