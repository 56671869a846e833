"""The accelerated method: search on a summary, refine on finer ones, finish on the data."""

from functools import partial

import torch
from torch import Tensor

from ...model.parameters import LOC, SCALE, WEIGHT
from ...model.relabelling import nesting
from ...optimize.batches import choose, each
from ...optimize.ranking import behind_a_special_case
from . import cusps, ecm, tuning
from .ascent import Ascent, ascend
from .exploration import climb_briefly, starting_problems
from .objective import Assessment, Objective
from .points import Points, summary
from .problems import Problems
from .rearrangement import rearranged
from .shortlist import finalists
from .solution import Solution
from .tuning import Climb, Shortlist


class Search:
    """The stages of the accelerated method, for one batch of series.

    ``precision`` is the dtype of the climbs. The data's own is for the reported values, and for the
    last steps of the few problems that need it.
    """

    def __init__(
        self, objective: Objective, data: Points, tol: float, max_iter: int, precision: torch.dtype
    ) -> None:
        self.objective, self.space, self.data = objective, objective.space, data
        self.tol, self.max_iter, self.precision = tol, max_iter, precision
        coarse_runs = tuning.COARSE_RUNS_PER_COMPONENT * max(2, self.space.k)
        self.rough = data.to(precision)
        self.coarse = summary(self.rough, coarse_runs, precision)
        self.fine = summary(self.rough, tuning.FINE_RUNS, precision, tuning.rim_runs(self.space.k))
        self.error = (data.w.sum(-1) / tuning.SAMPLE_OF_UNIT_MARGIN).clamp_min(1).to(precision)
        self.ascend = partial(ascend, objective, max_iter=max_iter)

    def run(
        self, n_starts: int | None, seed: int, init: Problems | None, floor: Problems | None
    ) -> Solution:
        """Find each model's best optimum, which is never below ``init`` or ``floor``.

        ``init`` replaces the starts unless any are asked for.
        """
        given = [problems for problems in (init, floor) if problems is not None]
        seeds = [problems.at(problems.theta.to(self.precision)) for problems in given]
        starts = None
        if init is None or n_starts:
            starts = self._starts(n_starts, seed)
            optima = self._refine(self._explore(starts).join(*seeds))
            optima = self._rearrange(optima)
        else:
            optima = self._refine(Problems.join(*seeds))
        solution = self._finish(optima)
        if starts is not None:
            solution = self._rescue(solution, starts)
        if init is None:
            solution = self._widen(solution, seed)
            doubtful = self._on_a_doubtful_cusp(optima, solution)
            solution = self._settle(solution, doubtful, tuning.LOOKS_AT_A_CUSP)
        else:
            far_from_init = partial(self._far_from, init, self.objective.assess(init, self.data))
            # The climb from a poor start holds locations far from home: it is no way out of a
            # collapse, which gets the wider search instead.
            climbed = self._at_least(solution, init)
            solution = choose(solution.unsound & far_from_init(climbed), solution, climbed)
            solution = self._widen(solution, seed)
            doubtful = self._on_a_doubtful_cusp(optima, solution) | far_from_init(solution)
            solution = self._settle(solution, doubtful, tuning.LOOKS_AFTER_A_GIVEN_START)
        if floor is not None:
            solution = self._at_least(solution, floor)
        return self._respect_nesting(solution)

    def _starts(self, n_starts: int | None, seed: int) -> Problems:
        return starting_problems(self.objective, self.coarse, n_starts, seed, self.max_iter)

    def _explore(self, starts: Problems) -> Problems:
        """Climb from every start on the coarse summary, and keep the best few."""
        ends = climb_briefly(self.objective, starts, self.coarse, self.max_iter)
        return ends.take(self._finalists(ends, self.coarse, tuning.AFTER_EXPLORING))

    def _rearrange(self, optima: Problems) -> Problems:
        """Add the optima that moving a component to where the fit is worst leads to."""
        moved = rearranged(self.objective, optima, self.fine, self.max_iter)
        if moved is None:
            return optima
        optima = optima.join(self._refine(moved))
        return optima.take(self._finalists(optima, self.fine, tuning.AFTER_FINE_CUSPS))

    def _refine(self, problems: Problems) -> Problems:
        """Climb on the fine summary, and move locations across the cusps that it resolves."""
        objective, fine = self.objective, self.fine
        ascent = self.ascend(problems, fine, tuning.refining(self.space.k))
        ascent = ascent.take(self._finalists(ascent.problems, fine, tuning.AFTER_REFINING))
        ascent = cusps.relocate(objective, ascent, fine, tuning.A_WIDE_LOOK, loose=True)
        ascent = cusps.relocate(objective, ascent, fine, tuning.BETWEEN_ITS_TRIES)
        problems = self.ascend(
            ascent.problems,
            fine,
            tuning.BESIDE_FINE_CUSPS,
            pinned=cusps.pins(objective, ascent.problems),
            excess=ascent.derivatives.excess,
        ).problems
        return problems.take(self._finalists(problems, fine, tuning.AFTER_FINE_CUSPS))

    def _finish(self, problems: Problems) -> Solution:
        """Settle on summaries that are exact near the locations, then on the data."""
        objective, close = self.objective, cusps.close_up(self.objective, problems, self.rough)
        rows = torch.arange(problems.size, device=close.x.device)
        ascent = self.ascend(problems, close, tuning.ONTO_THE_CLOSE_UP, rows=rows)
        for offsets in tuning.CUSPS_ON_THE_CLOSE_UP:
            ascent = cusps.relocate(objective, ascent, close, offsets, rows)
        climb = self._in_precision(Climb(self.tol / 2, tuning.STEPS_ON_THE_CLOSE_UP))
        pinned, excess = cusps.pins(objective, ascent.problems), ascent.derivatives.excess
        ascent = self.ascend(ascent.problems, close, climb, rows=rows, pinned=pinned, excess=excess)
        ascent = ascent.take(self._finalists(ascent.problems, close, tuning.THE_WINNER, rows))
        ascent = self._polished(self._exact(ascent.problems), ascent.derivatives.excess)
        return self._past_stalls(self._assessed(ascent)).best(self.space)

    def _on_a_doubtful_cusp(self, finalists: Problems, solution: Solution) -> Tensor:
        """Mark the ends on a tall cusp that lie away from where the cusps were compared."""
        pair, ends = self.space.pair(finalists), solution.problems
        change = (ends.theta[pair, WEIGHT].exp() - finalists.theta[:, WEIGHT].exp()).abs().amax(-1)
        near = (change < tuning.DRIFT_OF_A_WEIGHT).long()
        drifted = pair.new_zeros(ends.size).index_add_(0, pair, near) == 0
        return drifted & cusps.on_tall_cusps(self.objective, ends, solution.assessment.core)

    def _far_from(self, init: Problems, at_init: Assessment, solution: Solution) -> Tensor:
        """Mark the solutions that their given start was a poor one for."""
        start = solution.assessment.value.clone()
        start[self.space.pair(init)] = at_init.value
        return ~(solution.assessment.value - start < tuning.GAIN_FROM_A_POOR_START)

    def _settle(self, solution: Solution, again: Tensor, looks: int) -> Solution:
        """Look again around doubtful optima: a climb holds a location on a cusp where it is."""
        for _ in range(looks):
            index = (again & solution.converged & ~solution.unsound).nonzero()[:, 0]
            if len(index) == 0:
                break
            problems, before = solution.problems.take(index), solution.assessment.value
            found = self._finish(self._refine(problems.at(problems.theta.to(self.precision))))
            solution = solution.best(self.space, self._only_optima(found))
            again = solution.assessment.value > before + tuning.WORTH_ANOTHER_LOOK
        return solution

    def _past_stalls(self, solution: Solution) -> Solution:
        """Free the climbs that stopped short of an optimum by conditional steps, and go on."""
        for _ in range(tuning.RESTARTS_AFTER_A_STALL):
            sound = solution.assessment.value.isfinite() & ~solution.assessment.collapsed
            stalled = sound & ~solution.converged & (solution.problems.n_iter < self.max_iter)
            index = stalled.nonzero()[:, 0]
            if len(index) == 0:
                break
            problems = self._swept(solution.problems.take(index), tuning.SWEEPS_AFTER_A_STALL)
            again = self._assessed(self._on_data(self._exact(problems), Climb(self.tol)))
            solution = again.best(self.space, solution.take((~stalled).nonzero()[:, 0]))
        return solution

    def _rescue(self, solution: Solution, starts: Problems) -> Solution:
        """Where every finalist collapsed, start again with short steps on the exact data."""
        problems = self._where_collapsed(solution, starts)
        if problems.size == 0:
            return solution
        problems = problems.take(self._finalists(problems, self.coarse, tuning.TO_RESCUE))
        problems = self._swept(self._exact(problems), tuning.RESCUE_SWEEPS)
        careful = Climb(self.tol, damping=tuning.RESCUE_DAMPING, guarded=True)
        ascent = self._on_data(problems, careful)
        moved = cusps.relocate(self.objective, ascent, self.data, tuning.CUSPS_ON_THE_DATA)
        again = self._on_data(
            self._exact(moved.problems), careful._replace(damping=tuning.EXPLORING_DAMPING)
        )
        return solution.best(
            self.space, *(self._only_optima(self._assessed(a)) for a in (ascent, again))
        )

    def _widen(self, solution: Solution, seed: int) -> Solution:
        """Before reporting a collapse, search again from many more starts."""
        if not solution.unsound.any():
            return solution
        starts = self._where_collapsed(solution, self._starts(tuning.RESCUE_STARTS, seed))
        found = self._only_optima(self._finish(self._refine(self._explore(starts))))
        return self._rescue(solution.best(self.space, found), starts)

    def _only_optima(self, solution: Solution) -> Solution:
        """Demote whatever stopped short: beside a collapse, it may merely be on the way there.

        An atom in the data is no accident of sampling, and plain maximum likelihood doesn't hide
        it behind a lower optimum: there the brink of the collapse keeps its rank.
        """
        demoted = ~solution.converged
        if not self.objective.penalties.shape:
            w = self.data.w
            has_atom = w.amax(-1) > tuning.ATOM * w.sum(-1) / (w > 0).sum(-1)
            demoted &= ~(solution.blocked & has_atom[solution.problems.series])
        return solution._replace(demoted=demoted)

    def _where_collapsed(self, solution: Solution, problems: Problems) -> Problems:
        collapsed = solution.unsound[self.space.pair(problems)]
        return problems.take(collapsed.nonzero()[:, 0])

    def _respect_nesting(self, solution: Solution) -> Solution:
        """Restart any model that ended below one of its special cases, from that case's optimum."""
        space, n_models = self.space, len(self.space.models)
        if n_models == 1:
            return solution
        orders, earlier = space.tensor(nesting(space.models)), None
        for _ in range(min(n_models - 1, tuning.NESTING_ROUNDS_PER_COMPONENT * space.k)):
            now = solution.assessment
            behind = behind_a_special_case(now, orders, 2 * tuning.BEHIND_A_FLOOR, earlier)
            if len(behind.series) == 0:
                break
            floor = solution.problems.take(behind.special_case)
            theta = floor.theta.gather(2, behind.order[:, None].expand_as(floor.theta))
            solution = self._at_least(solution, floor._replace(theta=theta, model=behind.model))
            earlier = now
        return solution

    def _at_least(self, solution: Solution, floor: Problems) -> Solution:
        """Climb from ``floor`` wherever the solution is behind it."""
        own = solution.assessment.take(self.space.pair(floor))
        other = self.objective.assess(floor, self.data)
        behind = (other.value > own.value + tuning.BEHIND_A_FLOOR) | own.collapsed
        index = (behind & ~other.collapsed).nonzero()[:, 0]
        if len(index) == 0:
            return solution
        climbed = self._assessed(self._on_data(floor.take(index), Climb(self.tol, guarded=True)))
        if not self.objective.penalties.shape:
            # Plain maximum likelihood keeps nesting, even if that leaves it on a collapse's brink.
            climbed = climbed._replace(demoted=torch.zeros_like(climbed.demoted))
        return solution.best(self.space, climbed)

    def _finalists(
        self, problems: Problems, points: Points, shortlist: Shortlist, rows: Tensor | None = None
    ) -> Tensor:
        assessment = self.objective.assess(problems, points, rows)
        pair, margins = self.space.pair(problems), shortlist.margin * self.error[problems.series]
        return finalists(pair, problems.theta, assessment, shortlist.size, margins)

    def _exact(self, problems: Problems) -> Problems:
        """Restore the data's precision, in fixed values and in locations that sit on a cusp."""
        problems = self.space.project(problems.at(problems.theta.to(self.data.x.dtype)))
        return cusps.snap(self.objective, problems, self.data)

    def _swept(self, problems: Problems, count: int) -> Problems:
        for _ in range(count):
            problems = ecm.sweep(self.objective, problems, self.data).problems
        return problems

    def _in_precision(self, climb: Climb) -> Climb:
        """Take a fine climb as far as the search's precision can."""
        if self.precision != torch.float32:
            return climb
        return climb._replace(tol=max(climb.tol, tuning.FINEST_TOL_IN_SINGLE), by_slopes=True)

    def _on_data(self, problems: Problems, climb: Climb, excess: Tensor | None = None) -> Ascent:
        pinned = cusps.pins(self.objective, problems)
        return self.ascend(problems, self.data, climb, pinned=pinned, excess=excess)

    def _polished(self, problems: Problems, excess: Tensor) -> Ascent:
        """Take the last few steps in float32, and go on in the data's precision where needed."""
        if self.precision != torch.float32:
            return self._on_data(problems, Climb(self.tol), excess)
        pinned = cusps.pins(self.objective, problems)
        brief = self._in_precision(Climb(self.tol, tuning.STEPS_IN_SINGLE, judged=True))
        ascent = self.ascend(problems, self.rough, brief, pinned=pinned, excess=excess)
        unfinished = ~ascent.converged | self._delicate(ascent.problems) | (self.tol < brief.tol)
        index = unfinished.nonzero()[:, 0]
        if len(index) == 0:
            return ascent
        more = self.ascend(
            ascent.problems.take(index), self.data, Climb(self.tol), pinned=pinned[index]
        )
        return each(lambda old, new: old.index_copy(0, index, new.to(old.dtype)), ascent, more)

    def _delicate(self, problems: Problems) -> Tensor:
        """Mark where float32 can't place a location, or put a value exactly on its bound."""
        theta = problems.theta
        narrow = theta[:, SCALE].exp() < tuning.NARROWEST_IN_SINGLE * theta[:, LOC].abs().clamp_min(
            1
        )
        bounded = self.space.on_bound(theta).flatten(1) & self.space.free[problems.model]
        return narrow.any(-1) | bounded.any(-1)

    def _assessed(self, ascent: Ascent) -> Solution:
        assessment = self.objective.assess(ascent.problems, self.data)
        return Solution(
            ascent.problems, ascent.converged, ascent.blocked, ascent.blocked, assessment
        )
