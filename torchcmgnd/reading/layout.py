"""Decides which columns hold the series: wide, long, or the fields of one instrument."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import bars, blocks, dates, numbers, vocabulary
from .codes import comes_in_blocks
from .hints import FileError, Hints, shown
from .outline import Outline, position
from .vocabulary import PRICES, RETURNS, UNADJUSTED, Field, field

_PREFERRED = {
    "prices": PRICES,
    "returns": (*RETURNS, *PRICES),
    "either": (Field.ADJUSTED, *RETURNS, *UNADJUSTED),
}
_WIDE_FROM = 12  # columns of numbers beside which unnamed text is a remark, and not a ticker
_TRIED_NAMES = 8  # the first few show whether names are made of a ticker and a field
_FIELD_AMONG = 10  # of one instrument's columns, more than one in this many has a known name


class Layout(NamedTuple):
    """The columns to read."""

    series: dict[int, str]  # each column's name as a series
    identity: tuple[int, ...] = ()  # in a long table, the columns that tell the series apart
    label: int | None = None  # and the column that names them
    taken: tuple[str, ...] = ()  # the fields that were chosen from among several
    left_out: tuple[str, ...] = ()
    unknown: tuple[int, ...] = ()  # columns of numbers that were passed over for their names


def _counts_rows(column: pd.Series) -> bool:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return bool((values == values.round()).all() and len(set(values)) == len(values) > values.min())


def _is_filler(name: str, column: pd.Series, hints: Hints) -> bool:
    """Tell whether a column is no series: row numbers, part of the date, or a constant code."""
    like_a_ticker = re.fullmatch("[A-Z]{1,3}", name)  # such as MO and DAY
    part = vocabulary.date_part(name) is not None and not like_a_ticker
    if part or vocabulary.names_series(name):
        values = pd.to_numeric(pd.Series(column.dropna().unique(), dtype=object), errors="coerce")
        whole = len(values) > 0 and bool((values % 1 == 0).all())
        return whole and (len(values) == 1 or part)
    if not (vocabulary.names_row_numbers(name) or name.startswith("#")):
        return False
    return numbers.is_blank(column, hints.na_values) or _counts_rows(column.astype(object))


def _best_field(names: list[str], among: list[int], hints: Hints) -> int:
    """Take the best price or return, else the only column that could be one."""
    if hints.price_column is not None:
        return position(hints.price_column, names, "price_column")
    kinds = {column: field(names[column]) for column in among}
    best = next((kind for kind in _PREFERRED[hints.wanted] if kind in kinds.values()), None)
    returns = [column for column in among if kinds[column] in RETURNS]
    if best is None and returns:
        if returns == among[:1] == among:
            return among[0]
        raise FileError(
            f"its column {names[returns[0]]!r} holds returns, and none is known to hold prices; "
            "use read_returns, or pass price_column="
        )
    fitting = [column for column in among if kinds[column] == best]
    if len(fitting) != 1:
        options = shown([names[column] for column in fitting or among])
        what = "return" if hints.wanted == "returns" else "price"
        raise FileError(
            f"cannot tell which of the columns {options} is the {what}; pass price_column="
        )
    return fitting[0]


def _by_ticker(fields: list[str], tickers: list[str], among: list[int], hints: Hints) -> Layout:
    """Choose a field for each ticker from columns named by both."""
    groups: dict[str, list[int]] = {}
    for column in among:
        groups.setdefault(tickers[column], []).append(column)
    series = {}
    for ticker, own in groups.items():
        best = _best_field([fields[column] for column in own], list(range(len(own))), hints)
        series[own[best]] = ticker
    return Layout(series, taken=tuple(dict.fromkeys(fields[column] for column in series)))


def _labels(
    table: Outline, body: pd.DataFrame, text: list[int], repeated: bool, hints: Hints
) -> tuple[tuple[int, ...], int | None]:
    """Return a long table's `Layout.identity` and `Layout.label`."""
    if hints.series_column is not None:
        column = position(hints.series_column, table.names, "series_column")
        return (column,), column
    if hints.layout in ("wide", "ohlc") or table.tickers:
        return (), None
    named = [c for c in table.other_columns() if vocabulary.names_series(table.names[c])]
    if permanent := vocabulary.permanent_number(table.names):
        tickers = (c for c in named if c in text and vocabulary.names_ticker(table.names[c]))
        return tuple(permanent), next(tickers, None)
    options = []
    if repeated or hints.layout == "long":
        candidates = named + text if named or len(table.names) - len(text) < _WIDE_FROM else []
    elif set(named) & set(text):
        candidates = []
    else:  # series may share no date
        coded = (column for column in named if vocabulary.names_code(table.names[column]))
        candidates = [column for column in coded if comes_in_blocks(body[column])]
    for column in dict.fromkeys(candidates):
        cells = pd.Series(body[column].dropna().unique(), dtype=object).astype(str)
        codes = 2 * len(cells) <= len(body) and not cells.str.fullmatch(r"\d+[.,]\d+").any()
        if len(cells) > 1 and (column in text or codes):
            # Best is a named column, the most varied, of text, and then the shortest.
            rank = column not in named, -len(cells), column not in text, cells.str.len().mean()
            options.append((rank, column))
    tickers_first = sorted(named, key=lambda c: not vocabulary.names_ticker(table.names[c]))
    columns = [column for _, column in sorted(options)] + [c for c in tickers_first if c in text]
    if not columns and hints.layout == "long":
        raise FileError("cannot tell which column names the series; pass series_column=")
    return ((columns[0],), columns[0]) if columns else ((), None)


def _named_as_one_instrument(names: list[str], hints: Hints) -> bool:
    """Tell Open, High, Low and Close from tickers, among which LOW and OPEN occur too."""
    kinds = [kind for name in names if (kind := field(name)) is not None]
    if len(names) == 1:
        return bool(kinds) and kinds[0] in PRICES
    priced = any(kind in _PREFERRED[hints.wanted] for kind in kinds)
    kinds = kinds if priced else [kind for kind in kinds if kind not in RETURNS]
    return len(kinds) > (1 if priced else 2) and _FIELD_AMONG * len(kinds) > len(names)


def _refuse_unknown_bars(names: list[str], body: pd.DataFrame, decimal: str | None) -> None:
    """Ask for the price where the columns behave like one instrument's, whatever their names."""
    if found := bars.low_and_high(body, decimal or "."):
        low, high = found
        raise FileError(
            f"its columns look like the prices of one instrument, with {names[high]!r} the high "
            f"and {names[low]!r} the low; pass price_column= with one of "
            f"{shown([names[column] for column in body])} or its position, or layout='wide' if "
            "they are separate series"
        )


def _refuse_calendar(names: list[str]) -> None:
    """Refuse a row for each year and a column for each month, as in funds' fact sheets."""
    months = set(map(dates.month_named, names)) - {None}
    if len(months) == 12 and len(names) < 2 * len(months):
        raise FileError(
            "it has a column for each month; write one row for each month, or pass layout='wide' "
            "to read the months as separate series"
        )


def _split_names(names: list[str], numeric: list[int], hints: Hints) -> Layout | None:
    """Read names such as AAPL.Open and AAPL.Close, if some series has more than one field."""
    leading = [vocabulary.split_field(names[column]) for column in numeric[:_TRIED_NAMES]]
    if 2 * sum(map(bool, leading)) <= len(leading):
        return None
    pairs = [vocabulary.split_field(name) or (name, "") for name in names]
    tickers, fields = [ticker for ticker, _ in pairs], [rest for _, rest in pairs]
    if len({tickers[column] for column in numeric}) == len(numeric):
        return None
    return _by_ticker(fields, tickers, [column for column in numeric if fields[column]], hints)


def _wide(names: list[str], numeric: list[int], text: list[int], stem: str, hints: Hints) -> Layout:
    asked = hints.layout == "wide" and hints.columns is not None
    kept = [column for column in numeric if asked or not vocabulary.names_volume(names[column])]
    if not kept:
        raise FileError("its only numbers are volumes; pass price_column= to read them anyway")
    series = {c: names[c] or (stem if len(kept) == 1 else f"column {c}") for c in kept}
    dropped = sorted({*text, *numeric} - set(kept))
    return Layout(series, left_out=tuple(names[c] or f"column {c}" for c in dropped))


def layout(
    table: Outline, body: pd.DataFrame, stem: str, repeated: bool, decimal: str | None, hints: Hints
) -> Layout:
    """Choose the columns; ``repeated`` tells whether any date and time comes twice."""
    names = table.names
    others = set(table.other_columns()) - blocks.blank_dates(table, body)
    untyped = {column for column, dtype in body.dtypes.items() if dtype.kind not in "fiu"}
    text = [
        column
        for column in sorted(others & untyped)
        if numbers.holds_text(body[column].unique(), hints.na_values)
    ]
    identity, label = _labels(table, body, text, repeated, hints)
    numeric = [
        column
        for column in sorted(others - {*text, *identity})
        if not _is_filler(names[column], body[column], hints)
    ]
    if not numeric:
        raise FileError("it has no column of numbers; if it should, pass sep= or decimal=")
    unknown = tuple(column for column in numeric if field(names[column]) is None)
    if table.tickers:
        return _by_ticker(names, table.tickers, numeric, hints)._replace(unknown=unknown)
    single = hints.layout == "ohlc" or hints.price_column is not None
    if hints.layout is None:
        single |= _named_as_one_instrument([names[column] for column in numeric], hints)
    if identity or single:
        known = [c for c in numeric if field(names[c]) in _PREFERRED[hints.wanted]]
        filled = [column for column in known if body[column].notna().any()]
        column = _best_field(names, filled or numeric, hints)
        return Layout({column: stem}, identity, label, (names[column],), unknown=unknown)
    if hints.layout is None and len(numeric) > 1:
        if by_ticker := _split_names(names, numeric, hints):
            return by_ticker
        if not any(names):
            raise FileError(
                "it has no header to say what its columns hold; pass price_column= or layout='wide'"
            )
        if hints.columns is None:
            _refuse_calendar(names)
            _refuse_unknown_bars(names, body[numeric], decimal)
    return _wide(names, numeric, text, stem, hints)
