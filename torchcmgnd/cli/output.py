"""Tables and pictures as the command writes them."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from .. import plots
from ..results.selection import Selection

_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # reserved on Windows


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell


def as_csv(table: pd.DataFrame) -> str:
    if "series" in table:
        table = table.assign(series=table["series"].map(_inert))
    return table.to_csv(index=False, lineterminator="\n")


def as_json(table: pd.DataFrame) -> str:
    records = table.astype(object).where(table.notna(), None).to_dict("records")
    return json.dumps(records, indent=1) + "\n"


def printable(text: str) -> str:
    """Keep control characters in a name from reaching the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", text)


def file_stems(names: Iterable[Any]) -> list[str]:
    """Turn names into distinct file names that can't leave their folder."""
    stems: dict[str, str] = {}
    for name in names:
        base = re.sub(r"[^\w.-]+", "_", str(name)).strip("._-")[:50] or "series"
        base = stem = "_" + base if _DEVICES.match(base) else base
        copies = 1
        while stem.casefold() in stems:
            copies += 1
            stem = f"{base}_{copies}"
        stems[stem.casefold()] = stem
    return list(stems.values())


def write_plots(selection: Selection, folder: Path) -> None:
    """Write one picture for each series that was fitted."""
    from matplotlib.figure import Figure

    for (name, fit), stem in zip(selection.best.items(), file_stems(selection.best), strict=True):
        if not fit.log_likelihood.isnan():
            figure = Figure(figsize=(11, 7.5), layout="constrained")
            axes = figure.subplots(2, 2).ravel()
            plots.density(fit, axes[0])
            plots.density(fit, axes[1], log=True)
            plots.qq(fit, axes[2])
            plots.criteria(selection, name, axes[3])
            figure.savefig(folder / f"{stem}.png")
