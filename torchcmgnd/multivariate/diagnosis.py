"""Why a table could not be fitted, in words that name its columns and rows."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..data.samples import Sample
from ..status import DataWarning, Status
from .models import Model
from .tables import constant_variables, describe, most_gaps, n_missing, named
from .units import CollinearError, Rows, standardize

_MANY_COPIES = 5  # of one row; rounded measurements give a few by chance
_GROSS = 1e6  # times the median distance: beside such a row, all the others are one point


def _too_few(sample: Sample, models: Sequence[Model]) -> str:
    rows, needed = len(Rows.of(sample).w), min(model.least_rows for model in models)
    p = len(sample.variables)
    counts = f"it has {rows} distinct rows for {p} variables, and the model needs {needed}"
    if rows < p:
        counts = f"it has fewer distinct rows ({rows}) than variables ({p}); {needed} are needed"
    return f"too few observations: {counts}. Use more rows, fewer components or a simpler structure"


def _collinear(sample: Sample) -> str:
    try:
        standardize(Rows.of(sample), "full")
    except CollinearError as error:
        (positions,) = error.args
        names = named([sample.variables[i] for i in positions])
        x, _ = sample.observed()
        distances = np.abs(x - np.median(x, 0))[:, positions].max(1)
        if distances.max() > _GROSS * np.median(distances):
            row = sample.labels[sample.present][distances.argmax()]
            return f"row {row} lies so far out that {names} look collinear; correct or drop it"
        return f"the columns of {names} are collinear; drop one, or use structure='diagonal'"
    return Status.COLLINEAR.advice


def refuse_if_unfitted(sample: Sample, models: Sequence[Model], statuses: Sequence[Status]) -> None:
    """Raise a ValueError if no model has estimates."""
    if any(status.usable or status is Status.COLLAPSED for status in statuses):
        return
    if Status.COLLINEAR in statuses:
        cause = _collinear(sample)
    elif statuses[0] is Status.CONSTANT:
        cause = f"a constant column has no spread to fit; drop {named(constant_variables(sample))}"
    elif statuses[0] is Status.TOO_FEW_OBSERVATIONS:
        cause = _too_few(sample, models)
    else:
        cause = statuses[0].advice
    if n_missing(sample):
        cause += f" ({n_missing(sample)} rows that lack a value were left out; {most_gaps(sample)})"
    raise ValueError(f"cannot fit the data: {cause}")


def warn_about_repeated_rows(collapsed: Sequence[Sample], stacklevel: int) -> None:
    """Name the likely cause where every model of a table collapsed, and one row is often there."""
    for sample in collapsed:
        rows, copies = np.unique(sample.observed()[0] + 0.0, axis=0, return_counts=True)
        if copies.max() >= _MANY_COPIES:
            what = "one row" if rows[copies.argmax()].any() else "a row of zeros, as on holidays"
            warnings.warn(
                f"{describe(sample.name)} has {copies.max()} copies of {what}, and a component can "
                "collapse onto them; drop them, or use family='t'",
                DataWarning,
                stacklevel=stacklevel + 1,
            )
            return
