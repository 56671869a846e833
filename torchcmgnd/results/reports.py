"""Results in words: summaries, displays for notebooks, and the one warning of a call."""

import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data.returns import listed
from ..data.samples import describe
from ..status import FitWarning, Status, explained
from . import html, text
from .text import Text, component_label, wrapped

if TYPE_CHECKING:
    from .result import Result

_SHOWN = 60  # series in a batch's summary
_UNFINISHED = (Status.NOT_CONVERGED, Status.FAILED)
# Models are compared by differences in these, so their decimals matter however large they are.
_FORMATS = dict.fromkeys(("log_likelihood", "bic", "aic", "hqic", "edc", "icl"), ".2f")
_FORMATS["n_obs"] = ".10g"
_MODEL = ("family", "n_components", "structure", "constraints")  # the columns that name one


def tally(statuses: Iterable[Status]) -> str:
    """Count statuses in words."""
    return ", ".join(f"{count} {status}" for status, count in Counter(statuses).most_common())


def advice(statuses: Iterable[Status | str]) -> list[str]:
    """One sentence for each kind of trouble."""
    return [explained(Status(s)) for s in dict.fromkeys(statuses) if s != Status.CONVERGED]


def _heading(result: "Result") -> str:
    if not result.record.single:
        return f"{result.title}: {len(result)} series, {tally(result.record.status)}"
    return result.title if result.names[0] is None else f"{result.names[0]}: {result.title}"


def _series_rows(result: "Result") -> pd.DataFrame:
    figures = ["series", "n_obs", "n_missing", "log_likelihood", "bic", "ties", "status"]
    common = result._common_estimates()
    own = [name for name in result._estimate_columns() if name not in common]
    return result.to_frame().filter([*figures, *own])


def _batch_notes(result: "Result") -> list[str]:
    common = ", ".join(f"{name}={value:.4g}" for name, value in result._common_estimates().items())
    return [f"For all series: {common}."] * bool(common) + advice(result.record.status)


def _facts(result: "Result") -> dict[str, str]:
    facts = {"status": explained(result.status)}
    if result.log_likelihood.isnan():
        return facts
    return facts | {
        **result._data_facts(),
        "log-likelihood": f"{result.log_likelihood:.2f} with {result.n_params:.4g} free parameters",
        "BIC": f"{result.bic:.2f}",
    }


def _cell(estimate: float, error: float, note: str) -> str:
    if note == "fixed":
        return f"{estimate:.4g} (fixed)"
    return f"{estimate:.4g} ({'n/a' if np.isnan(error) else format(error, '.2g')})"


def estimates_table(errors: pd.DataFrame, label: Callable[[int], str] = component_label) -> str:
    """Write rows of `standard_errors` with a line for each parameter.

    ``label`` turns each number in the column ``component`` into a heading.
    """
    written = map(_cell, errors["estimate"], errors["std_error"], errors["note"])
    cells = errors.assign(cell=list(written))
    cells = cells.pivot(index="parameter", columns="component", values="cell")
    cells = cells.reindex(errors["parameter"].unique()).fillna("").rename(columns=label)
    return text.table(cells.reset_index(), keys=["parameter"], merge=False)


def overview(result: "Result") -> list[str]:
    """Return a summary's first lines: one series' status and criteria, or a batch's table."""
    lines = [wrapped(_heading(result))]
    if not result.record.single:
        lines.append(text.table(_series_rows(result), formats=_FORMATS, max_rows=_SHOWN))
        return [*lines, *map(wrapped, _batch_notes(result))]
    facts = _facts(result)
    indent = max(map(len, facts)) + 1
    return lines + [wrapped(name.ljust(indent) + fact, indent) for name, fact in facts.items()]


def summary(
    result: "Result",
    standard_errors: Callable[[], pd.DataFrame],
    tables: Callable[[pd.DataFrame], Sequence[str]] = lambda errors: [estimates_table(errors)],
) -> str:
    """Describe one series' fit in full, or a batch by one line a series.

    ``tables`` lays out one series' standard errors, where not all rows belong to components.
    """
    lines = overview(result)
    if not result.record.single:
        hint = "Standard errors: standard_errors(), or one series' summary()."
        return Text("\n".join([*lines, wrapped(hint)]))
    if result.log_likelihood.isnan():
        return Text("\n".join(lines))
    errors = standard_errors()
    lines += ["", "\n\n".join(tables(errors)), "", "Standard errors in brackets."]
    noted = errors[~errors["note"].isin(["", "fixed"])].groupby("note", sort=False)["parameter"]
    lines += [wrapped(f"{', '.join(names.unique())}: {note}") for note, names in noted]
    return Text("\n".join(lines))


def _lone_estimates(result: "Result") -> list[pd.DataFrame]:
    """One series' estimates: those that every component has, and then any others."""
    estimates = {name: column[0] for name, column in result._estimate_columns().items()}
    positions = range(result.n_components)
    labels = [result._label(row.label) for row in result.record.model.table.reported.values()]
    rows = [
        [label, *(estimates.pop(f"{label}{k + 1}") for k in positions)]
        for label in labels
        if all(f"{label}{k + 1}" in estimates for k in positions)
    ]
    by_component = pd.DataFrame(rows, columns=["parameter", *map(component_label, positions)])
    return [table for table in (by_component, pd.DataFrame([estimates])) if not table.empty]


def result_html(
    result: "Result", estimates: Callable[["Result"], list[pd.DataFrame]] = _lone_estimates
) -> str:
    """Show a fit in a notebook. Standard errors are left out, since they take time."""
    if not result.record.single:
        rows, notes = _series_rows(result), _batch_notes(result)
        return html.display(_heading(result), rows, *notes, formats=_FORMATS)
    facts = "; ".join(f"{name} {fact}" for name, fact in _facts(result).items() if name != "status")
    parts = [*estimates(result), f"{facts}."] if facts else []
    return html.display(f"{_heading(result)} ({result.status})", *parts, *advice([result.status]))


def _ranked(table: pd.DataFrame, criterion: str, with_series: bool) -> pd.DataFrame:
    columns = ["series"] * with_series + [*_MODEL, "n_obs", "log_likelihood", criterion]
    return table[[name for name in (*columns, "ties", "status") if name in table]]


def ranking(
    table: pd.DataFrame, criterion: str, with_series: bool = True, width: int | None = None
) -> str:
    """Describe rows of a selection's table."""
    shown = _ranked(table, criterion, with_series)
    several = not with_series or not shown["series"].is_unique  # models for one series
    keys = ["series", *_MODEL] if several else ["series"]
    rows = text.table(shown, keys=keys, formats=_FORMATS, width=width)
    return Text("\n".join([rows, *map(wrapped, advice(table["status"]))]))


def ranking_html(title: str, table: pd.DataFrame, criterion: str, with_series: bool) -> str:
    """Show rows of a selection's table in a notebook."""
    shown = _ranked(table, criterion, with_series)
    return html.display(title, shown, *advice(table["status"]), formats=_FORMATS)


def announce(
    results: Sequence["Result"], stacklevel: int, chosen: np.ndarray | None = None
) -> None:
    """Raise if a lone series could not be fitted at all; otherwise warn once about any trouble.

    ``chosen`` is each series' choice among the results. A model that lost is then mentioned only if
    its search didn't finish, since it might yet have won.
    """
    first = results[0]
    if first.record.single and all(r.log_likelihood.isnan() for r in results):
        counts = ""
        if first.status is Status.TOO_FEW_OBSERVATIONS:
            distinct = len(np.unique(first.record.samples[0].observed()[0], axis=0))
            counts = f" ({distinct} against {min(r.n_params for r in results)})"
        raise ValueError(f"cannot fit {describe(first.names[0])}: {first.status.advice}{counts}")
    trouble: dict[Status, list[Hashable]] = {}
    for number, result in enumerate(results):
        for row, (name, status) in enumerate(zip(result.names, result.record.status, strict=True)):
            matters = chosen is None or chosen[row] == number or status in _UNFINISHED
            if matters and status is not Status.CONVERGED:
                trouble.setdefault(status, []).append(name)
    if trouble:
        count = sum(map(len, trouble.values()))
        lines = [f"{count} of {len(results) * len(first)} fits need attention."]
        lines += [
            f"{listed(list(dict.fromkeys(n)))} [{s}]: {s.advice}." for s, n in trouble.items()
        ]
        warnings.warn(" ".join(lines), FitWarning, stacklevel=stacklevel + 1)
