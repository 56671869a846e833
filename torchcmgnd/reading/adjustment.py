"""Vendors' conventions for values: codes for what is missing, signs, and split factors."""

import numpy as np
import pandas as pd

from . import vocabulary
from .vocabulary import RETURNS, UNADJUSTED, Field, field

# CRSP's reasons for a missing return, as letters (with a point in SAS and Stata) and as numbers.
_LETTER_CODES = frozenset(form for c in "ABCDEPST" for form in (c, f".{c}", f".{c.lower()}"))
_NUMBER_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)
_MISSING_NUMBERS = (-99.99, -999.0)  # as in the data library of Fama and French
_SMALLEST_SPLIT = np.log(1.1)  # smaller steps of a factor are lost among a day's ordinary moves


def letter_codes(name: str, holds_returns: bool) -> frozenset[str]:
    """Return the letters that mark a missing value in the column of this name."""
    return _LETTER_CODES if holds_returns or field(name) in RETURNS else frozenset()


def decoded(values: np.ndarray, name: str) -> np.ndarray:
    """Replace the numbers that stand for something else in the column of this name."""
    if not (values <= 0).any():
        return values
    if vocabulary.signs_midpoints(name):
        return np.where(values == 0, np.nan, np.abs(values))
    missing = np.isin(values, _MISSING_NUMBERS)
    impossible = (values < -1) & ~missing  # as a fraction, which is how CRSP writes returns
    if np.isin(values[impossible], _NUMBER_CODES).all():
        missing |= impossible
    return np.where(missing, np.nan, values)


def factor_column(names: list[str], price: int) -> int | None:
    """Find the split factor for the column ``price``, unless that is adjusted already."""
    if field(names[price]) not in UNADJUSTED:
        return None
    kinds = list(map(field, names))
    return next((kinds.index(k) for k in (Field.DIVISOR, Field.FACTOR) if k in kinds), None)


def adjusted(prices: pd.DataFrame, factors: pd.DataFrame, name: str) -> pd.DataFrame:
    """Apply the split factors from the column of this name. Both have shape (dates, series).

    A factor of no fixed convention may be cumulative or stand on the day of the split alone, may
    be either way up, and may be in the prices already. The reading that best removes the jumps on
    the days of the splits is taken, and each series' latest price stays as it is.
    """
    levels = factors.where(factors > 0).ffill().bfill().fillna(1.0)
    if field(name) is Field.DIVISOR:
        return prices / levels
    moves = np.log(prices.where(prices > 0).ffill()).diff().fillna(0.0).to_numpy()
    cumulative = np.log(levels).diff().fillna(0.0).to_numpy()
    ratios = np.log(factors.where(factors > 0, 1.0)).to_numpy()
    new_shares = np.log1p(factors.where(factors > -1, 0.0)).to_numpy()

    def gain(steps: np.ndarray) -> float:
        splits = np.abs(steps) > _SMALLEST_SPLIT
        return float((moves[splits] ** 2 - (moves + steps)[splits] ** 2).sum())

    best = max((cumulative, -cumulative, ratios, -ratios, new_shares), key=gain)
    if gain(best) <= 0:
        return prices
    total = best.cumsum(axis=0)
    return prices * np.exp(total - total[-1])
