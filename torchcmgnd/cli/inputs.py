"""Reads the returns that the command's arguments describe."""

import argparse
import glob
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..data.returns import log_returns
from ..example import market_prices, simulated_prices
from ..reading.hints import Wanted
from ..reading.reading import read
from . import arguments
from .output import say


class Input(NamedTuple):
    """Both tables are (days, series)."""

    returns: pd.DataFrame
    prices: pd.DataFrame | None  # None where the files hold returns


def _example(args: argparse.Namespace) -> Input:
    """Risk runs get returns whose volatility moves, and the choice of models independent ones."""
    for_risk = "risk" in args and arguments.asks_for_risk(args)
    prices, columns = market_prices() if for_risk else simulated_prices(), args.columns
    if set(columns or ()) - set(prices):
        raise ValueError(f"the example's series are {', '.join(prices)}")
    prices = prices[columns or list(prices)]
    return Input(log_returns(prices), prices)


def _expanded(name: str) -> list[str]:
    """Expand ``*`` and ``?``, which a shell on Windows leaves to the program."""
    path = os.path.expanduser(name)
    if os.path.lexists(path) or not set("*?") & set(name):
        return [name]
    matches = sorted(glob.glob(path.replace("[", "[[]")))  # there a bracket is no wildcard
    if not matches:
        raise ValueError(f"no file matches {name}")
    return matches


def _files(args: argparse.Namespace) -> list[Any]:
    """List the files to read, of which none may be one that the run will write."""
    names = [match for name in args.files for match in _expanded(name)]
    paths = {Path(name).expanduser().resolve() for name in names}
    for target in filter(None, map(vars(args).get, ("output", "save", "state"))):
        if Path(target).expanduser().resolve() in paths:
            raise ValueError(f"cannot write {target}: it is also an input")
    return [sys.stdin.buffer if name == "-" else name for name in names]


def read_input(args: argparse.Namespace) -> Input:
    """Read what `arguments.add_input` describes, and say which column was taken of several."""
    if args.example == bool(args.files):
        raise ValueError("give one or more files, or else --example (see --help)")
    if args.example:
        return _example(args)
    wanted: Wanted = "returns" if args.returns else "either"
    hints = arguments.given(args, arguments.READING)
    table, holds_returns = read(wanted, _files(args), args.columns, **hints)
    if "price_column" in table.attrs or (holds_returns and not args.returns):
        note = f"using the column {table.attrs.get('price_column', table.columns[0])!r}"
        if holds_returns:
            note += ", whose returns are fitted in the file's own units"
        if "split_factor" in table.attrs:
            note += f", adjusted for splits by {table.attrs['split_factor']!r}"
        say(note)
    return Input(table, None) if holds_returns else Input(log_returns(table), table)
