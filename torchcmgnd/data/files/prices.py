"""`read_prices`."""

import csv
import gzip
import os
import warnings
import zlib
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...status import DataWarning
from .hints import FileError, Hints, check_size
from .table import collect, read_table

_DAMAGE = (FileError, pd.errors.ParserError, csv.Error, gzip.BadGzipFile, zlib.error, EOFError)


def _joined(frames: dict[str, pd.DataFrame], policy: str) -> pd.DataFrame:
    """Put several files side by side; a series that is in more than one is pieced together."""
    parts = list(frames.values())
    if len(parts) == 1:
        return parts[0]
    if len({isinstance(part.index, pd.DatetimeIndex) for part in parts}) > 1:
        raise ValueError("some of the files have dates and some have none")
    names = [name for part in parts for name in part.columns]
    check_size(len(np.unique(np.concatenate([part.index for part in parts]))), len(set(names)))
    if len(set(names)) == len(names):
        return pd.concat(parts, axis=1, sort=True)
    if not isinstance(parts[0].index, pd.DatetimeIndex):
        raise ValueError("files without dates must hold series of different names")
    long = pd.concat(
        {
            file: pd.DataFrame(
                {"date": part.index.repeat(part.shape[1]), "series": list(part) * len(part)}
            )
            for file, part in frames.items()
        }
    )
    values = np.concatenate([part.to_numpy().ravel() for part in parts])
    try:
        return collect(long.droplevel(1).rename_axis("in"), values, policy)
    except FileError as error:
        raise ValueError(str(error)) from None


def _chosen(prices: pd.DataFrame, columns: Sequence[Hashable]) -> pd.DataFrame:
    known = {name.casefold(): name for name in prices} | {name: name for name in prices}
    names = [known.get(str(name)) or known.get(str(name).casefold()) for name in columns]
    if None in names:
        raise ValueError(
            f"there is no series {columns[names.index(None)]!r} to read; check columns="
        )
    return prices[list(dict.fromkeys(names))]


def read_prices(
    source: Any,
    columns: str | Iterable[Hashable] | None = None,
    *,
    layout: str | None = None,
    date_column: str | int | None = None,
    series_column: str | int | None = None,
    price_column: str | int | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    na_values: Any = (),
    duplicates: str = "error",
) -> pd.DataFrame:
    """Read daily prices from CSV, TSV, text, xlsx or Parquet files.

    The form of each file is worked out from its content, and every keyword overrides one guess.

    Parameters
    ----------
    source : path, open file, or a sequence of them
        A series that its file doesn't name takes the file's name.
    columns : str or sequence of str, optional
        The series to keep, in this order.
    layout : {"wide", "long", "ohlc"}, optional
        A column for each series; rows of date, series and price; or the fields of one series.
    date_column, series_column, price_column : str or int, optional
        A name, or a position from 0. By default the price is the adjusted close, else the close.
    header : int, optional
        The line of the column names, counted from 1.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0.
    encoding, sep : str, optional
    decimal : {".", ","}, optional
        The other mark, apostrophes and spaces then separate thousands.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    date_format : str, optional
        As for ``datetime.strptime``.
    na_values : str or sequence of str, optional
        More marks for a missing price.
    duplicates : {"error", "first", "last"}
        What to do where one date has two different prices.

    Returns
    -------
    DataFrame of shape (dates, series)
        Dates ascending, NaN where there is no price. Where one field of several was taken as the
        price, its name is ``columns.name`` and ``attrs["price_column"]``.

    Raises
    ------
    ValueError
        If a file is ambiguous or inconsistent, with the line and the argument that settles it; or
        if it is beyond 2 GiB, 100,000 columns or 250 million cells.

    Examples
    --------
    >>> import io
    >>> text = "Datum;SAP;BMW\\n14.03.2024;1.178,50;-\\n13.03.2024;1.176,20;107,5"
    >>> read_prices(io.StringIO(text)).to_numpy()
    array([[1176.2,  107.5],
           [1178.5,    nan]])
    """
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    marks = na_values if isinstance(na_values, list | tuple | set | frozenset) else [na_values]
    hints = Hints(
        *(wanted, layout, date_column, series_column, price_column, header, sheet, encoding, sep),
        *(decimal, dayfirst, date_format, frozenset(str(mark) for mark in marks), duplicates),
    )
    lone = isinstance(source, str | os.PathLike) or hasattr(source, "read")
    if not lone and (not isinstance(source, Iterable) or isinstance(source, pd.DataFrame | bytes)):
        raise TypeError(
            f"source must be a path, an open file or several, got {type(source).__name__}"
        )
    frames, taken, doubts = {}, {}, []
    for number, file in enumerate([source] if lone else source):
        name = str(getattr(file, "name", f"file {number + 1}") if hasattr(file, "read") else file)
        try:
            table = read_table(file, Path(name.removesuffix(".gz")).stem, hints)
        except _DAMAGE as error:
            raise ValueError(f"{name}: {error}") from None
        frames[name if name not in frames else f"{name} ({number + 1})"] = table.prices
        taken[table.taken] = True
        doubts += [f"{name}: {doubt}" for doubt in table.doubts]
    if not frames:
        raise ValueError("there are no files to read")
    prices = _joined(frames, duplicates)
    prices = prices if wanted is None else _chosen(prices, wanted)
    if doubts:
        warnings.warn("; ".join(doubts[:5]), DataWarning, stacklevel=2)
    if any(taken):
        prices.attrs["price_column"] = prices.columns.name = ", ".join(filter(None, taken))
    return prices
