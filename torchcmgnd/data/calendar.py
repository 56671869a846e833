"""Recognises an index of dates, whatever type holds them."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_DATE_TYPES = (datetime.date, np.datetime64, pd.Period)
_ISO = r"\d{4}[-/]\d\d([-/]\d\d([T ].+)?)?"
_QUARTER = r"\d{4}-?Q[1-4]"
_COMPACT = r"(18|19|20|21)\d{6}"
_CLOCK = r"( \d\d?:\d\d)(:\d\d)?( [AP]M)?$"
_FIELD = r"\d+|[A-Za-z]+"
_BURST = 100  # times the shortest step between dates: a longer pause is no holiday
# What the fields of a date may be, by their kinds: a (w)ord, (f)our digits, or a small (n)umber.
_FIELDS = {
    "nnf": ("dmY", "mdY"),
    "fnn": ("Ymd",),
    "nwf": ("dbY", "dBY"),
    "wnf": ("bdY", "BdY"),
    "fwn": ("Ybd", "YBd"),
    "wf": ("bY", "BY"),
    "nf": ("mY",),
    "nnn": ("dmy", "mdy", "ymd"),
    "nwn": ("dby", "dBy", "ybd"),
    "wnn": ("bdy", "Bdy"),
}


def _formats(label: str) -> list[str]:
    """Return the formats in which a label might be a date."""
    if re.fullmatch(_ISO, label):
        return ["ISO8601"]
    if re.fullmatch(_COMPACT, label):
        return ["%Y%m%d"]
    time = ""
    if clock := re.search(_CLOCK, label):
        _, seconds, half = clock.groups()
        time = (" %I:%M" if half else " %H:%M") + ":%S" * bool(seconds) + " %p" * bool(half)
        label = label[: clock.start()]
    if not re.fullmatch(r"\w+([-/. ,]+\w+)+", label) or re.fullmatch(r"\d+\.\d+", label):
        return []
    fields = re.findall(_FIELD, label)
    kinds = "".join("w" if f.isalpha() else "f" if len(f) == 4 else "n" for f in fields)
    orders = _FIELDS.get(kinds, ())
    if kinds == "nnf" and "." in label:  # nobody writes the month first with dots
        orders = ("dmY",)
    return [re.sub(_FIELD, "%{}", label).format(*order) + time for order in orders]


def _converted(labels: Any, date_format: str | None = None) -> pd.DatetimeIndex | None:
    for utc in (False, True):  # labels in several time zones compare only in UTC
        try:
            dates = pd.to_datetime(labels, format=date_format, utc=utc)
        except (ValueError, TypeError, OverflowError):
            continue
        if isinstance(dates, pd.DatetimeIndex):
            return dates
    return None


def _readings(index: pd.Index, like: Any = None) -> list[pd.DatetimeIndex]:
    """Return each different way in which all labels of an index can be read as dates.

    With ``like``, another index of text, only the ways that also read that one count.
    """
    first = str(index.dropna()[0])
    if re.fullmatch(_QUARTER, first) and index.astype(str).str.fullmatch(_QUARTER).all():
        return [pd.PeriodIndex(index.astype(str), freq="Q").to_timestamp()]
    readings: list[pd.DatetimeIndex] = []
    for form in _formats(first):
        if like is not None and _converted(like, form) is None:
            continue
        dates = _converted(index.astype(str), form)
        if dates is not None and not any(map(dates.equals, readings)):
            readings.append(dates)
    return readings


def _is_text(index: pd.Index) -> bool:
    labels = index.categories if isinstance(index, pd.CategoricalIndex) else index
    return labels.inferred_type == "string" and not index.isna().all()


class _Misfit(NamedTuple):
    """What speaks against one reading of some text, the gravest first."""

    ends_early: bool
    out_of_order: bool
    in_bursts: bool  # as the firsts of months are, if read as the first days of each January
    n_unknown: int  # days that the other side lacks
    span: pd.Timedelta  # of both sides' days together

    @classmethod
    def of(cls, reading: pd.DatetimeIndex, known: pd.DatetimeIndex, following: bool) -> "_Misfit":
        days, known = (dates.dropna().tz_localize(None).normalize() for dates in (reading, known))
        steps = np.diff(days.unique().sort_values())
        return cls(
            following and days.max() < known.max(),
            not (days.is_monotonic_increasing or days.is_monotonic_decreasing),
            len(steps) > 0 and steps.max() > _BURST * steps.min(),
            int((~days.isin(known)).sum()),
            max(days.max(), known.max()) - min(days.min(), known.min()),
        )


def settled(index: pd.Index, beside: pd.Index, following: bool = False) -> pd.Index:
    """Read text such as 01/02/24 as the dates of another index imply; else return ``index``.

    ``following`` says that it should go on from those dates.
    """
    if not _is_text(index) or as_dates(index) is not None or (known := as_dates(beside)) is None:
        return index
    readings = (_readings(index, beside) if _is_text(beside) else []) or _readings(index)
    if not readings or known.isna().all():
        return index
    misfits = [_Misfit.of(reading, known, following) for reading in readings]
    if misfits.count(min(misfits)) > 1:
        raise ValueError(
            f"can't tell the day from the month in dates such as {index.dropna()[0]!r}: "
            "convert them with pandas.to_datetime"
        )
    return readings[misfits.index(min(misfits))]


def as_dates(index: Any) -> pd.DatetimeIndex | None:
    """Return the labels of a pandas index as dates, in their given order, or None if they aren't.

    Dates may be NumPy's, Arrow's or Python's, periods (which give their start), categories of any
    of these, or text and whole numbers that can be read in one way only, such as 2024-01-31.
    """
    if isinstance(index, pd.DatetimeIndex):
        return index
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if not isinstance(index, pd.Index) or isinstance(index, pd.RangeIndex):
        return None
    if isinstance(index, pd.MultiIndex):
        return as_dates(index.get_level_values(0)) if index.nlevels == 1 else None
    given = index.dropna()
    if given.empty:
        return None
    if isinstance(given[0], _DATE_TYPES):
        if not all(isinstance(label, _DATE_TYPES) for label in given):
            return None
        return _converted([x.start_time if isinstance(x, pd.Period) else x for x in index])
    if not re.search(r"\d{4}", str(given[0])):  # without a century, a few days are never plain
        return None
    readings = _readings(index)
    return readings[0] if len(readings) == 1 else None


def time_keys(index: Any) -> pd.Index | None:
    """Return values that sort as the labels do in time, or None if the labels don't tell.

    Beside dates, durations tell, as does the one level of an index that varies. So does text that
    can be read in several ways, such as 01/02/24, if it runs in one direction in one of them.
    """
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(i) for i in range(index.nlevels)]
        varying = [level for level in levels if level.nunique() > 1]
        return time_keys(varying[0]) if len(varying) == 1 else None
    if (dates := as_dates(index)) is not None or not isinstance(index, pd.Index):
        return dates
    if index.dtype.kind == "m":
        return index
    if not _is_text(index):
        return None
    readings = _readings(index)
    in_order = [dates for dates in readings if dates.is_monotonic_increasing]
    in_order += [dates for dates in readings if dates.is_monotonic_decreasing]
    if in_order:
        return in_order[0]
    return readings[0] if len(readings) == 1 else None
