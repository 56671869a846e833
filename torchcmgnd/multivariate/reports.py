"""A multivariate fit in words and tables."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..results import reports, text
from ..torch_modes import to_numpy

if TYPE_CHECKING:
    from .result import MultivariateFit

_MAX_ROWS = 60  # of the estimates; the middle ones are left out beyond that
_NOTE = "sd is a variable's standard deviation within a component. See also fit.scatter."


def _estimates(fit: "MultivariateFit") -> pd.DataFrame:
    """Lay out one table's estimates with a column for each component."""
    rows = {"weight": fit.weights, "scale": fit.scale, "nu": fit.nu}
    by_variable = {"loc": fit.loc, "sd": fit.distribution.components.variance.sqrt()}
    labels = [*rows, *(f"{kind} {name}" for kind in by_variable for name in fit.variables)]
    figures = np.column_stack([to_numpy(t) for t in (*rows.values(), *by_variable.values())])
    columns = {text.component_label(k): own for k, own in enumerate(figures)}
    return pd.DataFrame({"parameter": labels, **columns})


def _has_estimates(fit: "MultivariateFit") -> bool:
    return fit.record.single and not fit.log_likelihood.isnan()


def summary(fit: "MultivariateFit") -> str:
    """Describe one table's fit in full, or a batch by one line a table."""
    lines = reports.overview(fit)
    if _has_estimates(fit):
        table = text.table(_estimates(fit), keys=["parameter"], max_rows=_MAX_ROWS, merge=False)
        lines += ["", table, "", text.wrapped(_NOTE)]
    return text.Text("\n".join(lines))


def as_html(fit: "MultivariateFit") -> str:
    """Show a fit in a notebook."""
    return reports.result_html(fit, lambda _: [_estimates(fit)])
