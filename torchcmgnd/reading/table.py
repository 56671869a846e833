"""One file as a frame of dates by series."""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import adjustment, blocks, dates, doubts, numbers, panel, vocabulary
from .codes import code_column
from .dating import read_dates
from .hints import FileError, Hints, Warn
from .layout import Layout, layout
from .numbers import trimmed
from .outline import Outline, position
from .sheets import Sheet, open_sheet
from .vocabulary import RETURNS, field

_SAMPLED_COLUMNS = 400  # enough to show the decimal mark, and where there is text
_SHOWN_COLUMNS, _SHOWN_TITLE = 8, 60  # names and letters in a warning


class Table(NamedTuple):
    """What one file holds."""

    values: pd.DataFrame
    taken: tuple[str, ...]  # the fields that were chosen from among several
    holds_returns: bool
    split_factor: str | None  # the column by which the prices were adjusted
    ends: pd.Timestamp | None  # the latest time, if the file has times of day


class _Found(NamedTuple):
    """A table's rows of data, indexed by line."""

    outline: Outline
    body: pd.DataFrame
    decimal: str | None  # None until whole columns have been seen
    presumed: bool  # whether the decimal mark is only the likelier one


def _likely_decimal(table: Outline) -> tuple[str | None, bool]:
    """Return the decimal mark if a sample shows it, and whether that is only a presumption."""
    dating = table.date_columns
    found = numbers.evidence(
        (line, cell)
        for line, cells in table.sample
        for column, cell in enumerate(cells[:_SAMPLED_COLUMNS])
        if column not in dating
    )
    if found.mark:
        return found.mark, False
    dotted = any(dates.is_dotted(table.sampled(column)[0]) for column in dating)
    continental = dotted or table.sheet.sep == ";"
    return (".", True) if list(found.unclear) == ["."] and not continental else (None, False)


def _settled_decimal(body: pd.DataFrame, columns: list[int], sheet: Sheet) -> str:
    found = numbers.evidence(
        cell for column in columns for cell in body[column].drop_duplicates().items()
    )
    unclear = found.unclear.get(",") or (found.unclear.get(".") if sheet.sep != "," else None)
    if unclear:
        raise numbers.ambiguous(*unclear)
    return found.mark or "."


def _load(sheet: Sheet, span: range, hints: Hints) -> _Found:
    """Read the first table in ``span``, keeping dates and labels as they are written."""
    table = Outline(sheet, span, hints)
    written = table.date_columns
    if hints.series_column is not None:
        written.add(position(hints.series_column, table.names, "series_column"))
    marks = {}
    for column, name in enumerate(table.names):
        codes = adjustment.letter_codes(name, holds_returns=False)
        text = column < _SAMPLED_COLUMNS and numbers.holds_text(table.sampled(column), codes)
        if not (text or column in written or vocabulary.names_series(name)):
            marks[column] = codes
    decimal, presumed = (hints.decimal, False) if hints.decimal else _likely_decimal(table)
    return _Found(
        table, sheet.body(table.rows, len(table.names), marks, decimal), decimal, presumed
    )


def _undated_rows(found: _Found) -> list[int]:
    undated = np.full(len(found.body), bool(found.outline.dating))
    for own in found.outline.dating:
        if undated.any():
            codes, cells = numbers.distinct(found.body[own.day[0]])
            undated &= np.array([not any(map(str.isdigit, trimmed(c))) for c in cells])[codes]
    return (found.outline.rows.start + np.flatnonzero(undated)).tolist()


def _find(sheet: Sheet, hints: Hints, warn: Warn) -> _Found:
    """Find the table that was asked for, without any repeats of its heading."""
    if not len(sheet.lines):
        raise FileError("it is empty")
    if hints.header is not None and hints.header not in sheet.lines:
        raise FileError("header= names a line that is blank or absent", hints.header)
    span = range(np.searchsorted(sheet.lines, hints.header or 0), len(sheet.lines))
    for count in range(1, (hints.table or 0) + 2):
        found = _load(sheet, span, hints)
        repeats, following = found.outline.interruptions(_undated_rows(found))
        if count <= (hints.table or 0):
            if following is None:
                raise FileError(f"table={hints.table} is past its last table, table={count - 1}")
            span, hints = range(following, span.stop), replace(hints, header=None)
    if following is not None:
        found = _load(sheet, range(span.start, following), hints)
        if hints.table is None:
            title = " ".join(filter(None, map(trimmed, sheet.cells(following))))[:_SHOWN_TITLE]
            warn(
                f"only the first of its tables was read; another starts on line "
                f"{sheet.lines[following]} ({title!r}). Pass table=1 for that one, or table=0 "
                "for the first without this warning"
            )
    for line in found.outline.undated_values():
        warn(f"line {line} has numbers but no date, and was left out")
    body = found.body.drop(sheet.lines[repeats]) if repeats else found.body
    _check_widths(found.outline, body)
    return found._replace(body=body)


def _check_widths(table: Outline, body: pd.DataFrame) -> None:
    width, sheet = len(table.names), table.sheet
    if sheet.spaced_widths is not None:
        wrong = sheet.spaced_widths[np.searchsorted(sheet.lines, body.index)] != width
        if wrong.any():
            problem = "spaces separate the columns, and this line has too few or too many"
            advice = "mark missing values with NA, or pass sep="
            raise FileError(f"{problem}; {advice}", body.index[np.argmax(wrong)])
    for column in body.columns[width:]:
        for line, cell in body[column].dropna().drop_duplicates().items():
            if trimmed(cell):
                raise FileError(
                    f"it has more cells than the header's {width}; quote numbers that hold the "
                    "separator, or pass sep= or header=",
                    line,
                )


def _choose(found: _Found, stem: str, repeated: bool, hints: Hints) -> Layout:
    """Choose the columns, and keep those in ``columns=``, which may name one series' fields."""
    table, body, decimal = found.outline, found.body, found.decimal
    if hints.columns is None:
        return layout(table, body, stem, repeated, decimal, hints)
    wanted = {str(name).casefold() for name in hints.columns}

    def narrowed(chosen: Layout) -> Layout:
        series = {c: name for c, name in chosen.series.items() if name.casefold() in wanted}
        return chosen if chosen.identity else chosen._replace(series=series, left_out=())

    chosen = narrowed(layout(table, body, stem, repeated, decimal, hints))
    if chosen.series or table.tickers or not wanted & {name.casefold() for name in table.names}:
        return chosen
    as_wide = replace(hints, layout="wide", price_column=None)
    return narrowed(layout(table, body, stem, False, decimal, as_wide))


def _numbers(found: _Found, columns: list[int], hints: Hints) -> np.ndarray:
    """Read ``columns`` as an array of shape (rows, columns)."""
    table, body = found.outline, found.body
    decimal = found.decimal or _settled_decimal(body, columns, table.sheet)
    values, cells = np.empty((len(columns), len(body))), dict(body.items())
    for target, column in zip(values, columns, strict=True):
        name = table.names[column]
        missing = hints.na_values | adjustment.letter_codes(name, hints.wanted == "returns")
        target[:] = adjustment.decoded(numbers.parse(cells[column], name, decimal, missing), name)
    return values.T


def _arrange(
    found: _Found, chosen: Layout, when: pd.DataFrame, values: np.ndarray, hints: Hints, warn: Warn
) -> tuple[np.ndarray, panel.Places]:
    """Return the rows that have a date, in the order in which duplicates count, and their places.

    ``when`` and ``values`` hold the table's rows once, or once for each series.
    """
    undated, lines = when["day"].isna().to_numpy(), when.index
    lost = undated & ~np.isnan(values).all(axis=1)
    if lost.any():
        raise FileError("it has a value but no date; correct it", lines[np.argmax(lost)])
    rows, body = np.flatnonzero(~undated), found.body
    timed = when["time"].to_numpy().any()
    if timed and hints.duplicates != "error":
        universal = (when["day"] + when["time"] - when["offset"]).to_numpy()
        rows = rows[np.argsort(universal[rows], kind="stable")]
    days, names = when["day"].to_numpy(), list(chosen.series.values())
    series = np.arange(len(names))[None, :]
    if chosen.identity:
        series = np.zeros((len(body), 1), dtype=int)
        dated = body[~undated] if undated.any() else body
        series[~undated, 0], names = panel.long_series(
            dated, chosen.identity, chosen.label, days[~undated]
        )
        series = series[rows]
        for group in panel.look_alike(names):
            warn(
                f"the series {' and '.join(map(ascii, group))} differ only in letter case or "
                "Unicode form, and were kept apart; if they are one, spell it in one way"
            )
    elif len(when) > len(body):
        series = (rows // len(body))[:, None]
    dates = days[rows]
    if timed and hints.duplicates == "error":
        kept = when.iloc[rows]
        if panel.is_intraday(kept, series, values[rows]):
            dates = panel.times_of_bars(kept, warn)
    return rows, panel.Places(dates, series, names, lambda row: f"line {lines[rows[row]]}")


def _adjusted(
    prices: pd.DataFrame,
    found: _Found,
    column: int,
    rows: np.ndarray,
    places: panel.Places,
    hints: Hints,
) -> tuple[pd.DataFrame, str | None]:
    """Apply any split factor to the prices of ``column``; name it if it changed them."""
    names = found.outline.names
    factor = adjustment.factor_column(names, column)
    if factor is None:
        return prices, None
    keep = "first" if hints.duplicates == "first" else "last"
    factors = panel.collect(_numbers(found, [factor], hints)[rows], places, keep)
    adjusted = adjustment.adjusted(prices, factors, names[factor])
    return adjusted, None if adjusted.equals(prices) else names[factor]


def _read(sheet: Sheet, stem: str, hints: Hints, warn: Warn) -> Table:
    found = _find(sheet, hints, warn)
    table, body = found.outline, found.body
    when = read_dates(body, table.dating[:1], hints, warn) if table.dating else None
    times = pd.Series() if when is None else when["day"] + when["time"]
    repeated = times.dropna().duplicated().any()
    if repeated and (codes := code_column(table, body, times, warn)) is not None:
        # Labels are loaded as they are written, with any leading zeros.
        return _read(sheet, stem, replace(hints, series_column=codes), warn)
    chosen = _choose(found, stem, repeated, hints)
    columns, names = list(chosen.series), list(chosen.series.values())
    for name, count in Counter(names).items():
        if count > 1:
            raise FileError(f"two columns are named {name!r}; rename one, or pass header=")
    if chosen.left_out:
        left_out = ", ".join(map(repr, chosen.left_out[:_SHOWN_COLUMNS]))
        warn(f"columns of text or volumes were left out: {left_out}")
    values = _numbers(found, columns, hints)
    for doubt in doubts.about_columns(table, body, chosen, values):
        warn(doubt)
    kinds = {field(name) for name in chosen.taken or names}
    returns = hints.wanted == "returns" or (bool(kinds) and kinds <= set(RETURNS))
    if found.presumed and not (chosen.identity or returns):
        numbers.check_presumed_point(values, body.index)
    if when is None:
        if chosen.identity:
            raise FileError("a long table needs dates; pass date_column=")
        warn("it has no dates, so its rows were taken to be oldest first")
        return Table(pd.DataFrame(values, columns=names), chosen.taken, returns, None, None)

    dating = [] if chosen.identity else blocks.own_dates(table, body, columns)
    if set(dating) - {table.dating[0]}:
        when, values = read_dates(body, dating, hints, warn), values.T.reshape(-1, 1)
    rows, places = _arrange(found, chosen, when, values, hints, warn)
    in_place = len(rows) == len(values) and (np.diff(rows) > 0).all()
    frame = panel.collect(values if in_place else values[rows], places, hints.duplicates)
    if chosen.label is not None:
        for doubt in doubts.about_labels(table.names[chosen.label], places.names, hints):
            warn(doubt)

    split_factor = None
    if len(columns) == 1 and chosen.taken and not returns and len(when) == len(body):
        frame, split_factor = _adjusted(frame, found, columns[0], rows, places, hints)
    ends = (when["day"] + when["time"]).max() if when["time"].to_numpy().any() else None
    return Table(frame, chosen.taken, returns, split_factor, ends)


def read_table(source: Any, stem: str, hints: Hints, warn: Warn) -> Table:
    """Read one file. ``stem`` names a series that the file doesn't name."""
    sheet = open_sheet(source, hints)
    guessed = f"it is not UTF-8, so names were read as {sheet.code_page}; encoding= changes that"
    try:
        table = _read(sheet, stem, hints, warn)
    except FileError as error:
        if sheet.code_page and not str(error).isascii():
            raise FileError(f"{error} ({guessed})") from None
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        # Such as pandas raises for cells that are neither text, numbers nor dates.
        raise FileError(f"it is not a table that can be understood ({error})") from error
    if sheet.code_page and not "".join([*table.values.columns, *table.taken]).isascii():
        warn(guessed)
    return table
