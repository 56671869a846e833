"""Recognises the open, high, low and close of one instrument by their behaviour alone."""

import itertools

import numpy as np
import pandas as pd

from . import numbers

_MOST_FIELDS = 60  # columns that one instrument may have
_NEARBY = 4  # the most columns from a high to its low, or from either to the close
_TESTED_ROWS = 300
_FAULTY = 0.02  # the share of a vendor's bars that may break their own bounds
_WIDEST = 10  # a bar's range, in moves from row to row
_RESTLESS = 0.2  # a price's move within the range, or its rate of crossing another: 0.3 is usual
_LOCKED = 0.05  # a range that changes by less than this many moves was computed from the price
_BEYOND_CHANCE = 10  # prices within their range, if none lies right on its edge


def _is_bar(low: np.ndarray, high: np.ndarray, others: list[np.ndarray]) -> bool:
    """Tell whether ``low`` and ``high`` enclose other columns as a bar does its open and close.

    Separate series, such as the yields of a curve, may also lie between two others. But then the
    range is many times their daily move, or they keep their places in it from day to day.
    """
    rows = (high > low) & (low > 0)
    if rows.sum() < 3 or (high < low).mean() > _FAULTY:
        return False
    width, places, locked = (high - low)[rows], [], False
    for other in others:
        place = (other - low)[rows] / width
        if ((place >= 0) & (place <= 1)).mean() < 1 - _FAULTY:
            continue
        move = np.nanmean(np.abs(np.diff(other[rows])))
        if np.median(width) < _WIDEST * move:
            places.append(place)
            locked |= np.abs(np.diff(width)).mean() < _LOCKED * move
    if np.size(places) < _BEYOND_CHANCE and not np.isin(places, (0, 1)).any():
        return False
    moves = [np.nanmedian(np.abs(np.diff(place))) for place in places]
    crossings = [np.diff(a > b).mean() for a, b in itertools.combinations(places, 2)]
    return bool(locked or max(moves + crossings) > _RESTLESS)


def low_and_high(body: pd.DataFrame, decimal: str) -> tuple[int, int] | None:
    """Find the columns of a low and a high, if there are any."""
    if not 3 <= body.shape[1] <= _MOST_FIELDS:
        return None
    head = body.head(_TESTED_ROWS).astype(object).map(numbers.value, decimal=decimal).astype(float)
    if (head.iloc[0] == head.iloc[0, 0]).all():
        return None  # series that were rebased to one level, and so start out close together
    values = {column: cells.to_numpy() for column, cells in head.items()}
    for low, high in itertools.permutations(values, 2):
        if abs(low - high) > _NEARBY:
            continue
        near = range(min(low, high) - _NEARBY, max(low, high) + _NEARBY + 1)
        others = [values[c] for c in near if c in values and c not in (low, high)]
        if _is_bar(values[low], values[high], others):
            return low, high
    return None
