"""Reads the returns that the command's arguments describe."""

import argparse
import sys
from typing import NamedTuple

import pandas as pd

from ..data.files.hints import Wanted
from ..data.files.reading import read
from ..data.returns import log_returns
from ..example import simulated_prices
from . import arguments
from .output import say


class Input(NamedTuple):
    """Both tables are (days, series)."""

    returns: pd.DataFrame
    prices: pd.DataFrame | None  # None where the files hold returns


def _example(columns: list[str] | None) -> Input:
    prices = simulated_prices()
    if set(columns or ()) - set(prices):
        raise ValueError(f"the example's series are {', '.join(prices)}")
    prices = prices[columns or list(prices)]
    return Input(log_returns(prices), prices)


def read_input(args: argparse.Namespace) -> Input:
    """Read what `arguments.add_input` describes, and say which column was taken of several."""
    if args.example == bool(args.files):
        raise ValueError("give one or more files, or else --example (see --help)")
    if args.example:
        return _example(args.columns)
    files = [sys.stdin.buffer if name == "-" else name for name in args.files]
    wanted: Wanted = "returns" if args.returns else "either"
    hints = arguments.given(args, arguments.READING)
    table, holds_returns = read(wanted, files, args.columns, **hints)
    if "price_column" in table.attrs or (holds_returns and not args.returns):
        note = f"using the column {table.attrs.get('price_column', table.columns[0])!r}"
        if holds_returns:
            note += ", whose returns are fitted in the file's own units"
        if "split_factor" in table.attrs:
            note += f", adjusted for splits by {table.attrs['split_factor']!r}"
        say(note)
    return Input(table, None) if holds_returns else Input(log_returns(table), table)
