"""Recognises the numeric codes of a long table's series by their behaviour alone."""

import numpy as np
import pandas as pd

from . import dates, numbers, vocabulary
from .hints import Warn
from .outline import Outline

_STEADY = 0.75  # the share of a series' rows that are followed by one on the table's next date


def _may_be_codes(name: str, cells: list[str]) -> bool:
    known = vocabulary.field(name) or vocabulary.date_part(name) or vocabulary.names_clock(name)
    return not known and all(dates.whole_text(cell).isdecimal() for cell in cells)


def _parts_series(column: pd.Series, times: np.ndarray) -> bool:
    """Tell whether each value comes once on a date, and again on the next. ``times`` are ranks."""
    codes, cells = numbers.distinct(column)
    if not 1 < len(cells) <= len(column) / 2:
        return False
    order = np.lexsort((times, codes))
    steps = np.diff(times[order])[np.diff(codes[order]) == 0]
    return bool((steps == 1).mean() > _STEADY)


def _may_count_the_day(column: pd.Series) -> bool:
    """Tell whether the values could also be the times, or the numbers, of each day's bars."""
    if comes_in_blocks(column):
        return False
    cells = list(column.unique())
    values = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce")
    return values.max() - values.min() < len(cells) or all(dates.read_clocks(cells))


def comes_in_blocks(column: pd.Series) -> bool:
    codes, _ = numbers.distinct(column)  # numbered in the order in which they first appear
    return bool((np.diff(codes) >= 0).all())


def code_column(table: Outline, body: pd.DataFrame, times: pd.Series, warn: Warn) -> int | None:
    """Find whole numbers that tell apart the rows of one time, where no name or text does."""
    hints, names = table.hints, table.names
    settled = hints.series_column is not None or hints.layout in ("wide", "ohlc")
    if settled or table.tickers or vocabulary.permanent_number(names):
        return None
    others = table.other_columns()
    sampled = {column: list(map(numbers.trimmed, table.sampled(column))) for column in others}
    options = [column for column in others if _may_be_codes(names[column], sampled[column])]
    if not options:
        return None
    ranks, _ = pd.factorize(times, sort=True)
    found = next((column for column in options if _parts_series(body[column], ranks)), None)
    labels = (
        column
        for column in others
        if vocabulary.names_series(names[column])
        or numbers.holds_text(sampled[column], hints.na_values)
    )
    if found is None or any(body[c].nunique() >= body[found].nunique() for c in labels):
        return None
    if hints.layout is None and _may_count_the_day(body[found]):
        if hints.duplicates != "error":
            return None
        warn(
            f"its column {names[found]!r} was taken to name series; pass series_column= if it "
            "does, or duplicates='last' if it only counts the rows of each day"
        )
    return found
