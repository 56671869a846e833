"""Whole columns of dates, read in one way and kept as they are written, whatever their zone."""

import datetime
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .dates import (
    COUNTINGS,
    Clock,
    Day,
    Stamp,
    from_parts,
    is_dotted,
    read_clocks,
    spelled,
    spreadsheet_day,
    whole_text,
)
from .hints import FileError, Hints, Warn
from .numbers import distinct, is_missing, quoted, trimmed

# Day numbers of today from Stata, SAS and R, read as a spreadsheet's, fall before this year.
_EARLY_FOR_A_SPREADSHEET = 1975
_TRIED_NUMBERS = 100  # about as many bare numbers decide how a column counts time


class DateColumns(NamedTuple):
    """The columns that together date a row."""

    day: tuple[int, ...]  # one column, or those of the year, the month and perhaps the day
    clock: tuple[int, ...] = ()  # one column, or those of the hour, the minute and the second


def _joined(body: pd.DataFrame, columns: tuple[int, ...], join: Callable[..., Any]) -> pd.Series:
    if len(columns) == 1:
        return body[columns[0]]
    codes, parts = pd.MultiIndex.from_frame(body[list(columns)].astype(object)).factorize()
    return pd.Series(np.array(list(map(join, parts)), dtype=object)[codes], body.index)


class _Column:
    """The different cells of a column whose index holds the line numbers."""

    def __init__(self, column: pd.Series, hints: Hints) -> None:
        self.lines, (self.codes, cells) = column.index, distinct(column)
        self.size = len(cells)
        self.cells = {
            c: cell for c, cell in enumerate(cells) if not is_missing(cell, hints.na_values)
        }

    def refuse(self, code: int, problem: str) -> FileError:
        line = self.lines[np.argmax(self.codes == code)]
        return FileError(f"{quoted(self.cells[code])} {problem}", line)

    def by_row(self, values: np.ndarray, dtype: str, missing: Any) -> np.ndarray:
        table = np.full(self.size, missing, dtype)
        table[list(self.cells)] = values
        return table[self.codes]


def _stamps(column: _Column, hints: Hints, warn: Warn) -> dict[int, Stamp]:
    stamps = {code: spelled(cell, hints.date_format) for code, cell in column.cells.items()}
    bare = {code: trimmed(column.cells[code]) for code, stamp in stamps.items() if stamp is None}
    if bare and hints.date_format is None:
        # One way must read them all. Spreadsheets leave day numbers among dates that they missed.
        ways = COUNTINGS if len(bare) == len(stamps) else (spreadsheet_day,)
        sample = list(bare.values())[:: len(bare) // _TRIED_NUMBERS + 1]
        counting = max(ways, key=lambda way: sum(bool(way(text)) for text in sample))
        stamps |= {code: counting(text) for code, text in bare.items()}
        year = max((stamp.day.parts[0] for stamp in stamps.values() if stamp), default=None)
        if counting is spreadsheet_day and year and year < _EARLY_FOR_A_SPREADSHEET:
            warn(
                f"its day numbers were counted from 1900, as in a spreadsheet, and so end in "
                f"{year}; if they are from Stata, SAS or R, export them as written dates"
            )
    for code, stamp in stamps.items():
        if stamp is None:
            problem = "is not a date; correct it, or pass date_format= or date_column="
            raise column.refuse(code, problem)
    return {code: stamp for code, stamp in stamps.items() if stamp}


def _in_one_order(
    days: dict[Day, int], column: _Column, hints: Hints, warn: Warn
) -> list[datetime.date]:
    """Settle the order of day, month and year. ``days`` gives a cell's code for each day."""
    codes = list(days.values())
    unsettled = [day for day in days if len(day.orders) > 1]
    orders = [o for o in ("dmy", "mdy", "ymd") if all(o in day.orders for day in unsettled)]
    if hints.dayfirst is not None or not unsettled:
        orders = ["dmy" if hints.dayfirst else "mdy"]
    readings: dict[str, list[Any]] = {o: [day.read(o) for day in days] for o in orders}
    valid = {order: dates for order, dates in readings.items() if None not in dates}
    if not valid:
        code = codes[max(dates.index(None) for dates in readings.values())]
        problem = "is not a date in the order of the others" if unsettled else "is not a date"
        raise column.refuse(code, f"{problem}; correct it, or pass dayfirst= or date_format=")
    if "ymd" in valid and len(valid) > 1:
        # With two-digit years, days read as years scatter a series over decades.
        jumps = {o: np.abs(np.diff(np.array(d, "datetime64[D]"))).sum() for o, d in valid.items()}
        if jumps.pop("ymd") < min(jumps.values()):
            problem = "may begin or end with its year; pass dayfirst= or date_format='%y/%m/%d'"
            raise column.refuse(days[unsettled[0]], problem)
        del valid["ymd"]
    if len(valid) > 1 and valid["dmy"] != valid["mdy"]:
        code = next(c for c, a, b in zip(codes, valid["dmy"], valid["mdy"], strict=True) if a != b)
        if not is_dotted(column.cells[code]):
            problem = "is ambiguous, as no day is above 12; pass dayfirst=True or dayfirst=False"
            raise column.refuse(code, problem)
        warn("no day is above 12, so dotted dates were read day first; dayfirst=False changes that")
    return next(iter(valid.values()))


def _times(column: _Column, clocks: Sequence[Any]) -> dict[str, np.ndarray]:
    seconds = np.array(clocks, dtype=float).reshape(-1, len(Clock._fields))
    micros = (seconds * 1e6).round().astype(np.int64).astype("timedelta64[us]")
    return {
        name: column.by_row(values, "timedelta64[us]", 0)
        for name, values in zip(("time", "offset"), micros.T, strict=True)
    }


def read_dates(
    body: pd.DataFrame, dating: Sequence[DateColumns], hints: Hints, warn: Warn
) -> pd.DataFrame:
    """Read the rows' dates, by each of ``dating`` in turn, in one order of day and month.

    The result is indexed by line. It has the columns day (NaT where the cell is blank), time
    (since midnight) and offset (of the zone from UTC).
    """
    column = _Column(pd.concat([_joined(body, own.day, from_parts) for own in dating]), hints)
    stamps = _stamps(column, hints, warn)
    days: dict[Day, int] = {}
    for code, stamp in stamps.items():
        days.setdefault(stamp.day, code)
    dates = np.array(_in_one_order(days, column, hints, warn), "datetime64[D]")
    position = {day: i for i, day in enumerate(days)}
    day = dates[[position[stamp.day] for stamp in stamps.values()]]
    times = _times(column, [stamp.clock for stamp in stamps.values()])
    for block, own in enumerate(dating):
        if not own.clock:
            continue
        cells = _joined(
            body, own.clock, lambda parts: ":".join(whole_text(p).zfill(2) for p in parts)
        )
        clock_column = _Column(cells, hints)
        clocks = read_clocks(list(clock_column.cells.values()))
        for code, clock in zip(clock_column.cells, clocks, strict=True):
            if clock is None:
                raise clock_column.refuse(code, "is not a time of day; correct it")
        for name, values in _times(clock_column, clocks).items():
            times[name][block * len(body) : (block + 1) * len(body)] = values
    columns = {"day": column.by_row(day, "datetime64[us]", "NaT"), **times}
    return pd.DataFrame(columns, column.lines, copy=False)
