"""Why a table could not be fitted, in words that name its columns and rows."""

from collections.abc import Sequence

import numpy as np

from ..data.samples import Sample
from ..status import Status
from ..warning import warn
from .models import Model
from .tables import constant_variables, describe, most_gaps, n_missing, named
from .units import CollinearError, Rows, standardize

_MANY_COPIES = 5  # of one row; rounded measurements give a few by chance
_GROSS = 1e6  # times the median distance: beside such a row, all the others are one point


def _too_few(sample: Sample, models: Sequence[Model], reg_covar: float) -> str:
    k, n = min(model.model.n_components for model in models), sample.present.sum()
    if n < k:
        return f"too few observations: it has {n} rows for {k} components"
    rows, needed = len(Rows.of(sample).w), min(model.least_rows(reg_covar) for model in models)
    p = len(sample.variables)
    counts = f"it has {rows} distinct rows for {p} variables, and the model needs {needed}"
    if rows < p:
        counts = f"it has fewer distinct rows ({rows}) than variables ({p}); {needed} are needed"
    remedies = "Use more rows, fewer components or a simpler structure, or set reg_covar"
    return f"too few observations: {counts}. {remedies}"


def _collinear(sample: Sample, reg_covar: float) -> str:
    try:
        standardize(Rows.of(sample), "full", reg_covar)
    except CollinearError as error:
        (positions,) = error.args
        names = named([sample.variables[i] for i in positions])
        x, _ = sample.observed()
        distances = np.abs(x - np.median(x, 0))[:, positions].max(1)
        if distances.max() > _GROSS * np.median(distances):
            row = sample.labels[sample.present][distances.argmax()]
            return f"row {row} lies so far out that {names} look collinear; correct or drop it"
        remedies = f"drop one, use structure='diagonal', or raise reg_covar from {reg_covar:g}"
        return f"the columns of {names} are collinear; {remedies}"
    return Status.COLLINEAR.advice


def why_unfitted(
    sample: Sample, models: Sequence[Model], statuses: Sequence[Status], reg_covar: float
) -> str:
    """Say why no model has estimates."""
    if Status.COLLINEAR in statuses:
        cause = _collinear(sample, reg_covar)
    elif statuses[0] is Status.CONSTANT:
        names = named(constant_variables(sample))
        cause = f"a constant column has no spread to fit; drop {names}, or set reg_covar"
    elif statuses[0] is Status.TOO_FEW_OBSERVATIONS:
        cause = _too_few(sample, models, reg_covar)
    else:
        cause = statuses[0].advice
    if n_missing(sample):
        cause += f" ({n_missing(sample)} rows that lack a value were left out; {most_gaps(sample)})"
    return f"cannot fit the data: {cause}"


def warn_about_repeated_rows(collapsed: Sequence[Sample]) -> None:
    """Name the likely cause where every model of a table collapsed, and one row is often there."""
    for sample in collapsed:
        rows, copies = np.unique(sample.observed()[0] + 0.0, axis=0, return_counts=True)
        if copies.max() >= _MANY_COPIES:
            what = "one row" if rows[copies.argmax()].any() else "a row of zeros, as on holidays"
            warn(
                f"{describe(sample.name)} has {copies.max()} copies of {what}, and a component can "
                "collapse onto them; drop them, or use family='t'"
            )
            return
