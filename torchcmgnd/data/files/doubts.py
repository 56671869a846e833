"""Reasons to think that the columns which were read are not what the user meant."""

from collections.abc import Iterator

import numpy as np

from .hints import Hints
from .vocabulary import PRICES, RETURNS, field

_NEGATIVE_SHARE = 0.2  # the least share of returns that are negative; hardly any prices are
_ENOUGH_VALUES = 20  # to judge a column by its values
_FEW_COLUMNS = 12  # a table with more is a panel of series, whatever one of them is called
_VOLUME_MOVE = 0.15  # a volume's median log change from row to row is above this
_PRICE_MOVE = 0.05  # and a price's is below this, even from month to month


def _given(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _median_move(values: np.ndarray) -> float:
    positive = values[values > 0]
    enough = len(positive) >= _ENOUGH_VALUES and not (values < 0).any()
    return float(np.median(np.abs(np.diff(np.log(positive))))) if enough else np.nan


def about_fields(values: np.ndarray, fields: list[str], hints: Hints) -> Iterator[str]:
    """Tell if the ``fields`` that were read hold returns in place of prices, or the reverse."""
    kinds = set(map(field, fields))
    if not kinds or None in kinds:
        return
    column, given = f"its column {fields[0]!r}", _given(values)
    returns, prices = kinds <= set(RETURNS), kinds <= set(PRICES)
    if returns and hints.wanted == "prices":
        yield f"{column} holds returns, not prices; use read_returns"
    elif returns and len(given) >= _ENOUGH_VALUES and given.min() > 0:
        yield (
            f"{column} is always positive, so it may hold gross returns, yields or an index; if it "
            "holds returns, pass it as price_column="
        )
    elif prices and hints.wanted == "returns" and (given < 0).sum() < _NEGATIVE_SHARE * len(given):
        yield (
            f"{column} seems to hold prices, not returns; use read_prices, or name the returns "
            "with price_column="
        )


def about_series(values: np.ndarray, names: list[str]) -> Iterator[str]:
    """Tell if a wide table's columns, of shape (rows, series), may be one instrument's fields."""
    if not 1 < len(names) <= _FEW_COLUMNS:
        return
    advice = "pass price_column= to read one column, or layout='wide' if all are separate series"
    tickers = all(name.isupper() for name in names)  # NAV and RET are tickers too
    fields = [
        name
        for name, column in zip(names, values.T, strict=True)
        if field(name) in (RETURNS if (column < 0).any() else PRICES)  # Value is also a factor
    ]
    if fields and not tickers:
        yield f"every column was read as a series, though {fields[0]!r} names a field; {advice}"
        return
    columns = list(map(_given, values.T))
    moves = list(map(_median_move, columns))
    if any(move < _PRICE_MOVE for move in moves):
        for name, column, move in zip(names, columns, moves, strict=True):
            if move > _VOLUME_MOVE and (column % 1 == 0).all():
                yield f"its column {name!r} jumps like a volume, but was read as a series; {advice}"
