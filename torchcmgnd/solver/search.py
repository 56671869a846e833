"""The accelerated method: search on a summary, refine on finer ones, finish on the data."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..model.relabelling import nesting
from . import cusps, ecm
from .exploration import climb_briefly, starting_problems
from .newton import Ascent, maximize
from .objective import Objective, Problems
from .points import Points, single_precision, summary
from .ranking import finalists
from .solution import Solution


class Search:
    """The stages of the accelerated method, for one batch of series."""

    def __init__(self, objective: Objective, data: Points, tol: float, max_iter: int) -> None:
        self.objective, self.data, self.tol, self.max_iter = objective, data, tol, max_iter
        self.coarse = summary(data, 16 * max(2, objective.k))
        self.fine = summary(data, 160)
        # A summary's error in the log-likelihood grows with the sample.
        self.error = (data.w.sum(-1) / 4000).clamp_min(1).float()
        self.climb = partial(maximize, objective, max_iter=max_iter)

    def run(self, n_starts: int | None, seed: int, init: Problems | None) -> Solution:
        """Find each model's best optimum. ``init`` replaces the starts unless any are asked for."""
        objective, seeds = self.objective, []
        if init is None or n_starts:
            starts = starting_problems(objective, self.coarse, n_starts, seed, self.max_iter)
            ends = climb_briefly(objective, starts, self.coarse, self.max_iter)
            seeds.append(ends.take(self._finalists(ends, self.coarse, count=6, margin=3.0)))
        if init is not None:
            seeds.append(init.at(init.theta.float()))
        solution = self._finish(self._refine(Problems.join(*seeds)))
        solution = (
            self._rescue(solution, starts) if init is None else self._at_least(solution, init)
        )
        return self._respect_nesting(solution)

    def _refine(self, problems: Problems) -> Problems:
        """Climb on the fine summary, and move locations across the cusps that it resolves."""
        objective, fine = self.objective, self.fine
        ascent = self.climb(problems, fine, problems.series, tol=0.01, max_steps=3 * objective.k)
        ascent = ascent.take(self._finalists(ascent.problems, fine, count=3, margin=1.5))
        rows = ascent.problems.series
        for offsets in (range(-12, 13, 2), range(-1, 2)):
            ascent = cusps.relocate(objective, ascent, fine, rows, offsets)
        pinned, excess = cusps.pins(objective, ascent.problems), ascent.curvature.excess
        problems = self.climb(
            ascent.problems, fine, rows, tol=0.01, max_steps=3, pinned=pinned, excess=excess
        ).problems
        return problems.take(self._finalists(problems, fine, count=2, margin=0.5))

    def _finish(self, problems: Problems) -> Solution:
        """Settle on summaries that are exact near the locations, then on the data."""
        objective = self.objective
        close = cusps.close_up(objective, problems, self.data, bins=48)
        rough, rows = single_precision(close), torch.arange(len(close.x), device=objective.device)
        ascent = self.climb(problems, rough, rows, tol=3e-3, max_steps=2)
        for offsets in (range(-24, 25, 4), range(-3, 4)):
            ascent = cusps.relocate(objective, ascent, rough, rows, offsets)
        problems = self._exact(ascent.problems)
        pinned = cusps.pins(objective, problems)
        ascent = self.climb(problems, close, rows, tol=self.tol / 2, max_steps=14, pinned=pinned)
        ascent = ascent.take(self._finalists(ascent.problems, close, 1, 0.0, rows))
        ascent = self._on_data(ascent.problems, excess=ascent.curvature.excess)
        return self._assessed(ascent).best(objective)

    def _rescue(self, solution: Solution, starts: Problems) -> Solution:
        """Where every finalist collapsed, start again with short steps on the exact data."""
        objective = self.objective
        collapsed = solution.assessment.collapsed[objective.group(starts)]
        problems = starts.take(collapsed.nonzero()[:, 0])
        if len(problems.series) == 0:
            return solution
        problems = self._exact(problems.take(self._finalists(problems, self.coarse, 4, torch.inf)))
        for _ in range(4):
            problems = problems.at(ecm.sweep(objective, problems, self.data)[0])
        ascent = self._on_data(problems, damping=1.0, guarded=True)
        moved = cusps.relocate(objective, ascent, self.data, problems.series, range(-8, 9))
        again = self._on_data(self._exact(moved.problems), damping=0.1, guarded=True)
        return solution.best(objective, self._assessed(ascent), self._assessed(again))

    def _respect_nesting(self, solution: Solution) -> Solution:
        """Restart any model that ended below one of its special cases, from that case's optimum."""
        objective, n_models = self.objective, len(self.objective.models)
        orders = objective.tensor(nesting(objective.models))
        for _ in range(min(n_models - 1, 3 * objective.k)):
            before = solution.assessment
            value = before.value.masked_fill(before.collapsed, -torch.inf).view(-1, n_models)
            best, inner = torch.where(orders[..., 0] >= 0, value[:, None], -torch.inf).max(-1)
            series, model = (best > value + 2e-3).nonzero().unbind(1)
            if len(series) == 0:
                break
            inner = inner[series, model]
            floor = solution.problems.take(series * n_models + inner)
            theta = floor.theta.gather(2, orders[model, inner][:, None].expand_as(floor.theta))
            solution = self._at_least(solution, floor._replace(theta=theta, model=model))
            if torch.equal(before.value, solution.assessment.value):
                break
        return solution

    def _at_least(self, solution: Solution, floor: Problems) -> Solution:
        """Climb from ``floor`` wherever the solution is behind it."""
        objective, group = self.objective, self.objective.group(floor)
        own, other = solution.assessment, objective.assess(floor.theta, self.data, floor.series)
        behind = (other.value > own.value[group] + 1e-3) | own.collapsed[group]
        index = (behind & ~other.collapsed).nonzero()[:, 0]
        if len(index) == 0:
            return solution
        climbed = self._assessed(self._on_data(floor.take(index), guarded=True))
        if objective.penalty:
            # Only plain maximum likelihood puts the brink of a collapse above a sound optimum.
            climbed.assessment.core.masked_fill_(climbed.blocked, 0)
        return solution.best(objective, climbed)

    def _finalists(
        self,
        problems: Problems,
        points: Points,
        count: int,
        margin: float,
        rows: Tensor | None = None,
    ) -> Tensor:
        rows = problems.series if rows is None else rows
        assessment = self.objective.assess(problems.theta, points, rows)
        margins = margin * self.error[problems.series]
        return finalists(self.objective.group(problems), problems.theta, assessment, count, margins)

    def _exact(self, problems: Problems) -> Problems:
        """Restore the data's precision, in fixed values and in locations that sit on a cusp."""
        problems = self.objective.project(problems.at(problems.theta.to(self.data.x.dtype)))
        return cusps.snap(self.objective, problems, self.data)

    def _on_data(self, problems: Problems, **options: Any) -> Ascent:
        pinned = cusps.pins(self.objective, problems)
        return self.climb(
            problems, self.data, problems.series, tol=self.tol, pinned=pinned, **options
        )

    def _assessed(self, ascent: Ascent) -> Solution:
        return Solution.assess(self.objective, self.data, *ascent[:3])
