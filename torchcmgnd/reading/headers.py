"""Finds the row of names among the titles, codes, fields and units above a table."""

from collections.abc import Collection
from typing import NamedTuple

from . import dates, numbers, vocabulary


class Header(NamedTuple):
    """The names of all columns; empty strings where there are none."""

    names: list[str]
    tickers: list[str] | None = None  # a second row, where ``names`` are fields such as Close


class _Row(NamedTuple):
    cells: list[str]
    values: list[str]  # the cells that stand above numbers
    promise: int  # see `vocabulary.promise_of_names`

    @property
    def full(self) -> bool:
        return all(self.values)

    @property
    def distinct(self) -> bool:
        return len(set(self.values)) == len(self.values)

    @property
    def units(self) -> bool:
        figures = any(map(numbers.has_decimals, self.values))
        return self.promise < 0 or figures or all(map(vocabulary.is_unit, self.values))

    @property
    def fields(self) -> bool:
        known = sum(vocabulary.field(name) is not None for name in self.values)
        return 2 * known > len(self.values)


def _row(cells: list[str], numeric: Collection[int], date: int | None) -> _Row:
    label = "" if date is None else cells[date]
    return _Row(cells, [cells[column] for column in numeric], vocabulary.promise_of_names(label))


def _spanning(row: _Row, numeric: Collection[int]) -> _Row:
    """Let each cell stand for the blank ones on its right, as a merged cell does."""
    cells = list(row.cells)
    for column in range(1, len(cells)):
        cells[column] = cells[column] or cells[column - 1]
    values = {column: cells[column] for column in numeric}
    return _Row([values.get(c, "") for c in range(len(cells))], list(values.values()), row.promise)


def _tickers(fields: _Row, rows: list[_Row], numeric: Collection[int]) -> _Row | None:
    """Find the row that says whose field each column is."""
    if any(map(vocabulary.names_series, fields.cells)):
        return None  # a long table
    at, options = rows.index(fields), []
    for position, row in enumerate(rows):
        row = row if fields.distinct else _spanning(row, numeric)
        if position == at or row.units or row.fields:
            continue
        if not fields.distinct:
            fitting = len(set(zip(row.values, fields.values, strict=True))) == len(row.values)
        else:
            one_or_two = len(set(row.values)) <= 2
            fitting = one_or_two and (abs(position - at) == 1 or row.promise > 0)
        if row.full and fitting:
            options.append(row)
    return max(reversed(options), key=lambda row: row.promise, default=None)


def _rank(row: _Row) -> tuple[bool, int, bool]:
    """A row of names fills most columns, all differently, and may say what it is."""
    named = list(filter(None, row.values))
    plausible = 2 * len(named) > len(row.values) and len(set(named)) == len(named)
    return plausible, row.promise, not row.units


def choose(
    above: list[list[str]], numeric: Collection[int], date: int | None, first_is_given: bool
) -> Header | None:
    """Choose among the rows ``above`` a table, whose columns ``numeric`` hold numbers."""
    rows = [_row(cells, numeric, date) for cells in above]
    if first_is_given and rows and not any(row.fields for row in rows[:2]):
        return Header(rows[0].cells)
    rows = [row for row in rows if not (row.values and dates.spelled(row.values[0]))] or rows
    fields = next((row for row in reversed(rows) if row.fields), None)
    if fields is not None and (tickers := _tickers(fields, rows, numeric)):
        return Header(fields.cells, tickers.cells)
    options = [row for row in reversed(rows) if any(row.values)]
    if not options:  # the names may stand over each series' own dates
        spans = [_spanning(row, numeric) for row in rows[-1:] if len(numeric) > 1]
        return next((Header(row.cells) for row in spans if row.full and row.distinct), None)
    best = max(options, key=_rank)
    if fields is not None and fields.distinct and fields.promise >= 0:
        best = fields
    elif not best.distinct and not best.units:
        # One unknown field for all series, whose names stand over their dates.
        tickers = _tickers(best, rows, numeric)
        return Header(best.cells, tickers.cells if tickers else None)
    return Header(best.cells)
