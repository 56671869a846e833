"""Wide tables in blocks, such as ``Date,SPX,Date,DAX``, where each series has its own dates."""

import bisect
import itertools

import numpy as np
import pandas as pd

from . import numbers, vocabulary
from .dating import DateColumns
from .outline import Outline

_DISTINCT = 0.75  # of a block's own dates differ, even with some rows twice; of periods, half do


def _dates_of_blocks(names: list[str], dates: list[int], series: list[int]) -> list[int]:
    """Give each of the columns ``series`` one of the ascending columns ``dates``.

    A block starts with its dates, unless every block ends with them.
    """
    ahead, behind = names[: dates[0]], names[dates[-1] + 1 :]
    series_ahead = any(
        not (vocabulary.names_series(name) or vocabulary.names_row_numbers(name)) for name in ahead
    )
    trailing = series_ahead and not any(behind) and max(series) < dates[-1]
    following = (bisect.bisect(dates, column) for column in series)
    return [dates[at if trailing else max(at - 1, 0)] for at in following]


def _holds_periods(own: DateColumns, body: pd.DataFrame, missing: frozenset[str]) -> bool:
    """Tell dates that repeat, as those of each row's week or month do."""
    codes, cells = numbers.distinct(body[own.day[0]])
    dated = np.array([not numbers.is_missing(cell, missing) for cell in cells])
    n_distinct = dated.sum()
    if own.clock:
        n_distinct = len(body.loc[dated[codes], [*own.day, *own.clock]].drop_duplicates())
    return bool(n_distinct < _DISTINCT * dated[codes].sum())


def own_dates(table: Outline, body: pd.DataFrame, series: list[int]) -> list[DateColumns]:
    """Return the dates of each of the columns ``series``."""
    main, options = table.dating[0], {own.day[0]: own for own in table.dating}
    if table.hints.date_column is not None:
        name = table.names[main.day[0]]
        options = {column: own for column, own in options.items() if table.names[column] == name}
    if len(options) == 1 or not series:
        return [main] * len(series)
    # Columns of dates side by side, such as a period's start and end, head the same block.
    beside_main = itertools.takewhile(table.date_columns.__contains__, itertools.count(main.day[0]))
    first_block = set(beside_main)
    periods = {c for c, own in options.items() if _holds_periods(own, body, table.hints.na_values)}
    if main.day[0] in periods:  # a row's week may stand before its day
        finer = (options[column] for column in sorted((first_block & options.keys()) - periods))
        periods.remove(main.day[0])
        main = next((own for own in finer if table.varies_with(own, series[0])), main)
    names = ["" if column in periods else name for column, name in enumerate(table.names)]
    heads = _dates_of_blocks(names, sorted(options.keys() - periods), series)
    return [
        options[head]
        if head not in first_block and table.varies_with(options[head], column)
        else main
        for column, head in zip(series, heads, strict=True)
    ]


def _named_as_dates(names: list[str], dated: set[int]) -> set[int]:
    """Find names like those of the columns ``dated``: ``Date.1``, or ``DAX Date`` beside DAX."""
    words = [set(vocabulary.plain(name).split()) for name in names]
    of_dated = {word for column in dated for word in words[column]}
    for_dates = set(filter(vocabulary.names_dates, of_dated))

    def fits(column: int) -> bool:
        beside = [own for own in words[max(column - 1, 0) : column + 2] if not own & for_dates]
        return all(word.isdecimal() for word in words[column].difference(of_dated, *beside))

    return {column for column, own in enumerate(words) if own & for_dates and fits(column)}


def blank_dates(table: Outline, body: pd.DataFrame) -> set[int]:
    """Find the columns that are headed as a block's dates are, but hold nothing."""
    if not table.dating:
        return set()
    names, dated = table.names, table.date_columns
    headed = _named_as_dates(names, dated)
    if table.rows.start > table.span.start:  # a series' name may stand over its dates
        above = map(numbers.trimmed, table.sheet.cells(table.rows.start - 1))
        cells = zip(above, itertools.pairwise(names), strict=False)
        headed |= {c for c, (cell, (own, right)) in enumerate(cells) if own != cell == right != ""}
    return {
        column
        for column in headed - dated
        if column - 1 not in dated and numbers.is_blank(body[column], table.hints.na_values)
    }


def without_dates(table: Outline, body: pd.DataFrame, series: list[int]) -> list[int]:
    """Find those of the columns ``series`` that have values, in a block whose dates are blank."""
    blank = blank_dates(table, body)
    if not blank or not series:
        return []
    heads = _dates_of_blocks(table.names, sorted(blank | table.date_columns), series)
    return [
        column
        for column, head in zip(series, heads, strict=True)
        if head in blank and not numbers.is_blank(body[column], table.hints.na_values)
    ]
