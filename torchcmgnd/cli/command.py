"""Runs the command: checks its targets, chooses models, and reports mistakes in one line."""

import argparse
import importlib.util
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd

from ..results.reports import ranking
from ..results.text import stdout_width
from ..static.api import select
from ..warning import gathered
from . import arguments, daily, output
from .inputs import read_input
from .output import say


def _check_targets(args: argparse.Namespace) -> None:
    """Refuse before the work, not after it."""
    taken = [Path(name).expanduser().resolve() for name in args.files]
    for name in filter(None, (args.output, args.save, args.state)):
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


def _choose(args: argparse.Namespace) -> None:
    selection = select(
        read_input(args).returns,
        args.n_components or 2,
        "all" if args.constraints == ["all"] else args.constraints,
        families=args.families,
        progress=False if args.quiet else None,
        **arguments.given(args, ("criterion", "method", *arguments.FITTING)),
    )
    chosen = selection.to_frame()
    output.require_estimates(chosen)

    def report(table: pd.DataFrame) -> output.Report:
        criterion = selection.criterion
        return output.Report(table, lambda: ranking(table, criterion, width=stdout_width()))

    if args.save:
        selection.save(args.save)
    every = report(selection.table)
    output.write(args, shown=every if args.all else report(chosen), filed=every)
    if args.plots:
        output.write_plots(selection, Path(args.plots).expanduser())


def _run(args: argparse.Namespace) -> None:
    _check_targets(args)
    (daily.run if arguments.asks_for_risk(args) else _choose)(args)


def guarded(run: Callable[[], None]) -> int:
    """Run, with warnings and a user's mistakes as single lines; return the exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        # Names may not fit the console's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    status, last_words = 0, None
    with gathered() as said:
        try:
            run()
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            status = 141
        except KeyboardInterrupt:
            status, last_words = 130, "interrupted"
        except (ValueError, OSError, ImportError) as error:
            named = isinstance(error, OSError) and error.filename
            cause = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
            status, last_words = 1, f"error: {cause}"
    for message in dict.fromkeys(one.message for one in said):
        say(f"warning: {message}")
    if last_words:
        say(last_words)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = arguments.parse(argv)
    return guarded(lambda: _run(args))
