"""From files to chosen models."""

import argparse
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from ..data.files.hints import Wanted
from ..data.files.reading import read
from ..data.returns import log_returns
from ..example import simulated_prices
from ..results.reports import ranking
from ..results.text import stdout_width
from ..static.api import select
from ..status import DataWarning, FitWarning, Status
from ..storage.files import atomic
from . import arguments, output

_FITTING = ("method", "ties", "nu_penalty", "n_starts", "max_iter", "seed", "device", "dtype")


def say(message: object) -> None:
    """Write one line to standard error."""
    text = arguments.in_flags(" ".join(str(message).split()))
    print(f"torchcmgnd: {output.printable(text)}", file=sys.stderr)


def read_returns(args: argparse.Namespace) -> pd.DataFrame:
    """Read what `arguments.add_input` describes."""
    if args.example == bool(args.files):
        raise ValueError("give one or more files, or else --example (see --help)")
    if args.example:
        say("the example's prices are simulated")
        prices = simulated_prices()
        if set(args.columns or ()) - set(prices):
            raise ValueError(f"the example's series are {', '.join(prices)}")
        return log_returns(prices[args.columns or list(prices)])
    hints = {
        name: value for name in arguments.READING if (value := getattr(args, name)) is not None
    }
    files = [sys.stdin.buffer if name == "-" else name for name in args.files]
    wanted: Wanted = "returns" if args.returns else "either"
    table, holds_returns = read(wanted, files, args.columns, **hints)
    if "price_column" in table.attrs or (holds_returns and not args.returns):
        note = f"using the column {table.attrs.get('price_column', table.columns[0])!r}"
        if holds_returns:
            note += ", whose returns are fitted in the file's own units"
        if "split_factor" in table.attrs:
            note += f", adjusted for splits by {table.attrs['split_factor']!r}"
        say(note)
    return table if holds_returns else log_returns(table)


def _check_targets(args: argparse.Namespace) -> None:
    """Refuse before the work, not after it."""
    taken = [Path(name).expanduser().resolve() for name in args.files]
    for name in filter(None, (args.output, args.save)):
        path = Path(name).expanduser().resolve()
        if path in taken:
            raise ValueError(f"cannot write {name}: it is also an input or another output")
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"cannot write {name}: it is a folder, or its folder does not exist")
        if path.suffix.lower() in (".xlsx", ".parquet"):
            raise ValueError(f"cannot write {name}: the output is CSV or JSON")
        taken.append(path)
    if args.plots:
        if importlib.util.find_spec("matplotlib") is None:
            raise ImportError("--plots needs matplotlib: pip install matplotlib")
        Path(args.plots).expanduser().mkdir(parents=True, exist_ok=True)


def _run(args: argparse.Namespace) -> None:
    _check_targets(args)
    selection = select(
        read_returns(args),
        args.n_components,
        "all" if args.constraints == ["all"] else args.constraints,
        families=args.families,
        criterion=args.criterion,
        progress=False if args.quiet else None,
        **{name: value for name in _FITTING if (value := getattr(args, name)) is not None},
    )
    chosen = selection.to_frame()
    if chosen["log_likelihood"].isna().all():
        name, status = chosen[["series", "status"]].iloc[0]
        raise ValueError(f"no series could be fitted; {name!r}: {Status(status).advice}")
    shown = selection.table if args.all else chosen
    writers: dict[str, Callable[[pd.DataFrame], str]] = {
        "text": lambda table: ranking(table, selection.criterion, width=stdout_width()) + "\n",
        "csv": output.as_csv,
        "json": output.as_json,
    }
    if args.save:
        selection.save(args.save)
    if args.output:
        by_name = "json" if args.output.lower().endswith(".json") else "csv"
        with atomic(args.output) as file:
            file.write(writers[args.format or by_name](selection.table))
    form = "text" if args.output else args.format or "text"
    if args.example and form == "text":
        print("Simulated prices, not real ones.")
    sys.stdout.write(writers[form](shown))
    if args.plots:
        output.write_plots(selection, Path(args.plots).expanduser())


def guarded(run: Callable[[], None]) -> int:
    """Run, with warnings and a user's mistakes as single lines; return the exit status."""
    with warnings.catch_warnings(record=True) as caught:
        for category in (DataWarning, FitWarning):
            warnings.simplefilter("always", category)
        try:
            run()
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except KeyboardInterrupt:
            say("interrupted")
            return 130
        except (ValueError, OSError, ImportError) as error:
            named = isinstance(error, OSError) and error.filename
            say(f"error: {error.filename}: {error.strerror}" if named else f"error: {error}")  # type: ignore[union-attr]
            return 1
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say(f"warning: {message}")
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = arguments.parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        # Names may not fit the console's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    return guarded(lambda: _run(args))
