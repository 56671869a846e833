"""Moves a fit on by new days, without a refit."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.returns import listed
from ..data.samples import Sample, describe
from ..model.parameters import SCALE
from ..status import DataWarning, Status
from . import new_days
from .dates import Calendars, comparable, is_dated, positions
from .filtered import run_filter, warn_about_bound
from .fitted import Fitted, n_days_to_last
from .inputs import Inputs, Rows

_AGREEMENT = 1e-5  # of a series' scale: allows for returns that went through a text file
_DAYS_OF_A_HALT = 5  # a price that stands still for a week is not being traded
_DAYS_TO_RECOGNISE = 20  # so many values don't come again in the same order by chance


class _Splice(NamedTuple):
    """How a series' known days, up to its last observation, join the days of an update."""

    labels: pd.Index | None  # of all days
    n_days: int
    n_kept: int  # leading days that stay as they are
    fresh: np.ndarray  # the update's rows that come after those
    fresh_index: pd.Index | None
    places: np.ndarray  # of the fresh rows among all days
    seen: np.ndarray  # the update's rows that lie among the kept days
    seen_places: np.ndarray  # of those among the kept days; -1 for a date that isn't there

    def joined(self, old: np.ndarray, new: np.ndarray, fill: float = np.nan) -> np.ndarray:
        values = np.full(self.n_days, fill)
        values[: self.n_kept], values[self.places] = old[: self.n_kept], new
        return values


def _appended(old: Sample, new: Sample, first: int) -> _Splice:
    """Days without labels follow on from the position ``first``."""
    n, index, none = len(new.values), old.index, np.empty(0, dtype=int)
    if index is not None:
        if is_dated(index) or not pd.api.types.is_integer_dtype(index):
            raise ValueError(
                "the fit's days have dates or labels, so the new days need them too: pass a "
                "DataFrame, a Series, or one row of a DataFrame"
            )
        index = index.append(index[-1] + pd.RangeIndex(1, first + n - len(index) + 1))
    rows = np.arange(n)
    return _Splice(index, first + n, len(old.values), rows, new.index, first + rows, none, none)


def _spliced(old: pd.Index, new: pd.Index, n_kept: int) -> _Splice:
    if is_dated(old) != is_dated(new) and len(new):
        raise ValueError("the fit's days and the new ones must both have dates, or neither")
    before, after = comparable(old, new)
    if not after.is_unique:
        raise ValueError(f"the new days list {after[after.duplicated()][0]} twice")
    # Only dates and rising numbers tell by their values which day is later.
    ordered = is_dated(old) or (before.dtype.kind in "iufm" and before.is_monotonic_increasing)
    if ordered:
        is_fresh = after > before[n_kept - 1] if n_kept else np.ones(len(after), dtype=bool)
        is_seen = ~is_fresh & (after >= before[0])
    else:
        known = after.isin(before[:n_kept])
        is_fresh = np.arange(len(after)) > np.flatnonzero(known).max(initial=-1)
        is_seen = ~is_fresh & (known.cumsum() > 0)
    fresh, seen = np.flatnonzero(is_fresh), np.flatnonzero(is_seen)
    added = fresh[positions(before[n_kept:], after[fresh], "the fit") < 0]
    same_kind = old.dtype == new.dtype
    labels = old.append(new[added]) if same_kind else before.append(after[added])
    days = before.append(after[added])
    order = np.arange(len(days))
    if ordered:
        order[n_kept:] = n_kept + days[n_kept:].argsort()
    places = n_kept + positions(days[order][n_kept:], after[fresh], "the fit")
    seen_places = positions(before[:n_kept], after[seen], "the fit") if len(seen) else seen
    index = labels[order].set_names(old.names)
    return _Splice(index, len(index), n_kept, fresh, new[fresh], places, seen, seen_places)


def _splices(old: Sequence[Sample], new: Sequence[Sample]) -> list[_Splice]:
    """Work each distinct case out once."""
    before, after, known = Calendars.of(old), Calendars.of(new), {}
    longest, splices = max(len(sample.values) for sample in old), []
    for one, more, i, j in zip(old, new, before.numbers, after.numbers, strict=True):
        labelled = one.index is not None and more.index is not None and len(one.index) > 0
        key = i, j, n_days_to_last(one) if labelled else -1
        if key not in known and labelled:
            known[key] = _spliced(one.labels, more.labels, n_days_to_last(one))
        elif key not in known:
            known[key] = _appended(one, more, longest if len(one.values) else 0)
        splices.append(known[key])
    return splices


def _check_agreement(old: Sample, new: Sample, splice: _Splice, scale: float) -> None:
    """A value on a known day must be the known one. A blank says nothing."""
    given, known = new.values[splice.seen], np.append(old.values, np.nan)[splice.seen_places]
    differs = ~np.isnan(given) & ~(np.abs(given - known) <= _AGREEMENT * scale)
    if differs.any():
        i = differs.argmax()
        was = "no value" if np.isnan(known[i]) else f"{known[i]:.8g}"
        raise ValueError(
            f"the new days disagree with days that the fit has already seen: {describe(old.name)} "
            f"had {was} on {new.labels[splice.seen[i]]}, and now has {given[i]:.8g}. Pass only "
            "later days, or refit with init= if the history was corrected"
        )


def _given(fit: Fitted, data: Any, axis: int, stacklevel: int) -> tuple[list[Sample], list[Sample]]:
    """Return new days for each series, blank for one that the data lacks or that can't be read."""
    (samples, others), _ = new_days.paired(fit, data, axis)
    readable = [
        s
        for s in samples
        if s and s.problem is not Status.NOT_NUMERIC and not np.isinf(s.values).any()
    ]
    if not readable:
        reason = "text or infinite values" if any(samples) else listed([s.name for s in others])
        raise ValueError(f"cannot update {listed(fit.names)}: the new days hold only {reason}")
    by_name = {sample.name: sample for sample in readable}
    model = max(readable, key=lambda sample: len(sample.values))
    blank = np.full(len(model.values), np.nan)
    lacking = [
        n for n, ok in zip(fit.names, fit.has_estimates, strict=True) if ok and n not in by_name
    ]
    notes = []
    if lacking:
        notes.append(
            f"the new days lack {listed(lacking)}, or hold text or infinite values for it, so its "
            "state and last date stay as they were; a later update can supply those days"
        )
    if others and not fit.record.single:
        notes.append(
            f"the fit has no {listed([s.name for s in others])}, which is left out; to add it, "
            "fit again with init="
        )
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=stacklevel + 1)
    return [by_name.get(n) or Sample(n, blank, index=model.index) for n in fit.names], others


def _joined_rows(
    old: Sequence[Rows], new: Sequence[Rows], splices: Sequence[_Splice]
) -> tuple[Rows, ...]:
    """Join each series' terms. Series that shared an array go on sharing it."""
    known: dict[tuple[int, ...], np.ndarray] = {}

    def joined(before: np.ndarray, after: np.ndarray, splice: _Splice) -> np.ndarray:
        key = id(before), id(after), id(splice)
        if key not in known:
            known[key] = splice.joined(before, after)
        return known[key]

    return tuple(
        tuple(joined(*pair, splice) for pair in zip(before, after, strict=True))
        for before, after, splice in zip(old, new, splices, strict=True)
    )


def _unseen(fit: Fitted, others: Sequence[Sample]) -> list[Sample]:
    """Keep the days of the market's other series that come after its last shock."""
    market = fit.structure.inputs.market
    if market is None or market.shocks.empty:
        return list(others)
    unseen = []
    for sample in others:
        if is_dated(sample.index):
            known, days = comparable(market.shocks.index, sample.labels)
            later = days > known[-1]
            sample = Sample(sample.name, sample.values[later], index=sample.labels[later])
        unseen.append(sample)
    return unseen


def _repeats(old: Sample, new: Sample) -> bool:
    """Whether new days without labels start with all the known ones, or are the last of them."""
    n = min(len(old.values), len(new.values))
    known = old.values[len(old.values) - n :]
    return (
        (old.index is None or new.index is None)
        and np.array_equal(known, new.values[:n], equal_nan=True)
        and len(np.unique(known)) >= _DAYS_TO_RECOGNISE
    )


def _halted(sample: Sample) -> bool:
    last = sample.values[sample.present][-_DAYS_OF_A_HALT:]
    return len(last) == _DAYS_OF_A_HALT and not last.any()


def _warn_about_values(
    fit: Fitted, fresh: Sequence[Sample], joined: Sequence[Sample], stacklevel: int
) -> None:
    """Warn of new days that move the state, though they are unlikely to be news."""
    rows = [row for row, new in enumerate(fresh) if fit.has_estimates[row] and new.present.any()]
    notes = []
    if names := [fresh[r].name for r in rows if _repeats(fit.record.samples[r], fresh[r])]:
        notes.append(
            f"the new days of {listed(names)} repeat those that the fit has seen, and now count "
            "twice: without dates or labels every day is new, so pass only the later ones"
        )
    if names := [fresh[r].name for r in rows if _halted(joined[r])]:
        notes.append(
            f"the last {_DAYS_OF_A_HALT} or more returns of {listed(names)} are zero, and each "
            "such day lowers its risk. If it has stopped trading, leave those days blank"
        )
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=stacklevel + 1)


def updated(
    fit: Fitted, data: Any, covariates: Any, regressors: Any, axis: int, stacklevel: int
) -> Fitted:
    """See `DynamicFit.update`."""
    record, old_inputs = fit.record, fit.structure.inputs
    given, others = _given(fit, data, axis, stacklevel + 1)
    splices, scales = _splices(record.samples, given), fit.on_host.parameters[:, SCALE].max(-1)
    fresh = []
    for old, new, splice, scale in zip(record.samples, given, splices, scales, strict=True):
        if len(splice.seen) and np.isfinite(scale):
            _check_agreement(old, new, splice, scale)
        fresh.append(Sample(old.name, new.values[splice.fresh], index=splice.fresh_index))
    if not any(len(sample.values) for sample in fresh):
        return fit
    new_days.check_dates(fit, fresh, stacklevel + 1)
    new_days.check_size(fit, fresh, stacklevel + 1)
    inputs = new_days.inputs_for(
        fit, fresh, _unseen(fit, others), covariates, regressors, False, stacklevel + 1
    )
    run = run_filter(fit.recursion, fit.estimates, fit.state, fit.following(fresh, inputs, False))
    warn_about_bound(fit.names, run.reached_bound, "filter", stacklevel + 1)

    samples = tuple(
        replace(
            old,
            values=splice.joined(old.values, new.values),
            weights=None if old.weights is None else splice.joined(old.weights, 1.0, fill=1.0),  # type: ignore[arg-type]
            index=splice.labels,
        )
        for old, new, splice in zip(record.samples, fresh, splices, strict=True)
    )
    _warn_about_values(fit, fresh, samples, stacklevel + 1)
    arrays = {**record.arrays, "state": run.states[..., -1].detach().clone()}
    joined = Inputs(
        _joined_rows(old_inputs.covariates, inputs.covariates, splices),
        _joined_rows(old_inputs.regressors, inputs.regressors, splices),
        inputs.market,
    )
    return Fitted(
        replace(record, samples=samples, arrays=arrays), replace(fit.structure, inputs=joined)
    )
