"""Pairs each day's return with its forecasts, whatever containers hold them."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.containers import as_pandas
from ..data.matching import on_days, pair_up
from ..data.naming import describe, listed
from ..data.samples import Sample, as_samples
from ..status import Status
from ..warning import warn

# A typical VaR is 1 to 10 typical moves, and decimals beside percentages change that 100-fold.
_VAR_IN_MOVES = 0.1, 50.0
_TAIL = 0.1  # the largest alpha for which that holds
_USUAL_ALPHA = 0.01  # by which forecasts of an unknown level are judged
BAD_SHORTFALL = "expected shortfall must be positive, and at least the value at risk"


def _on_samples(samples: Sequence[Sample], given: Any, axis: int, what: str) -> list[np.ndarray]:
    given = as_pandas(given, axis)
    if isinstance(given, int | float) or getattr(given, "ndim", 1) == 0:
        return [np.full(len(sample.values), float(given)) for sample in samples]
    forecasts = as_samples(given, axis=axis)[0]
    order = pair_up([s.name for s in samples], [f.name for f in forecasts], what)
    rows = []
    for sample, forecast in zip(samples, (forecasts[i] for i in order), strict=True):
        n, values = len(sample.values), forecast.values
        if Status.NOT_NUMERIC in (sample.problem, forecast.problem):
            rows.append(np.full(n, np.nan))
            continue
        mismatch = f"{describe(sample.name)} has {n} returns but {len(values)} forecasts in {what}"
        rows.append(on_days(values, forecast.index, sample.index, n, what, mismatch))
    return rows


def paired(
    returns: Any, forecasts: Any, axis: int = 0, what: str = "forecasts"
) -> list[tuple[Sample, np.ndarray]]:
    """Give each series of returns its forecasts: by name and date if both have them."""
    samples = as_samples(returns, axis=axis, in_time_order=True)[0]
    return list(zip(samples, _on_samples(samples, forecasts, axis, what), strict=True))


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

    def slips(self, alpha: float) -> list[str]:
        """Say how the forecasts seem to follow another convention than ours."""
        days, es = self.complete, self.expected_shortfall
        x, var = self.sample.values[days], self.value_at_risk[days]
        if len(x) < 2:
            return []
        notes, typical, moves = [], np.median(var), np.abs(x[x != 0])
        # Data that lie above zero rightly have a small or negative VaR, which is seldom breached.
        often_breached = np.mean(x < -var) > min(0.5, _TAIL + 2 * alpha)
        if alpha < 0.5 and typical < 0 and often_breached:
            notes.append("most forecasts are negative, but value at risk is a positive loss")
        elif alpha <= _TAIL and typical >= 0 and len(moves):
            least, most = (bound * np.median(moves) for bound in _VAR_IN_MOVES)
            if typical > most or (typical < least and often_breached):
                notes.append("the returns and the forecasts seem to be in different units")
        if es is not None and ((es[days] <= 0) | (es[days] < var)).any():
            notes.append(BAD_SHORTFALL)
        return notes


def forecasts_of(
    returns: Any, value_at_risk: Any, expected_shortfall: Any, axis: int, alpha: float | None = None
) -> list[Forecasts]:
    """Pair the returns with their value at risk and any shortfall, and warn once of any slips."""
    samples = as_samples(returns, axis=axis, in_time_order=True)[0]
    values = _on_samples(samples, value_at_risk, axis, "value_at_risk")
    shortfalls: Sequence[np.ndarray | None] = [None] * len(samples)
    if expected_shortfall is not None:
        shortfalls = _on_samples(samples, expected_shortfall, axis, "expected_shortfall")
    forecasts = list(map(Forecasts, samples, values, shortfalls))
    slips: dict[str, list[Hashable]] = {}
    for one in forecasts:
        for note in one.slips(alpha or _USUAL_ALPHA):
            slips.setdefault(note, []).append(one.sample.name)
    if slips:
        warn("; ".join(f"for {listed(names)}, {note}" for note, names in slips.items()))
    return forecasts
