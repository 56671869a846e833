"""Decides which columns hold prices: wide, long, or open-high-low-close."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from . import numbers, vocabulary
from .hints import FileError, Hints
from .outline import Outline, position
from .vocabulary import OTHER, PRICE, VOLUME, field


class Layout(NamedTuple):
    """The columns to read."""

    series: list[tuple[str, int]]  # each series' name and column
    labels: int | None = None  # in a long table, the column that names the series
    taken: str | None = None  # the field chosen as the price
    left_out: tuple[str, ...] = ()


def _holds_text(column: pd.Series, hints: Hints) -> bool:
    """Tell whether a column has words and no numbers at all."""
    cells = column.dropna().unique()
    if any(map(numbers.is_number, cells)):
        return False
    return not all(numbers.is_missing(cell, hints.na_values) for cell in cells)


def _counts_rows(column: pd.Series) -> bool:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return bool((values == values.round()).all() and len(set(values)) == len(values) > values.min())


def _price_column(names: list[str], among: list[int], hints: Hints) -> int:
    """Take the adjusted close, else the close, else the only column that could be a price."""
    if hints.price_column is not None:
        return position(hints.price_column, names, "price_column")
    kinds = {column: field(names[column]) for column in among}
    best = min(
        (kind for kind in kinds.values() if kind is not None and kind <= PRICE), default=None
    )
    fitting = [column for column in among if kinds[column] == best]
    if len(fitting) != 1:
        shown = ", ".join(repr(names[column]) for column in (fitting or among)[:12])
        raise FileError(
            f"cannot tell which of the columns {shown} is the price; pass price_column="
        )
    return fitting[0]


def _by_ticker(fields: list[str], tickers: list[str], among: list[int], hints: Hints) -> Layout:
    """Choose a price for each ticker from columns named by both."""
    groups: dict[str, list[int]] = {}
    for column in among:
        groups.setdefault(tickers[column], []).append(column)
    series = []
    for ticker, own in groups.items():
        chosen = _price_column([fields[column] for column in own], list(range(len(own))), hints)
        series.append((ticker, own[chosen]))
    return Layout(series, taken=", ".join(dict.fromkeys(fields[column] for _, column in series)))


def _label_column(
    table: Outline, body: pd.DataFrame, text: list[int], repeated: bool, hints: Hints
) -> int | None:
    if hints.series_column is not None:
        return position(hints.series_column, table.names, "series_column")
    if hints.layout in ("wide", "ohlc") or table.tickers:
        return None
    named = [
        c for c, name in enumerate(table.names) if c != table.date and vocabulary.names_series(name)
    ]
    if repeated or hints.layout == "long":
        decimals = [c for c in named if body[c].astype(str).str.fullmatch(r"\d+[.,]\d+").any()]
        options = [c for c in dict.fromkeys(named + text) if c not in decimals]
        options.sort(
            key=lambda c: (-body[c].nunique(), c not in text, body[c].astype(str).str.len().mean())
        )
        options = [c for c in options if 2 * body[c].nunique() <= len(body) or c in text]
        varied = [c for c in options if body[c].nunique() > 1]
        if varied and (len(named) or len(table.names) - len(text) < 12):
            return min(varied, key=lambda c: c not in named)
    constant = [c for c in named if c in text]
    if not constant and hints.layout == "long":
        raise FileError("cannot tell which column names the series; pass series_column=")
    return constant[0] if constant else None


def layout(table: Outline, body: pd.DataFrame, stem: str, repeated: bool, hints: Hints) -> Layout:
    """Choose the columns; ``repeated`` tells whether any date comes twice."""
    names = table.names
    others = [c for c in range(len(names)) if c != table.date]
    typed = [dtype.kind in "fiu" for dtype in body.dtypes]
    text = [c for c in others if not typed[c] and _holds_text(body[c], hints)]
    labels = _label_column(table, body, text, repeated, hints)
    numeric = []
    for column in sorted(set(others) - set(text) - {labels}):
        unnamed = names[column].lower() in (
            "",
            "index",
            "unnamed: 0",
            "#",
            "no",
            "no.",
            "nr",
            "row",
        )
        if not unnamed or not (
            _counts_rows(body[column]) or body[column].map(numbers.trimmed).eq("").all()
        ):
            numeric.append(column)
    if not numeric:
        raise FileError("it has no column of numbers; if it should, pass sep= or decimal=")
    if table.tickers:
        return _by_ticker(names, table.tickers, numeric, hints)

    kinds = [kind for column in numeric if (kind := field(names[column])) is not None]
    # A lone LOW or OPEN among many tickers is a ticker too.
    ohlc = (min(kinds, default=OTHER) <= PRICE and (len(kinds) > 1 or len(numeric) == 1)) or len(
        kinds
    ) > 2
    ohlc &= 10 * len(kinds) > len(numeric)
    if (
        labels is not None
        or hints.price_column is not None
        or (hints.layout or ohlc) in ("ohlc", True)
    ):
        column = _price_column(names, numeric, hints)
        return Layout([(stem, column)], labels, names[column])

    if hints.layout is None and len(numeric) > 1:
        pairs = {column: vocabulary.split_field(names[column]) for column in numeric[:8]}
        if sum(map(bool, pairs.values())) > len(pairs) / 2:
            split = [vocabulary.split_field(name) or (name, "") for name in names]
            tickers, fields = (list(part) for part in zip(*split, strict=True))
            if len({tickers[column] for column in numeric}) < len(numeric):
                return _by_ticker(fields, tickers, [c for c in numeric if fields[c]], hints)
        if not any(names):
            raise FileError(
                "it has no header to say what its columns hold; pass price_column= or layout='wide'"
            )

    def is_volume(name: str) -> bool:
        long_words = [word for word in vocabulary.plain(name).split() if len(word) > 4]
        return name != "VOL" and VOLUME in (field(name), *map(field, long_words))

    asked = hints.layout == "wide" and hints.columns is not None
    kept = [column for column in numeric if asked or not is_volume(names[column])]
    if not kept:
        raise FileError("its only numbers are volumes; pass price_column= to read them anyway")
    series = [(names[c] or (stem if len(kept) == 1 else f"column {c}"), c) for c in kept]
    dropped = sorted({*text, *numeric} - set(kept))
    return Layout(series, left_out=tuple(names[c] or f"column {c}" for c in dropped))
