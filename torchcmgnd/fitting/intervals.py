"""From errors or replicates to intervals, and the notes on where they can't be trusted."""

from typing import NamedTuple

import numpy as np
import scipy
import torch

from ..model.coordinates import Coordinates
from ..model.families import BUILT_IN
from ..model.family import Family
from ..model.parameters import LEVELS, LOC, WEIGHT, ParameterTable, Values, has_cusp, unstack
from ..results.record import Record
from ..status import AT_OPTIMUM, explained
from ..torch_modes import to_numpy

CUSP = "the likelihood has a cusp in this location; use the bootstrap"
BOUND = "the shape is at its bound; use the bootstrap"
SINGULAR = "the information matrix is singular; use the bootstrap or a smaller model"
_WITHOUT_EFFECT = "it is at its bound, or has no effect there; use the bootstrap"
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


def _level_ends(table: ParameterTable, levels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Move levels (S, R, K) by about ``steps``: in logs if positive, and a weight in logits."""
    weight, positive = levels[:, WEIGHT], np.array([row.positive for row in table.rows])[:, None]
    in_theta = np.where(positive, steps / levels, steps)
    in_theta[:, WEIGHT] /= np.where(weight < 1, 1 - weight, 1)
    ends = table.to_parameters(table.to_theta(levels) + in_theta)
    ends[:, WEIGHT] /= ends[:, WEIGHT] + 1 - weight
    for row, shape in table.shapes.items():
        if not table.rows[row].positive:
            ends[:, row] = ends[:, row].clip(shape.lower, shape.upper)
    return ends


@np.errstate(all="ignore")
def wald(coordinates: Coordinates, values: Values, errors: np.ndarray, z: float) -> Figures:
    """Turn standard errors (S, N) into intervals that stay within each value's domain."""
    ends = []
    for steps in map(coordinates.unflatten, (-z * errors, z * errors)):
        end = {LEVELS: _level_ends(coordinates.table, values[LEVELS], steps[LEVELS])}
        for one in coordinates.table.coefficients:
            own = values[one.name]
            end[one.name] = one.from_theta(one.to_theta(own) + steps[one.name] / one.slope(own))
        ends.append(coordinates.flatten(end))
    return Figures(errors, *ends)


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


def theory_notes(record: Record, coordinates: Coordinates, errors: np.ndarray) -> np.ndarray:
    """Say, as (S, N), where asymptotic theory doesn't support these standard errors."""
    table, levels = record.model.table, to_numpy(record.arrays[LEVELS])
    notes = np.where(np.isnan(errors), singular_note(record.family), "").astype(object)
    places = [entry.place for entry in coordinates.entries]
    notes[:, places] = np.where(errors[:, places] == 0, _WITHOUT_EFFECT, notes[:, places])

    of_levels = notes[:, coordinates.places[LEVELS]]
    sharp = has_cusp(record.family, unstack(torch.from_numpy(levels))).numpy()
    groups = record.model.groups[LOC]
    of_levels[:, LOC][sharp @ np.equal.outer(groups, groups)] = CUSP
    theta, (lower, upper) = table.to_theta(levels), table.bounds(torch.float64)
    for row in table.shapes:
        room = np.minimum(theta[:, row] - lower[row], upper[row] - theta[:, row])
        of_levels[:, row][room <= _NEAR_BOUND] = BOUND
    notes[:, coordinates.places[LEVELS]] = of_levels
    note_statuses(record, notes)
    return notes
