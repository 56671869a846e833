"""From errors or replicates to the table that ``standard_errors`` returns."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import torch

from ..model.families import BUILT_IN
from ..model.family import Family
from ..model.parameters import LOC, WEIGHT, ParameterTable, has_cusp, unstack
from ..results.record import Record
from ..status import AT_OPTIMUM, explained
from ..torch_modes import to_numpy

CUSP = "the likelihood has a cusp in this location; use the bootstrap"
BOUND = "the shape is at its bound; use the bootstrap"
SINGULAR = "the information matrix is singular; use the bootstrap or a smaller model"
_UNDECLARED_CUSP = "a family with a corner at its centre has to declare cusp"
_PULLED_TWICE = "the prior pulls simulated replicates a second time, which shifts the interval"
_NEAR_BOUND = 1e-4  # in theta


class Figures(NamedTuple):
    """Standard errors and intervals, each in the shape of the estimates."""

    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> "Figures":
        return cls(*np.full((len(cls._fields), *shape), np.nan))

    def put(self, row: int, other: "Figures") -> None:
        for target, source in zip(self, other, strict=True):
            target[row] = source

    def unless_noted(self, notes: np.ndarray) -> "Figures":
        return Figures(*(np.where(notes == "", figure, np.nan) for figure in self))


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return float(scipy.special.ndtri((1 + level) / 2))


def wald(table: ParameterTable, parameters: np.ndarray, errors: np.ndarray, z: float) -> Figures:
    """Turn errors of theta (series, R, K), with the weights' on the logit scale, into figures."""
    weight = parameters[:, WEIGHT]
    positive = np.array([row.positive for row in table.rows])[:, None]
    with np.errstate(all="ignore"):
        std_error = np.where(positive, parameters * errors, errors)
        std_error[:, WEIGHT] *= 1 - weight
        ends = [table.to_parameters(table.to_theta(parameters) + s * errors) for s in (-z, z)]
        for end in ends:
            end[:, WEIGHT] /= end[:, WEIGHT] + 1 - weight
            for row, shape in table.shapes.items():
                if not table.rows[row].positive:
                    end[:, row] = end[:, row].clip(shape.lower, shape.upper)
    return Figures(std_error, *ends)


def percentiles(draws: np.ndarray, level: float) -> Figures:
    """Turn replicates on the first axis into figures."""
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return Figures(draws.std(0, ddof=1), lower, upper)


def lost_note(kept: int, count: int) -> str:
    """Say how many replicates were of no use, if any."""
    return f"{count - kept} of {count} replicates collapsed or failed" if kept < count else ""


def bootstrap_note(record: Record, kept: int, count: int, simulated: bool) -> str:
    """Add a caution to `lost_note` if the replicates were ``simulated`` from a posterior mode."""
    pulled = simulated and record.options.log_prior is not None
    return "; ".join(filter(None, [lost_note(kept, count), _PULLED_TWICE * pulled]))


def note_statuses(record: Record, notes: np.ndarray) -> None:
    """Overwrite the notes (series, ...) of each series whose fit is not at an optimum."""
    for row, status in enumerate(record.status):
        if status not in AT_OPTIMUM:
            notes[row] = explained(status)


def singular_note(family: Family) -> str:
    """Add a hint for a user's family: autograd sees no curvature in a corner."""
    may_have_a_corner = family.cusp is None and family is not BUILT_IN.get(family.name)
    return f"{SINGULAR}; {_UNDECLARED_CUSP}" if may_have_a_corner else SINGULAR


def theory_notes(record: Record, figures: Figures) -> np.ndarray:
    """Say, as (series, R, K), where asymptotic theory doesn't support the figures."""
    table, parameters = record.model.table, to_numpy(record.arrays["parameters"])
    notes = np.where(np.isnan(figures.std_error), singular_note(record.family), "").astype(object)
    sharp = has_cusp(record.family, unstack(torch.from_numpy(parameters))).numpy()
    groups = record.model.groups[LOC]
    notes[:, LOC][sharp @ np.equal.outer(groups, groups)] = CUSP
    theta, (lower, upper) = table.to_theta(parameters), table.bounds(torch.float64)
    for row in table.shapes:
        room = np.minimum(theta[:, row] - lower[row], upper[row] - theta[:, row])
        notes[:, row][room <= _NEAR_BOUND] = BOUND
    note_statuses(record, notes)
    return notes


def tidy(record: Record, figures: Figures, notes: np.ndarray) -> pd.DataFrame:
    """Lay out figures (series, R, K) with one row for each series, parameter and component."""
    model, parameters = record.model, to_numpy(record.arrays["parameters"])
    fixed = model.determined & np.isfinite(parameters)
    columns = {
        "estimate": parameters,
        "std_error": np.where(fixed, 0.0, figures.std_error),
        "lower": np.where(fixed, parameters, figures.lower),
        "upper": np.where(fixed, parameters, figures.upper),
        "note": np.where(fixed, "fixed", notes),
    }
    rows, k, n = model.table.reported, model.n_components, len(parameters)
    return pd.DataFrame(
        {
            "series": [sample.name for sample in record.samples for _ in range(len(rows) * k)],
            "parameter": np.tile(np.repeat([row.label for row in rows.values()], k), n),
            "component": np.tile(np.arange(k), n * len(rows)),
            **{name: column[:, list(rows)].ravel() for name, column in columns.items()},
        }
    )
