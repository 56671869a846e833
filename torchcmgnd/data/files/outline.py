"""Finds the table in a sheet: its dates, its header, and the rows between title and footer."""

import re
from collections import Counter
from typing import Any, NamedTuple

from . import dates, numbers, vocabulary
from .hints import FileError, Hints
from .numbers import trimmed
from .sheets import Sheet

_HEAD = 200  # rows in which the table has to begin
_LEADING = 30  # columns in which dates are sought, beside the last one


class Outline(NamedTuple):
    """Where a table lies."""

    rows: range
    date: int | None  # the column of the dates
    names: list[str]  # of every column; empty strings where there is no header
    tickers: list[str] | None  # a second row of names, where ``names`` are fields such as Close
    sample: list[tuple[int, list[Any]]]  # some of the rows, each with its line


def position(column: str | int, names: list[str], argument: str) -> int:
    """Find a column by its name, in any letter case, or else by its position from 0."""
    for spell in (str, str.casefold):
        if isinstance(column, str) and spell(column.strip()) in (spelt := list(map(spell, names))):
            return spelt.index(spell(column.strip()))
    if str(column).isdecimal() and int(column) < len(names):
        return int(column)
    shown = ", ".join(map(repr, names[:12])) + ", ..." * (len(names) > 12)
    raise FileError(f"{argument}={column!r} is not among the columns {shown}")


def _at(cells: list[Any], column: int | None) -> Any:
    return cells[column] if column is not None and column < len(cells) else ""


def _spread(rows: range) -> list[int]:
    return [*rows[:30], *rows[30 :: len(rows) // 20 + 1]]


class _Finder:
    def __init__(self, sheet: Sheet, hints: Hints) -> None:
        self.sheet, self.hints, self.named_dates = sheet, hints, False
        self.top = 0
        if hints.header is not None:
            if hints.header not in sheet.lines:
                raise FileError("header= names a line that is blank or absent", hints.header)
            self.top = sheet.lines.index(hints.header)
        self.rows = range(self.top + (hints.header is not None), len(sheet.lines))
        self.date = self._date_column()

    def is_date(self, cell: Any) -> bool:
        return bool(
            dates.spelled(cell, self.hints.date_format)
            or (self.named_dates and dates.counted(cell))
        )

    def _date_column(self) -> int | None:
        sample = [self.sheet.cells(row) for row in _spread(self.rows)]
        head = [self.sheet.cells(row) for row in range(self.top, len(self.sheet.lines))[:30]]
        wanted = self.hints.date_column
        if wanted is not None:
            self.named_dates = True
            rows = [[trimmed(cell) for cell in cells] for cells in head]
            having = (r for r in rows if str(wanted).casefold() in map(str.casefold, r))
            return position(wanted, next(having, max(rows, key=len)), "date_column")
        width = max(map(len, sample), default=0)
        columns = sorted({*range(min(width, _LEADING)), max(width - 1, 0)})
        named = [c for c in columns if any(vocabulary.names_dates(_at(cells, c)) for cells in head)]
        for self.named_dates, among in ((False, columns), (True, named)):
            counts = Counter(c for c in among for cells in sample if self.is_date(_at(cells, c)))
            numeric = sum(any(map(numbers.is_number, cells[:_LEADING])) for cells in sample)
            enough = [c for c in counts if counts[c] >= max(numeric, *counts.values()) / 2]
            if enough:
                return min(enough, key=lambda c: (c not in named, c))
        self.named_dates = False
        return None

    def is_data(self, row: int, priced: bool = False) -> bool:
        cells = self.sheet.cells(row)
        if self.date is None:
            filled = [cell for cell in cells if not numbers.is_missing(cell, self.hints.na_values)]
            return sum(map(numbers.is_number, filled[:50])) > len(filled[:50]) / 2
        others = (cell for column, cell in enumerate(cells) if column != self.date)
        return self.is_date(_at(cells, self.date)) and (
            not priced or any(map(numbers.is_number, others))
        )

    def is_broken_data(self, row: int) -> bool:
        """Tell a row of prices with a bad date from a header or a footer."""
        cells = self.sheet.cells(row)
        digits = re.fullmatch(r"\W*\d[\w\W]{3,24}", trimmed(_at(cells, self.date)))
        return bool(digits) and any(
            numbers.is_number(c) for i, c in enumerate(cells) if i != self.date
        )

    def table_rows(self) -> range:
        first = next((row for row in self.rows[:_HEAD] if self.is_data(row, priced=True)), None)
        if first is None:
            first = next((row for row in self.rows[:_HEAD] if self.is_data(row)), None)
        if first is None:
            raise FileError(
                "found no rows of dates and numbers; if it has some, pass sep=, header=, "
                "date_column= or date_format="
            )
        while first > self.rows.start and (
            self.is_data(first - 1) or self.is_broken_data(first - 1)
        ):
            first -= 1
        last = self.rows[-1]
        while not (self.is_data(last) or self.is_broken_data(last)):
            last -= 1
        return range(first, last + 1)

    def header(self, first: int, width: int) -> tuple[list[str], list[str] | None]:
        top = max(self.top, first - 3) if self.hints.header is None else self.top
        rows = [[trimmed(cell) for cell in self.sheet.cells(row)] for row in range(top, first)][:3]
        short = bool(rows) and len(rows[-1]) == width - 1 and self.date == 0 and width > 1
        if short and not vocabulary.names_dates(rows[-1][0]) and (width > 2 or len(rows) == 1):
            rows[-1] = ["", *rows[-1]]  # R writes no name above its row names
        width = max([width, *map(len, rows[-1:])])
        rows = [(row + [""] * width)[:width] for row in rows]
        values = [
            [name for column, name in enumerate(row) if column != self.date and name]
            for row in rows
        ]
        while rows and not values[-1]:
            rows, values = rows[:-1], values[:-1]
        if not rows:
            return [""] * width, None
        if len(rows) > 1 and len(values[-2]) >= len(values[-1]):
            for names, tickers, fields in (
                (rows[-2], rows[-1], values[-2]),
                (rows[-1], rows[-2], values[-1]),
            ):
                known = sum(vocabulary.field(name) is not None for name in fields)
                repeats = len(set(fields)) < len(fields) or len(set(filter(None, tickers))) <= 2
                if 2 * known > len(fields) and repeats and not vocabulary.names_series(fields[0]):
                    return names, tickers
            if vocabulary.names_dates(_at(rows[-2], self.date)) and not _at(rows[-1], self.date):
                return rows[-2], None  # the last row holds units
        return rows[-1], None


def outline(sheet: Sheet, hints: Hints) -> Outline:
    """Find the table in ``sheet``."""
    if not sheet.lines:
        raise FileError("it is empty")
    finder = _Finder(sheet, hints)
    rows = finder.table_rows()
    sample = [(sheet.lines[row], sheet.cells(row)) for row in _spread(rows)]
    width = Counter(len(cells) for _, cells in sample).most_common(1)[0][0]
    names, tickers = finder.header(rows.start, width)
    if finder.date is None:
        if sum(bool(dates.spelled(name)) for name in names[:50]) > 1:
            raise FileError("its dates run across the columns; transpose it to one row a day")
        for column, name in enumerate(names[:_LEADING]):
            line, cell = sample[0][0], _at(sample[0][1], column)
            text = not numbers.is_number(cell) and not numbers.is_missing(cell, hints.na_values)
            if (vocabulary.names_dates(name) and column == 0) or text:
                problem = f"{trimmed(cell)[:40]!r} is not a date that is known"
                raise FileError(f"{problem}; pass date_format=, date_column= or sep=", line)
    elif finder.date >= len(names):
        raise FileError("the header has no column for the dates; pass header= or sep=")
    return Outline(rows, finder.date, names, tickers, sample)
