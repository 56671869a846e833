"""One file as a frame of dates by series."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import dates, numbers, vocabulary
from .hints import FileError, Hints, check_size
from .layout import Layout, layout
from .numbers import trimmed
from .outline import Outline, outline, position
from .sheets import Sheet, open_sheet


class Table(NamedTuple):
    """What one file holds."""

    prices: pd.DataFrame
    taken: str | None  # the field chosen as the price
    doubts: list[str]


def _sample_cells(table: Outline) -> Iterator[tuple[int, Any]]:
    for line, cells in table.sample:
        yield from ((line, cell) for column, cell in enumerate(cells[:400]) if column != table.date)


def _likely_decimal(sheet: Sheet, table: Outline) -> tuple[str | None, bool]:
    """Return the decimal mark if a sample shows it, and whether that is only a presumption."""
    found = numbers.evidence(_sample_cells(table))
    for mark in ".,":
        if mark in found:
            return mark, False
    first = table.sample[0][1]
    continental = sheet.sep == ";" or (
        table.date is not None and any(map(dates.is_dotted, first[:30]))
    )
    return (".", True) if list(found) == ["?."] and not continental else (None, False)


def _decimal(body: pd.DataFrame, columns: list[int], sheet: Sheet) -> str:
    """Settle the decimal mark on whole columns."""
    found = numbers.evidence(cell for column in columns for cell in body[column].items())
    if "?," in found or ("?." in found and sheet.sep != ","):
        raise numbers.ambiguous(*found.get("?,", found.get("?.", (0, ""))))
    return "," if "," in found else "."


def _check_presumed_point(values: np.ndarray, lines: pd.Index) -> None:
    """Catch 999 followed by 1.001, where the point separates thousands."""
    with np.errstate(all="ignore"):
        jumps = np.abs(np.log10(values[1:] / values[:-1]) ** 2 - 9) < 1
    if jumps.any():
        row, column = np.argwhere(jumps)[0]
        row += values[row + 1, column] < values[row, column]
        raise numbers.ambiguous(lines[row], f"{values[row, column]:.3f}")


def _without_stray_rows(body: pd.DataFrame, table: Outline, hints: Hints) -> pd.DataFrame:
    """Drop repeated headers and rows of blanks, and refuse cells beyond the header."""
    if table.date is not None:
        codes, cells = pd.factorize(body[table.date].to_numpy(dtype=object), use_na_sentinel=False)
        texts = np.array([trimmed(cell) for cell in cells], dtype=object)[codes]
        stray = (texts == table.names[table.date]) & (texts != "")
        for row in np.flatnonzero(texts == ""):
            stray[row] = all(numbers.is_missing(cell, hints.na_values) for cell in body.iloc[row])
        body = body[~stray] if stray.any() else body
    for column in body.columns[len(table.names) :]:
        for line, cell in body[column].dropna().items():
            if trimmed(cell):
                raise FileError(
                    f"it has more cells than the header's {len(table.names)}; quote numbers that "
                    "hold the separator, or pass sep= or header=",
                    line,
                )
    return body


def collect(keys: pd.DataFrame, values: np.ndarray, policy: str) -> pd.DataFrame:
    """Lay out prices by the columns date and series of ``keys``, whose index holds their lines."""
    series, names = pd.factorize(keys["series"])
    day, days = pd.factorize(keys["date"], sort=True)
    check_size(len(days), len(names))
    priced = np.flatnonzero(~np.isnan(values))[:: -1 if policy == "last" else 1]
    cell = (day * len(names) + series)[priced]
    _, first, group = np.unique(cell, return_index=True, return_inverse=True)
    kept = priced[first][group]
    conflicts = np.flatnonzero(values[kept] != values[priced])
    if policy == "error" and len(conflicts):
        a, b = kept[conflicts[0]], priced[conflicts[0]]
        raise FileError(
            f"{names[series[a]]!r} has two prices for {days[day[a]]:%Y-%m-%d}: {values[a]:g} "
            f"({keys.index.name} {keys.index[a]}) and {values[b]:g} ({keys.index.name} "
            f"{keys.index[b]}); correct one, or pass duplicates='first' or duplicates='last'"
        )
    table = np.full(len(days) * len(names), np.nan)
    table[cell] = values[kept]
    return pd.DataFrame(
        table.reshape(len(days), -1), pd.DatetimeIndex(days, name="date"), list(names)
    )


def _arrange(
    values: np.ndarray, body: pd.DataFrame, days: pd.Index | None, chosen: Layout, hints: Hints
) -> pd.DataFrame:
    names = [name for name, _ in chosen.series]
    if chosen.labels is None and len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise FileError(f"two columns are named {twice!r}; rename one")
    if chosen.labels is None and (days is None or days.is_unique):
        return pd.DataFrame(values, days, names, copy=False).sort_index()
    if days is None:
        raise FileError("a long table needs dates; pass date_column=")
    series: Any = np.tile(np.array(names, dtype=object), len(body))
    if chosen.labels is not None:
        codes, cells = pd.factorize(
            body[chosen.labels].to_numpy(dtype=object), use_na_sentinel=False
        )
        series = np.array([trimmed(cell) for cell in cells], dtype=object)[codes]
        if (series == "").any():
            raise FileError("the series has no name", body.index[np.argmax(series == "")])
    lines = body.index.repeat(len(names)).rename("line")
    keys = pd.DataFrame({"date": days.repeat(len(names)), "series": series}, lines)
    return collect(keys, values.ravel(), hints.duplicates)


def read_table(source: Any, stem: str, hints: Hints) -> Table:
    """Read one file. ``stem`` names a series that the file doesn't name."""
    sheet = open_sheet(source, hints)
    table, doubts = outline(sheet, hints), list[str]()
    raw = {
        c for c, name in enumerate(table.names) if c == table.date or vocabulary.names_series(name)
    }
    first = table.sample[0][1][: len(table.names)]
    raw |= {
        c
        for c, cell in enumerate(first[:30])
        if trimmed(cell).isalpha() and trimmed(cell).isupper()
    }
    if hints.series_column is not None:
        raw.add(position(hints.series_column, table.names, "series_column"))
    decimal, presumed = (hints.decimal, False) if hints.decimal else _likely_decimal(sheet, table)
    body = _without_stray_rows(sheet.body(table.rows, len(table.names), raw, decimal), table, hints)

    days = None if table.date is None else dates.parse(body[table.date], hints, doubts.append)
    if days is None:
        doubts.append("it has no dates, so its rows were taken to be oldest first")
    chosen = layout(table, body, stem, days is not None and not days.is_unique, hints)
    if hints.columns is not None and chosen.labels is None:
        wanted = {str(name).casefold() for name in hints.columns}
        fields = [name for name in table.names if name.casefold() in wanted]
        series = [(name, column) for name, column in chosen.series if name.casefold() in wanted]
        if not series and fields and not table.tickers:
            chosen = layout(
                table, body, stem, False, replace(hints, layout="wide", price_column=None)
            )
            series = [(name, column) for name, column in chosen.series if name in fields]
        chosen = Layout(series, None, chosen.taken)
    columns = [column for _, column in chosen.series]
    decimal = decimal or _decimal(body, columns, sheet)
    values = np.empty((len(columns), len(body)))
    cells = dict(body.items())
    for target, column in zip(values, columns, strict=True):
        target[:] = numbers.parse(cells[column], table.names[column], decimal, hints.na_values)
    if presumed and chosen.labels is None:
        _check_presumed_point(values.T, body.index)

    prices = _arrange(values.T, body, days, chosen, hints)
    if chosen.left_out:
        left_out = ", ".join(map(repr, chosen.left_out[:8]))
        doubts.append(f"columns of text or volumes were left out: {left_out}")
    if sheet.code_page and not "".join(prices.columns).isascii():
        doubts.append(
            f"it is not UTF-8, so names were read as {sheet.code_page}; encoding= changes that"
        )
    return Table(prices, chosen.taken, doubts)
