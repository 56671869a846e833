"""Results in words: summaries, and the one warning of a call."""

import warnings
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from ..data.returns import listed
from ..data.samples import describe
from ..status import FitWarning, Status, explained
from .result import Result, tally

_SHOWN = 60  # series in a batch's summary
_UNFINISHED = (Status.NOT_CONVERGED, Status.FAILED)


class Text(str):
    """A string that shows without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def _cell(estimate: float, error: float, note: str) -> str:
    if note == "fixed":
        return f"{estimate:.4g} (fixed)"
    return f"{estimate:.4g} ({'n/a' if np.isnan(error) else format(error, '.2g')})"


def advice(statuses: Sequence[Status]) -> list[str]:
    """One line for each kind of trouble."""
    return [explained(s) for s in dict.fromkeys(statuses) if s is not Status.CONVERGED]


def summary(result: Result, standard_errors: Callable[[], pd.DataFrame]) -> str:
    """Describe one series' fit in full, or a batch by one line a series."""
    if not result.record.single:
        frame = result.to_frame().set_index("series")
        shown = frame[
            ["n_obs", "log_likelihood", "bic", *result._estimate_columns(), "ties", "status"]
        ]
        shown = shown.round({"log_likelihood": 2, "bic": 2}).astype(
            {"log_likelihood": str, "bic": str}
        )
        table = shown.to_string(float_format="{:.4g}".format, max_rows=_SHOWN)
        head = f"{result.title}: {len(result)} series, {tally(result.record.status)}"
        hint = "Standard errors: standard_errors(), or one series' summary()."
        return Text("\n".join([head, table, *advice(result.record.status), hint]))

    name, status = result.names[0], result.status
    lines = [
        ("" if name is None else f"{name}: ") + result.title,
        f"status          {explained(status)}",
    ]
    if result.log_likelihood.isnan():
        return Text("\n".join(lines))
    lines += [
        f"observations    {float(result.n_obs):.10g}",
        f"repeated values {result.ties}",
        f"log-likelihood  {result.log_likelihood:.2f} with {result.n_params} free parameters",
        f"BIC             {result.bic:.2f}",
    ]
    errors = standard_errors()
    errors["cell"] = list(map(_cell, errors["estimate"], errors["std_error"], errors["note"]))
    cells = errors.pivot(index="parameter", columns="component", values="cell")
    cells = cells.reindex(errors["parameter"].unique()).fillna("").rename_axis(None)
    lines += ["", cells.to_string(), "", "Standard errors in brackets."]
    noted = errors[~errors["note"].isin(["", "fixed"])].groupby("note", sort=False)["parameter"]
    lines += [f"{', '.join(names.unique())}: {note}" for note, names in noted]
    return Text("\n".join(lines))


def ranking(table: pd.DataFrame, criterion: str, with_series: bool = True) -> str:
    """Describe rows of a selection's table."""
    if "structure" in table:  # of several variables, whose models take more room to name
        table = table.rename(columns={"n_components": "K"})
        columns = ["family", "K", "structure", "constraints", criterion]
    else:
        columns = ["family", "n_components", "constraints", "n_obs", "log_likelihood"]
        columns += [criterion, "ties"]
    shown = table[["series"] * with_series + [*columns, "status"]]
    text = shown.to_string(index=False, float_format="{:.2f}".format)
    return Text("\n".join([text, *advice([Status(s) for s in table["status"]])]))


def announce(results: Sequence[Result], stacklevel: int, chosen: np.ndarray | None = None) -> None:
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
