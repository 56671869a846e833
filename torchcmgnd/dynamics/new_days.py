"""Pairs new observations with a fit's series, and checks that they follow on from them."""

import datetime
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from ..data.returns import listed
from ..data.samples import Sample, as_samples, describe, numbers
from ..model.parameters import unstack
from ..status import DataWarning, Status
from ..torch_modes import to_numpy
from .dates import Calendars, comparable, is_dated
from .filtered import Filtered, forecasts, run_filter, unreadable
from .fitted import Fitted
from .inputs import Inputs, expected_terms, rows_of
from .market import Market

# A step to the new days is a gap if it is this many usual steps, which allows for Easter, and this
# many times the longest of the last year or so, which allows for a market's own long holidays.
_GAP_IN_USUAL_STEPS, _GAP_IN_LONGEST_STEPS, _RECENT_DAYS = 5, 1.5, 300

# Returns are rarely this many long-run scales above their location, and never typically so.
_FAR = 15.0
# Returns that lie about zero, to within this share of a scale, aren't all positive for this long.
_ABOUT_ZERO, _DAYS_ALL_POSITIVE = 0.25, 25
# Nor are this many moves typically this small a share of a scale, as decimals are of percentages.
_DAYS_TO_JUDGE_SIZE, _TINY = 10, 0.03
# Series with fewer new days than that are judged together, if there are this many of them.
_SERIES_TO_JUDGE_SIZE = 5
# The day on which the clocks go forward is this long.
_SHORTEST_DAY = pd.Timedelta(hours=23)


class NewDays(NamedTuple):
    """New observations, in the order of a fit's series."""

    samples: list[Sample | None]  # None for a series that the data lacks
    others: list[Sample]  # that are not series of the fit


def _is_one_day(data: Any, names: Sequence[Hashable]) -> bool:
    """Tell a row of a table, which has a value for each series, from one series of several days."""
    if isinstance(data, Mapping):
        return bool(data) and all(isinstance(value, Real) for value in data.values())
    if isinstance(data, pd.Series):
        if isinstance(data.name, datetime.date | pd.Period) and data.name not in names:
            return True
        if pd.api.types.is_integer_dtype(data.index):
            return len(names) > 1 and set(data.index) == set(names)
        return not is_dated(data.index) and bool(data.index.to_flat_index().isin(names).any())
    return len(names) > 1 and not isinstance(data, pd.DataFrame) and _length(data) == len(names)


def _length(data: Any) -> int | None:
    values = numbers(data)
    return None if values is None else len(values)


def as_table(data: Any, names: Sequence[Hashable], axis: int) -> tuple[Any, int]:
    """Turn one day's values into a table of one row. Return the data, and its axis."""
    if isinstance(data, Real):
        return [data], 0
    if not _is_one_day(data, names):
        return data, axis
    if isinstance(data, pd.Series) and data.name is not None:
        return data.to_frame().T, 0
    pairs = data.items() if hasattr(data, "items") else zip(names, numbers(data), strict=True)  # type: ignore[arg-type]
    return {name: [value] for name, value in pairs}, 0


def paired(fit: Fitted, data: Any, axis: int) -> tuple[NewDays, bool]:
    """Pair the data with the fit's series: by name, or by position where either has no names.

    Also tell whether the data was a single series, which is paired by its name if it can be.
    """
    names = fit.names
    table, axis = as_table(data, names, axis)
    samples, single = as_samples(table, axis=axis, in_time_order=True)
    if single and samples[0].problem is Status.NOT_NUMERIC:
        raise ValueError(f"{describe(samples[0].name)}: {Status.NOT_NUMERIC.advice}")
    by_name, given = {sample.name: sample for sample in samples}, [s.name for s in samples]
    nameless = list(range(len(names))), [None]
    unknown = any(name not in by_name for name in names)
    if unknown and len(given) == len(names) and (given in nameless or names in nameless):
        return NewDays(
            [replace(s, name=n) for s, n in zip(samples, names, strict=True)], []
        ), single
    others = [sample for sample in samples if sample.name not in fit.record.rows]
    return NewDays([by_name.get(name) for name in names], others), single


def for_every_series(
    fit: Fitted, data: Any, axis: int, stacklevel: int
) -> tuple[list[Sample], list[Sample]]:
    """Return new days for each of the fit's series, and the data's other series.

    A lone series stands in for every one, with a warning if it has another's name.
    """
    (samples, others), single = paired(fit, data, axis)
    given = [sample for sample in (*samples, *others) if sample is not None]
    lacking = [name for name, sample in zip(fit.names, samples, strict=True) if sample is None]
    if not lacking:
        return given[: len(samples)], others
    if not single and not len(given) == len(samples) == 1:
        raise ValueError(f"the data needs an entry for each series, but lacks {listed(lacking)}")
    (lone,) = given
    if lone.name is not None:
        warnings.warn(
            f"the data is {describe(lone.name)}, but it is filtered with the fit of "
            f"{listed(lacking)}; if that is meant, pass it without a name",
            DataWarning,
            stacklevel=stacklevel + 1,
        )
    return [replace(lone, name=name) for name in fit.names], []


def _calendar_pairs(old: Sequence[Sample], new: Sequence[Sample]) -> list[tuple[Any, Any] | None]:
    """Each series' old and new dates, or None where either has none."""
    before, after = Calendars.of(old), Calendars.of(new)
    numbers_ = list(zip(before.numbers, after.numbers, strict=True))
    dates = {}
    for i, j in set(numbers_):
        pair = before.indexes[i], after.indexes[j]
        dates[i, j] = comparable(*pair) if all(map(is_dated, pair)) else None
    return [dates[pair] for pair in numbers_]


def _gap(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> bool:
    steps = np.diff(old[-_RECENT_DAYS:].to_numpy("datetime64[us]")).astype(float)
    if len(steps) == 0 or len(new) == 0:
        return False
    longest = max(_GAP_IN_USUAL_STEPS * np.median(steps), _GAP_IN_LONGEST_STEPS * steps.max())
    return bool((new[0] - old[-1]) / pd.Timedelta(1, "us") > longest)


def _same_day(known: pd.DatetimeIndex, last: pd.Timestamp, first: pd.Timestamp) -> bool:
    """Whether daily data goes on with its last date again, at a later hour."""
    again = first.date() == last.date() and first - last < _SHORTEST_DAY
    return again and known.normalize().is_unique


def check_dates(fit: Fitted, samples: Sequence[Sample], stacklevel: int) -> None:
    """Refuse days that the fit has seen, and warn of a long gap before the new ones."""
    gaps: dict[int, bool] = {}
    late = []
    pairs = _calendar_pairs(fit.record.samples, samples)
    for row, (old, new, dates) in enumerate(zip(fit.record.samples, samples, pairs, strict=True)):
        if dates is None or not fit.has_estimates[row] or not new.present.any():
            continue
        before, after = dates
        last, first = np.flatnonzero(old.present)[-1], new.present.argmax()
        if after[first] <= before[last]:
            raise ValueError(
                "the data begins before the fitted days end: pass only the later days, "
                "or restart=True to filter from the long-run levels"
            )
        if _same_day(before, before[last], after[first]):
            raise ValueError(
                f"{describe(old.name)} has one value a day, and the new one of {after[first]} is "
                f"for a day that the fit has seen, as {before[last]}. Give the old and the new "
                "days the same time of day, as index.normalize() does"
            )
        if id(dates) not in gaps:
            gaps[id(dates)] = _gap(before, after)
        if gaps[id(dates)]:
            late.append((old.name, before[-1], after[0]))
    if late:
        _, end, start = late[0]
        warnings.warn(
            f"the new days of {listed([name for name, *_ in late])} begin on {start}, long after "
            f"the last known day, {end}. The state is from then: pass the days in between too",
            DataWarning,
            stacklevel=stacklevel + 1,
        )


def _typical_move(x: np.ndarray) -> float:
    """The median distance from the median, without the zeros that a coarse tick would give."""
    distances = np.abs(x - np.median(x))
    return float(np.median(distances[distances > 0])) if distances.any() else 0.0


def check_size(fit: Fitted, samples: Sequence[Sample], stacklevel: int) -> None:
    """Warn of new values that look like prices, or like returns in other units."""
    weight, loc, scale, _ = unstack(fit.estimates.parameters)
    centres, widths = (to_numpy((weight * t).sum(-1)) for t in (loc, scale))
    large, small = [], []
    distances, sizes = {}, {}  # from the location and from zero, of the series with few new days
    for sample, centre, width in zip(samples, centres, widths, strict=True):
        x = sample.values[np.isfinite(sample.values) & (sample.values != 0)]
        if len(x) == 0 or np.isnan(width):
            continue
        z, long = (x - centre) / width, len(x) >= _DAYS_TO_JUDGE_SIZE
        one_sided = (
            abs(centre) < _ABOUT_ZERO * width and len(x) >= _DAYS_ALL_POSITIVE and x.min() > 0
        )
        if one_sided or z.min() > _FAR or (long and np.median(np.abs(z)) > _FAR):
            large.append(sample.name)
        elif long and _typical_move(x) < _TINY * width:
            small.append(sample.name)
        if not long:
            distances[sample.name] = np.median(np.abs(z))
            sizes[sample.name] = np.median(np.abs(x)) / width
    if len(sizes) >= _SERIES_TO_JUDGE_SIZE:
        if np.median(list(distances.values())) > _FAR:
            large += [name for name in distances if name not in large]
        elif np.median(list(sizes.values())) < _TINY:
            small += [name for name in sizes if name not in large]
    for names, what in ((large, "prices, or returns in larger"), (small, "returns in smaller")):
        if names:
            warnings.warn(
                f"the new days of {listed(names)} look like {what} units than the fitted ones: "
                "pass returns as log_returns gives them",
                DataWarning,
                stacklevel=stacklevel + 1,
            )


def inputs_for(
    fit: Fitted,
    samples: Sequence[Sample],
    others: Sequence[Sample],
    covariates: Any,
    regressors: Any,
    restart: bool,
    stacklevel: int,
) -> Inputs:
    """Align the fit's covariates and regressors with new days, and move its market on."""
    recursion, market = fit.recursion, fit.structure.inputs.market
    if market is not None:
        _check_market(market, fit.names, others, stacklevel + 1)
        market = Market.new(market.names) if restart else market
    terms = (
        expected_terms(
            "covariates", covariates, fit.names, recursion.covariates, market is not None
        ),
        expected_terms("regressors", regressors, fit.names, recursion.regressors),
    )
    of_covariates = rows_of("covariates", terms[0], samples, stacklevel + 1)
    of_regressors = rows_of("regressors", terms[1], samples, stacklevel + 1)
    members = set() if market is None else set(market.names)
    return Inputs.of(
        samples, of_covariates, of_regressors, market, [s for s in others if s.name in members]
    )


def filtered(
    fit: Fitted,
    data: Any,
    covariates: Any,
    regressors: Any,
    restart: bool,
    axis: int,
    stacklevel: int,
) -> Filtered:
    """See `DynamicFit.filter`."""
    stacklevel += 1
    samples, others = for_every_series(fit, data, axis, stacklevel)
    if not restart:
        check_dates(fit, samples, stacklevel)
    samples = [
        sample if ok else replace(sample, values=np.full_like(sample.values, np.nan), problem=None)
        for sample, ok in zip(samples, fit.has_estimates, strict=True)
    ]
    bad = fit.record.tensor(unreadable(samples, stacklevel), torch.bool)
    check_size(fit, samples, stacklevel)
    inputs = inputs_for(fit, samples, others, covariates, regressors, restart, stacklevel)
    first = torch.where(bad[:, None], torch.nan, fit.at_rest if restart else fit.state)
    run = run_filter(fit.recursion, fit.estimates, first, fit.following(samples, inputs, restart))
    return forecasts(fit.recursion, run, samples, fit.record.single, stacklevel)


def _check_market(
    market: Market, names: Sequence[Hashable], others: Sequence[Sample], stacklevel: int
) -> None:
    """The fit of one series of a panel still needs the whole panel's days."""
    outside = set(market.names) - set(names)
    lacking = [name for name in market.names if name in outside - {s.name for s in others}]
    if lacking and len(lacking) == len(outside):
        raise ValueError(
            f"this fit's scale follows the market, which also holds {listed(lacking)}: "
            "pass the new days of the whole panel"
        )
    if lacking:
        message = f"the market's shock is taken without {listed(lacking)}, which the data lacks"
        warnings.warn(message, DataWarning, stacklevel=stacklevel + 1)
