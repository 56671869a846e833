"""The two ways to climb: ECM, and ECM steps corrected by secants. Neither ever goes down."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...optimize.batches import choose, each, take
from .assessment import assess, is_flat
from .objective import Objective
from .secants import Secants
from .space import Problems
from .steps import Slope, ecm_step, slope_at

_BACKTRACK = 0.3  # what is left of a step after it has been refused
_SHORTEST = 1e-4  # an ECM step that fails at this length has met a cusp or rounding
_AT_A_STALL = 100.0  # in tolerances: a stalled climb has converged if no more gain is predicted
_LONGEST_THETA = 1.0  # a step changes no weight, radius or shape by more than this, as a logarithm
_LAST_GAIN = 10.0  # in tolerances: after a larger gain, a small predicted gain is not believed
_HOPE = 20.0  # in predicted gains: a climb farther than this behind its best rival gives up
_COLLAPSE_CHECK = 16  # iterations between full tests for a collapse


class Climb(NamedTuple):
    """Problems on their way up."""

    problems: Problems
    converged: Tensor  # (P,)
    beaten: Tensor  # (P,) too far behind a rival to hope to catch up
    n_iter: Tensor  # (P,)
    history: Tensor  # (P, max_iter + 1) the objective after each iteration; (P, 0) if not kept

    @classmethod
    def start(cls, problems: Problems, history_length: int = 0) -> "Climb":
        n_iter = torch.zeros_like(problems.series)
        history = problems.loc.new_full((len(n_iter), history_length), torch.nan)
        return cls(problems, n_iter > 0, n_iter > 0, n_iter, history)


class Stop(NamedTuple):
    """When a climb ends."""

    tol: float  # the least gain worth a step
    margin: Tensor  # (pairs,) it gives up once it can't hope to come this close to its best rival
    max_iter: int


class _State(NamedTuple):
    """The problems that are still running."""

    problems: Problems
    slope: Slope
    secants: Secants
    direction: Tensor  # (P, D) of the next step
    length: Tensor  # (P,) share of the next step to try
    promised: Tensor  # (P,) estimate of what is still to be gained


def _accelerated(objective: Objective, state: _State) -> _State:
    """Try one step in all the parameters at once, at the cost of one pass over the data."""
    space, here, direction = objective.space, state.slope, state.direction
    longest = space.blocks(direction).theta.abs().amax((1, 2))
    length = state.length * (_LONGEST_THETA / longest).clamp_max(1)
    step = space.within_bounds(state.problems, length[:, None] * direction)
    trial = space.move(state.problems, step)
    there = slope_at(objective, trial)
    gain = there.value - here.value
    better = gain > 0
    # A second refusal in a row discredits the secants, and the plain ECM step has its turn.
    discredited = ~better & (state.length < 1) & ~state.secants.empty
    fall = here.gradient - there.gradient
    secants = state.secants.updated(step, fall, better, discredited)
    slope = choose(better, there, here)
    direction = secants.direction(slope.gradient, lambda g: ecm_step(space, slope, g))
    return _State(
        choose(better, trial, state.problems),
        slope,
        secants,
        direction,
        torch.where(better | discredited, 1.0, _BACKTRACK * state.length),
        torch.maximum((slope.gradient * direction).sum(-1) / 2, gain / _LAST_GAIN),
    )


def _ecm(objective: Objective, state: _State) -> _State:
    """Move the locations, then the scatters, then the rest, with an E-step before each.

    A conditional step is shortened until the objective doesn't fall.
    """
    space, problems, here = objective.space, state.problems, state.slope
    resolution = _resolution(here.value)
    for name in ("loc", "scatter", "theta"):
        whole = space.blocks(ecm_step(space, here, here.gradient))
        step = each(torch.zeros_like, whole)._replace(**{name: getattr(whole, name)}).flat()
        step = space.within_bounds(problems, step)
        pending, length = (here.gradient * step).sum(-1) > resolution, 1.0
        while length > _SHORTEST and pending.any():
            trial = space.move(problems, length * step)
            there = slope_at(objective, trial)
            better = pending & (there.value >= here.value)
            problems, here = choose(better, trial, problems), choose(better, there, here)
            pending, length = pending & ~better, _BACKTRACK * length
    return state._replace(problems=problems, slope=here, promised=here.value - state.slope.value)


_ITERATIONS: dict[str, Callable[[Objective, _State], _State]] = {
    "accelerated": _accelerated,
    "ecm": _ecm,
}


def _resolution(value: Tensor) -> Tensor:
    """The least gain that rounding doesn't hide."""
    return 2 * torch.finfo(value.dtype).eps * value.abs()


def climb(objective: Objective, start: Climb, method: str, stop: Stop) -> Climb:
    """Iterate until it is time to stop, or a component collapses."""
    (tol, margin, max_iter), leading = stop, torch.full_like(stop.margin, -torch.inf)
    ended, slope = each(torch.clone, start), slope_at(objective, start.problems)
    ones = torch.ones_like(slope.value)
    secants, step = Secants.none(slope.gradient), ecm_step(objective.space, slope, slope.gradient)
    state = _State(start.problems, slope, secants, step, ones, torch.inf * ones)
    slots = torch.arange(len(ones), device=ones.device)
    for iteration in itertools.count():
        value, n_iter = state.slope.value, start.n_iter[slots] + iteration
        if ended.history.shape[1]:
            ended.history[slots, n_iter] = value
        stalled, least_gain = state.length < _SHORTEST, _resolution(value).clamp_min(tol)
        done = state.promised <= torch.where(stalled, _AT_A_STALL * least_gain, least_gain)
        running = ~(done | stalled | is_flat(state.slope.thickness))
        running &= value.isfinite() & (n_iter < max_iter)
        pair = objective.space.group(state.problems)
        leading = leading.scatter_reduce(0, pair, value, "amax")
        beaten = value + _HOPE * state.promised < (leading - margin)[pair]
        running &= ~beaten
        # With reg_covar even a collapse has a summit.
        if iteration % _COLLAPSE_CHECK == _COLLAPSE_CHECK - 1 and not objective.regularized:
            running &= ~assess(objective, state.problems).collapsed
        keep = running.nonzero()[:, 0]
        if len(keep) < len(slots):
            now = Climb(state.problems, done, beaten, n_iter, ended.history[slots])
            each(lambda whole, part, slots=slots: whole.index_copy_(0, slots, part), ended, now)
            if len(keep) == 0:
                break
            state, slots = take(state, keep), slots[keep]
        state = _ITERATIONS[method](objective, state)
    return ended
