"""The search on a `FilterLikelihood`: several starts for each series, on the shared Newton loop."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..model.derivatives import Derivatives
from ..model.parameters import NEARLY_A_CUSP
from ..optimize.batches import each, take
from ..optimize.newton import Surface, maximize
from ..optimize.ranking import winners
from ..torch_modes import to_numpy
from .likelihood import FilterLikelihood
from .objective import Ending

_FLOAT32_TOLERANCE = 1e-4  # the rounding of rough terms leaves a log-likelihood this uncertain


# After a first few steps, a start that is this far behind its series' best is given up.
_HEAT, _MARGIN, _MARGIN_A_DAY = 2, 20.0, 0.02


class _Problems(NamedTuple):
    """Points on their way up."""

    rows: Tensor  # (P,) their series
    point: Tensor  # (P, D)
    value: Tensor  # (P,)
    converged: Tensor
    n_steps: Tensor
    history: Tensor  # (P, max_iter + 1) the objective after each step


class _Verdict(NamedTuple):
    value: Tensor
    collapsed: Tensor


class _Surface(Surface):
    """Some problems' objectives, in the coordinates that are ``moving`` (P, D)."""

    def __init__(
        self, likelihood: FilterLikelihood, problems: _Problems, moving: Tensor, rough: bool
    ) -> None:
        self.likelihood, self.moving, self.rough = likelihood, moving, rough
        self.lower, self.upper = likelihood.lower, likelihood.upper
        self.rows, self.steps = problems.rows, problems.n_steps.clone()
        self.history = problems.history.clone()

    def derivatives(self, point: Tensor, slot: Tensor, exact: bool) -> Derivatives:
        at, moving = (
            self.likelihood.derivatives(point, self.rows[slot], self.rough),
            self.moving[slot],
        )
        self.trial, here = at.value, (slot, self.steps[slot])
        self.history[here] = torch.where(self.history[here].isnan(), at.value, self.history[here])
        outer = at.outer * moving[:, None] * moving[..., None]
        return at._replace(gradient=at.gradient * moving, outer=outer)

    def reach(self, point: Tensor) -> Tensor:
        return self.likelihood.reach

    def record(self, point: Tensor, slot: Tensor, accepted: Tensor) -> None:
        steps = self.steps[slot]
        self.history[slot, steps + 1] = torch.where(accepted, self.trial, self.history[slot, steps])
        self.steps[slot] = steps + 1


def _climbed(
    likelihood: FilterLikelihood,
    problems: _Problems,
    wanted: Tensor,
    tol: float,
    max_steps: int,
    rough: bool,
    held: Tensor | None = None,
) -> _Problems:
    """Climb on where that is ``wanted``, until a problem has taken ``max_steps`` in all."""
    index = (wanted & (problems.n_steps < max_steps)).nonzero()[:, 0]
    if len(index) == 0:
        return problems
    own = take(problems, index)
    moving = torch.ones_like(own.point) if held is None else (~held[index]).to(own.point.dtype)
    surface = _Surface(likelihood, own, moving, rough)
    summit = maximize(surface, own.point, tol=tol, max_steps=max_steps - own.n_steps)
    ends = summit.point, summit.derivatives.value, summit.converged, surface.steps, surface.history
    return each(
        lambda old, new: old.index_copy(0, index, new), problems, _Problems(own.rows, *ends)
    )


def _hopeful(likelihood: FilterLikelihood, problems: _Problems) -> Tensor:
    """Mark the starts that are not far behind their series' best."""
    value = problems.value.nan_to_num(-torch.inf).view(len(likelihood.rows), -1)
    margin = _MARGIN + _MARGIN_A_DAY * likelihood.days.w.sum(-1, keepdim=True)
    return (value >= value.amax(1, keepdim=True) - margin).flatten()


def search(likelihood: FilterLikelihood, starts: Tensor, tol: float, max_iter: int) -> Ending:
    """Climb from starts (S, n, D), and keep each series' best end that has not collapsed."""
    rows, point = likelihood.rows.repeat_interleave(starts.shape[1]), starts.flatten(0, 1)
    point = point.clamp(likelihood.lower, likelihood.upper)
    history = point.new_full((len(rows), max_iter + 1), torch.nan)
    problems = _Problems(rows, point, history[:, 0], rows < 0, torch.zeros_like(rows), history)
    rough_tol = max(tol, _FLOAT32_TOLERANCE)
    if starts.shape[1] > 1:
        problems = _climbed(likelihood, problems, rows >= 0, rough_tol, min(_HEAT, max_iter), True)
        problems = take(problems, _hopeful(likelihood, problems).nonzero()[:, 0])
        rows = problems.rows
    problems = _climbed(likelihood, problems, ~problems.converged, rough_tol, max_iter, True)
    unfinished = ~problems.converged | (tol < _FLOAT32_TOLERANCE)
    problems = _climbed(likelihood, problems, unfinished, tol, max_iter, False)
    # The gradient doesn't vanish on a cusp. That is an optimum if all else is at its own.
    pinned = likelihood.at_cusps(problems.point, rows, NEARLY_A_CUSP)
    stalled = ~problems.converged & pinned.any(1)
    problems = _climbed(likelihood, problems, stalled, tol, max_iter, False, pinned)

    log_likelihood, collapsed = likelihood.assess(problems.point, rows)
    best = winners(rows, _Verdict(problems.value, collapsed))
    ends = problems.point, log_likelihood, problems.converged, collapsed, problems.n_steps
    end, total, converged, has_collapsed, n_iter = (to_numpy(t[best]) for t in ends)
    histories = [own[~np.isnan(own)] for own in to_numpy(problems.history[best])]
    return Ending(end, total, converged, has_collapsed, n_iter, histories)
