"""Lays values out by date and series."""

import unicodedata
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import numbers
from .hints import FileError, Warn, check_size

# Data are intraday if their series have this many different times a day on average. A daily series
# with one stray second quote is not.
_INTRADAY_FROM = 1.1
_TESTED_ROWS = 100_000


class Places(NamedTuple):
    """Where the cells of a table of values, of shape (rows, columns), belong."""

    dates: np.ndarray  # of each row
    series: np.ndarray  # positions in ``names``: (rows, 1) if long, and (1, columns) if wide
    names: list[str]
    origin: Callable[[int], str]  # tells the user where a row comes from


def collect(values: np.ndarray, places: Places, duplicates: str) -> pd.DataFrame:
    """Return a frame of ascending dates by series."""
    row, dates = pd.factorize(places.dates, sort=True)
    index, count = pd.DatetimeIndex(dates, name="date"), len(places.names)
    check_size(len(dates), count)
    if len(dates) == len(row) and values.shape[1] == count:
        return pd.DataFrame(values, index[row], places.names, copy=False).sort_index()
    given = np.flatnonzero(~np.isnan(values))
    cells, flat = (row[:, None] * count + places.series).ravel()[given], values.ravel()[given]
    table = np.full(len(dates) * count, np.nan)
    order = slice(None, None, 1 if duplicates == "last" else -1)  # the last one written stays
    table[cells[order]] = flat[order]
    if duplicates == "error" and (conflicts := table[cells] != flat).any():
        second = np.argmax(conflicts)
        date, series = divmod(cells[second], count)
        both = " and ".join(
            f"{flat[at]:g} ({places.origin(given[at] // values.shape[1])})"
            for at in (np.argmax(cells == cells[second]), second)
        )
        raise FileError(
            f"{places.names[series]!r} has two values for "
            f"{str(index[date]).removesuffix(' 00:00:00')}: {both}; correct one, pass "
            "series_column= if they belong to two series, or pass duplicates='first' or "
            "duplicates='last' to keep one a day"
        )
    return pd.DataFrame(table.reshape(len(dates), count), index, places.names, copy=False)


def is_intraday(when: pd.DataFrame, series: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether series usually have several times a day. ``when`` is from `read_dates`."""
    head = slice(_TESTED_ROWS)
    rows, columns = np.nonzero(~np.isnan(values[head]))
    seen = when.iloc[rows].assign(series=np.broadcast_to(series, values.shape)[rows, columns])
    days = len(seen.drop_duplicates(["series", "day"]))
    return len(seen.drop_duplicates()) > _INTRADAY_FROM * days


def times_of_bars(when: pd.DataFrame, warn: Warn) -> np.ndarray:
    """Return the times as written, unless a change of zone would put them out of order."""
    written = (when["day"] + when["time"]).to_numpy()
    if when["offset"].nunique() == 1:
        return written
    universal = written - when["offset"].to_numpy()
    if np.array_equal(*(pd.factorize(times, sort=True)[0] for times in (written, universal))):
        return written
    warn("its times are in several zones and would be out of order, so they were changed to UTC")
    return universal


def _texts(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes, cells = numbers.distinct(column)
    merged, texts = pd.factorize(np.array(list(map(numbers.trimmed, cells)), dtype=object))
    return merged[codes], texts


def long_series(
    body: pd.DataFrame, identity: tuple[int, ...], label: int | None, days: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return each row's series, and their names: the latest label, else the identity."""
    series, names = _texts(body[identity[0]])
    if "" in names:
        raise FileError("the series has no name", body.index[np.argmax(names[series] == "")])
    for column in identity[1:]:
        codes, texts = _texts(body[column])
        series, pairs = pd.factorize(series * len(texts) + codes)
        names = names[pairs // len(texts)] + "-" + texts[pairs % len(texts)]
    if label is None or label in identity:
        return series, list(names)
    codes, texts = _texts(body[label])
    rows = np.flatnonzero((texts != "")[codes])
    latest = pd.Series(days[rows], rows).groupby(series[rows]).idxmax()
    labels = names.copy()
    labels[latest.index] = texts[codes[latest]]
    uses = Counter(labels)  # a ticker passes from one company to another, or covers two issues
    return series, [
        label if uses[label] == 1 else f"{label} ({name})"
        for label, name in zip(labels, names, strict=True)
    ]


def look_alike(names: list[str]) -> list[list[str]]:
    """Group the names that differ only in letter case or Unicode form."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(unicodedata.normalize("NFKC", name).casefold(), []).append(name)
    return [group for group in groups.values() if len(group) > 1]
