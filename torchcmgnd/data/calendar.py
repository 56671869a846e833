"""Recognises an index of dates, whatever type holds them."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

_DATE_TYPES = (datetime.date, np.datetime64, pd.Period)
# Text counts as dates only where exactly one of a pattern's formats reads every label.
_FORMATS = {
    r"\d{4}[-/]\d\d([-/]\d\d([T ].+)?)?": ("ISO8601",),
    r"(18|19|20|21)\d{6}": ("%Y%m%d",),
    r"\d\d?/\d\d?/\d{4}": ("%d/%m/%Y", "%m/%d/%Y"),
    r"\d\d?-\d\d?-\d{4}": ("%d-%m-%Y", "%m-%d-%Y"),
    r"\d\d?\.\d\d?\.\d{4}": ("%d.%m.%Y",),
}


def _converted(labels: Any, date_format: str | None = None) -> pd.DatetimeIndex | None:
    for utc in (False, True):  # labels in several time zones compare only in UTC
        try:
            dates = pd.to_datetime(labels, format=date_format, utc=utc)
        except (ValueError, TypeError, OverflowError):
            continue
        if isinstance(dates, pd.DatetimeIndex):
            return dates
    return None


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
    for pattern, formats in _FORMATS.items():
        if re.fullmatch(pattern, str(given[0])):
            readings = [_converted(index.astype(str), form) for form in formats]
            valid = [dates for dates in readings if dates is not None]
            return valid[0] if len(valid) == 1 else None
    return None
