"""Fits each series of a chunk by itself."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data.days import Observed
from ...data.samples import Sample
from ...model.coordinates import Units
from ...model.parameters import LEVELS, LOC
from . import starts
from .climbing import Assessment, Climb, Panel, PathEnding, replaced
from .likelihood import Job

# In standard deviations. Off the observation that it sits on, a location isn't held by that cusp.
_NUDGE = 3e-3


class Task(NamedTuple):
    """Standardised series, and where their search begins."""

    series: Sequence[Observed]
    units: Units
    cold: np.ndarray  # (S, D) from the static fits
    warm: np.ndarray  # (S, D) from ``init``; NaN where there is none

    def take(self, rows: Sequence[int]) -> "Task":
        series = [self.series[row] for row in rows]
        return Task(series, self.units.take(rows), self.cold[rows], self.warm[rows])


def nudged(job: Job, point: np.ndarray) -> np.ndarray:
    """Move the locations off the observations that a static fit may have left them on."""
    coordinates = job.coordinates
    return point + _NUDGE * coordinates.matrix[coordinates.places[LEVELS][LOC]].any(0)


class _Search:
    """The best end so far of each series of a panel."""

    def __init__(self, panel: Panel, start: Tensor) -> None:
        self.panel, self.best = panel, panel.climb(start, panel.rows)
        self.verdict = panel.assess(self.best.point, panel.rows, self.best.path)

    def sound(self, floor: Tensor) -> Tensor:
        return (self.best.value >= floor) & ~self.verdict.collapsed

    def try_also(self, start: Tensor, wanted: Tensor) -> None:
        """Climb again where it is ``wanted``. A sound end beats a collapse, and then the higher."""
        rows = wanted.nonzero()[:, 0]
        if len(rows) == 0:
            return
        end = self.panel.climb(start[rows], rows)
        verdict = self.panel.assess(end.point, rows, end.path)
        old_value, old_collapsed = self.best.value[rows], self.verdict.collapsed[rows]
        better = torch.where(
            verdict.collapsed == old_collapsed, end.value > old_value, old_collapsed
        )
        wins = ((better | old_value.isnan()) & end.value.isfinite()).nonzero()[:, 0]
        self.best = replaced(self.best, rows[wins], Climb(*(t[wins] for t in end)))
        pairs = zip(self.verdict, verdict, strict=True)
        self.verdict = Assessment(*(old.index_copy(0, rows[wins], new[wins]) for old, new in pairs))


def fit_chunk(job: Job, _samples: list[Sample], task: Task) -> PathEnding:
    """Climb from the warm start or else the cold one, and from others where they may do better."""
    panel = Panel(job, task.series, task.units)
    likelihood = panel.rough
    static = starts.at_rest(likelihood, likelihood.tensor(task.cold))
    cold, warm = likelihood.tensor(nudged(job, task.cold)), likelihood.tensor(task.warm)
    is_warm = warm.isfinite().all(1)
    survey = starts.survey(likelihood, static)
    # The static model is a special case, so no fit may end below it.
    floor = survey.objective - job.tol

    search = _Search(panel, torch.where(is_warm[:, None], warm, cold))
    search.try_also(cold, is_warm & ~(search.sound(floor) & search.best.converged))
    likeliest = starts.at_likeliest_persistence(job.coordinates, task.cold, survey.evidence)
    other = likelihood.tensor(nudged(job, likeliest))
    search.try_also(other, (other != cold).any(1))
    search.try_also(static, ~search.sound(floor))
    return panel.ending(search.best, search.verdict)


def fit_own_chunk(job: Job, _samples: list[Sample], task: Task) -> PathEnding:
    """Climb from the cold start in each series' own coordinates, and hold the pooled ones."""
    panel = Panel(job, task.series, task.units)
    end = panel.climb(panel.exact.tensor(task.cold), panel.rows, held=job.coordinates.pooled)
    return panel.ending(end, panel.assess(end.point, panel.rows, end.path))
