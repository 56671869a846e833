"""``--risk`` and ``--backtest``: tomorrow's risk, and how such forecasts did in the past."""

import argparse

import pandas as pd

from ..dynamics import fit_panel
from ..results import text
from ..results.forecasting.risk_table import DEFAULT_LEVELS, levels_of
from ..results.reports import advice
from ..risk import backtest, walk_forward
from . import arguments, output
from .inputs import read_input
from .state import current_fit, panel_keywords

_HEADINGS = {  # the backtest's columns in text, short enough for 80 columns
    "series": "series",
    "alpha": "alpha",
    "n_obs": "days",
    "n_breaches": "breaches",
    "rate": "rate",
    "kupiec_p": "p_rate",
    "independence_p": "p_runs",
    "acerbi_szekely_p": "p_ES",
    "traffic_light": "light",
}
_LEGEND = (
    "A small p_rate says that breaches don't come at the rate alpha, a small p_runs that they "
    "come in runs, and a small p_ES that the expected shortfall was too low."
)


def _backtests(
    args: argparse.Namespace, returns: pd.DataFrame, levels: list[float]
) -> pd.DataFrame:
    """One row for each series and level, in the order of the risk table."""
    walk = walk_forward(
        returns,
        fit_panel,
        progress=False if args.quiet else None,
        **arguments.given(args, ("window", "step")),
        **panel_keywords(args),
    )
    tables = []
    for alpha in levels:
        var, es = walk.value_at_risk(alpha), walk.expected_shortfall(alpha)
        tables.append(backtest(returns, var, alpha, expected_shortfall=es))
        tables[-1].insert(1, "alpha", alpha)
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)


def _notes(table: pd.DataFrame) -> list[str]:
    noted = table[table["note"] != ""].groupby("note", sort=False)["series"].unique()
    return [
        output.printable(f"{', '.join(map(str, names))}: {note}.") for note, names in noted.items()
    ]


def _risk_text(table: pd.DataFrame, in_percent: bool) -> str:
    units = "percent" if in_percent else "the file's units"
    heading = f"The next day's risk, as losses in {units}. Model: {table['model'].iloc[0]}."
    rows = text.table(
        table.drop(columns=["model", "note"]),
        keys=("series", "alpha"),
        float_format="#.4g",
        formats={"alpha": "g"},
        width=text.stdout_width(),
    )
    notes = [*advice(table["status"]), *_notes(table)]
    return "\n".join([text.wrapped(heading), rows, *map(text.wrapped, notes)])


def _backtest_text(table: pd.DataFrame) -> str:
    shown = table[list(_HEADINGS)].rename(columns=_HEADINGS)
    rows = text.table(
        shown,
        keys=("series", "alpha"),
        float_format=".3f",
        formats={"alpha": "g", "rate": ".4f"},
        width=text.stdout_width(),
    )
    heading = "Backtest: each day was forecast from the days before it."
    return "\n".join([text.wrapped(heading), rows, *map(text.wrapped, [_LEGEND, *_notes(table)])])


def _side_by_side(risk: pd.DataFrame, backtests: pd.DataFrame) -> pd.DataFrame:
    """Both tables' notes share the backtest's column."""
    table = risk.drop(columns="note").merge(backtests, "left", ["series", "alpha"])
    pairs = zip(risk["note"], table["note"].fillna(""), strict=True)
    return table.assign(note=["; ".join(filter(None, pair)) for pair in pairs])


def run(args: argparse.Namespace) -> None:
    """Print the tables that were asked for. As CSV or JSON, both share their rows."""
    levels = list(dict.fromkeys(levels_of(args.alpha or DEFAULT_LEVELS).tolist()))
    data, tables, texts = read_input(args), [], []
    if args.backtest:  # first, so that a run that fails has not moved the state
        tables.append(_backtests(args, data.returns, levels))
        texts.append(_backtest_text(tables[0]))
    if args.risk or args.state:
        fits = current_fit(args, data)
        if args.save:
            fits.save(args.save)
        tables.insert(0, fits.risk(levels))
        texts.insert(0, _risk_text(tables[0], in_percent=data.prices is not None))
    table = _side_by_side(*tables) if tables[1:] else tables[0]
    report = output.Report(table, lambda: "\n\n".join(texts))
    output.write(args, shown=report, filed=report)
    if any(table[name].isna().all() for name in ("value_at_risk", "rate") if name in table):
        raise ValueError("the table has no figure for any series")
