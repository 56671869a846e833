"""A portfolio's weights on each day of a panel."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.containers import as_holdings, labels_of
from ..data.matching import ABSENT, both_dated, comparable, identical, on_days
from ..data.naming import day_name
from ..data.samples import numbers
from ..results.forecasting.portfolio import weights_of


def _rows_by_date(given: pd.Index, days: pd.Index) -> np.ndarray:
    """Return each day's latest row up to that day, and `ABSENT` before the first."""
    given, days = comparable(given, days)
    if given.hasnans:
        raise ValueError("the weights have a row without a date")
    if given.has_duplicates:
        raise ValueError(f"the weights list the day {day_name(given[given.duplicated()][0])} twice")
    order = given.argsort()
    return np.append(ABSENT, order)[given[order].get_indexer(days, method="ffill") + 1]


def _rows_in_force(weights: pd.DataFrame, days: pd.Index) -> np.ndarray:
    """Return the row that holds on each day, or `ABSENT`.

    A row holds from its own day until the next row. So does the last, unless the table is a daily
    one, which has a row for every day that it spans, and says nothing of later days.
    """
    given, counted = labels_of(weights), np.arange(len(weights), dtype=float)
    if both_dated(given, days) and not identical(given, days):
        rows = _rows_by_date(given, days)
    else:
        mismatch = f"there are {len(days)} days, but weights for {len(weights)}: give both dates"
        found = on_days(counted, given, days, len(days), "weights", mismatch)
        rows = pd.Series(found).ffill().fillna(ABSENT).to_numpy(int)
    changes = np.flatnonzero(np.diff(rows, prepend=ABSENT))
    if len(changes) > 1 and (np.diff(changes) == 1).all():
        rows[changes[-1] + 1 :] = ABSENT
    return rows


def weights_by_day(weights: Any, panel: pd.DataFrame) -> np.ndarray:
    """Return weights (days, series), or (series,) if they are the same on every day."""
    names, weights = list(panel.columns), as_holdings(weights)
    if not isinstance(weights, pd.DataFrame):
        return weights_of(weights, names)
    if weights.empty:
        raise ValueError("the table of weights is empty")
    table = np.zeros((len(weights) + 1, len(names)))  # the last row is `ABSENT`
    for name, column in weights.items():
        series, values = weights_of({name: 1.0}, names).argmax(), numbers(column)
        if values is None or np.isinf(values).any():
            raise ValueError(f"weights must be finite numbers or NaN, but those of {name!r} aren't")
        table[:-1, series] += np.nan_to_num(values)
    rows = _rows_in_force(weights, panel.index)
    if (rows == ABSENT).all():
        raise ValueError("the weights hold on none of the data's days")
    return table[rows]
