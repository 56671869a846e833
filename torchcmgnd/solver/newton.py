"""Joint Newton steps in a trust region, for all problems at once.

Minus the Hessian is the outer product of the scores plus an excess. The excess is exact (Louis)
every few steps and follows secant updates in between, which need only Q's gradient. Damping in
the manner of Levenberg and Marquardt plays the part of the trust region.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.derivatives import Derivatives
from .objective import Objective, Problems
from .points import Points

_REFRESH = 8  # steps between exact Hessians


class Ascent(NamedTuple):
    """Where each problem ended."""

    problems: Problems
    converged: Tensor  # (P,)
    blocked: Tensor  # (P,) stopped on the brink of a collapse
    curvature: Derivatives  # over the free values, at the last accepted point

    def take(self, index: Tensor) -> "Ascent":
        curvature = Derivatives(*(t[index] for t in self.curvature))
        flags = self.converged[index], self.blocked[index]
        return Ascent(self.problems.take(index), *flags, curvature)


class _State(NamedTuple):
    """The problems that are still running."""

    slot: Tensor  # position among all the problems
    rows: Tensor
    ties: Tensor
    damping: Tensor
    theta: Tensor
    value: Tensor
    gradient: Tensor
    outer: Tensor
    excess: Tensor


def _on_free_values(d: Derivatives, ties: Tensor, second_order: bool) -> Derivatives:
    """Pull derivatives back through the index maps."""
    excess = ties.mT @ d.excess @ ties if second_order else d.excess
    return Derivatives(
        d.value, (d.gradient[..., None] * ties).sum(1), ties.mT @ d.outer @ ties, excess
    )


def solve(preferred: Tensor, fallback: Tensor, vector: Tensor) -> tuple[Tensor, Tensor]:
    """Solve with the preferred matrix where it is positive definite, and tell where it is not."""
    factors, failed = torch.linalg.cholesky_ex(torch.stack([preferred, fallback]))
    factor = torch.where(failed[0, :, None, None] > 0, factors[1], factors[0])
    half = torch.linalg.solve_triangular(factor, vector[..., None], upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
    return solution.nan_to_num(0.0, 0.0, 0.0), failed[0] > 0


def damped_step(
    at: _State | Derivatives, held: Tensor, ridge: Tensor, length: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Return a step in the values not ``held``, its predicted gain, and where it was indefinite.

    The step is shortened until its ``length`` is at most one.
    """
    moving = (~held).to(ridge.dtype)
    mask = moving[:, None] * moving[..., None]
    safe = torch.diag_embed(ridge + held).addcmul_(at.outer, mask)
    step, indefinite = solve(safe.addcmul(at.excess, mask), safe, at.gradient * moving)
    slope = (at.gradient * step).sum(-1)
    curvature = slope - (ridge * step * step).sum(-1)
    shrink = 1 / length(step).clamp_min(1)
    return step * shrink[:, None], shrink * (slope - shrink * curvature / 2), indefinite


def _propose(objective: Objective, state: _State) -> tuple[Tensor, Tensor, Tensor]:
    lower, upper = objective.bounds.to(state.theta.dtype).flatten(1)
    flat, scale = state.theta.flatten(1), state.outer.diagonal(0, 1, 2)
    held = torch.where(state.gradient > 0, flat >= upper, flat <= lower) | (scale == 0)

    def length(step: Tensor) -> Tensor:
        size = step.view_as(state.theta).abs()
        size[:, 1] /= state.theta[:, 2].exp().amax(-1, keepdim=True)
        return size.amax((1, 2))

    return damped_step(state, held, state.damping[:, None] * scale + 1e-8, length)


def secant(
    state: _State | Derivatives, new: Derivatives, step: Tensor, indefinite: Tensor
) -> Tensor:
    """Update the excess so that it explains the last change in the gradient (rank one)."""
    matrix = torch.lerp(state.outer, new.outer, 0.5) + state.excess
    miss = state.gradient - new.gradient - (matrix * step[:, None]).sum(-1)
    along, scale = (miss * step).sum(-1), state.outer.diagonal(0, 1, 2) + 1e-8
    sizes = (miss * miss / scale).sum(-1) * (step * step * scale).sum(-1)
    factor = torch.where(along * along > 1e-4 * sizes, 1 / along, 0.0)
    excess = state.excess.addcmul((miss * factor[:, None])[..., None], miss[:, None])
    return excess.nan_to_num_(0.0, 0.0, 0.0).mul_(
        1 - 0.5 * indefinite[:, None, None].to(step.dtype)
    )


def adapted(damping: Tensor, gain: Tensor, promised: Tensor, accepted: Tensor) -> Tensor:
    """Return the next damping: a good forecast widens the trust region, a poor one narrows it."""
    factor = torch.where(gain > 0.6 * promised, 0.2, torch.where(gain > 0.2 * promised, 1.0, 2.0))
    return torch.where(accepted, damping * factor, (5 * damping).clamp_min(1e-3)).clamp_min(1e-6)


def maximize(
    objective: Objective,
    problems: Problems,
    points: Points,
    rows: Tensor,
    *,
    tol: float,
    max_iter: int,
    max_steps: int | None = None,
    damping: float = 1e-3,
    pinned: Tensor | None = None,
    excess: Tensor | None = None,
    guarded: bool = False,
) -> Ascent:
    """Climb until the gain that a step promises is below ``tol``, or a component collapses.

    ``max_iter`` bounds a problem's steps in all, and ``max_steps`` those of this call. ``pinned``
    (P, 4K) marks free values to hold, and ``excess`` stands in for the first exact Hessian. A
    ``guarded`` climb refuses steps into a collapse, and gives up at the third. Each
    iteration is one pass over the data and one synchronisation with the host.
    """
    theta = problems.theta
    ties = objective.ties[problems.model]
    ties = (ties if pinned is None else ties & ~pinned[:, None]).to(theta.dtype)
    first = objective.derivatives(theta, points, rows, excess is None)
    first = _on_free_values(first, ties, excess is None)
    first = first if excess is None else first._replace(excess=excess.to(theta.dtype))
    index = torch.arange(len(rows), device=rows.device)
    state = _State(index, rows, ties, torch.full_like(first.value, damping), theta, *first)
    ended = [t.clone() for t in state[4:]]
    converged, steps = torch.zeros_like(index, dtype=torch.bool), torch.zeros_like(index)
    allowed = (max_iter - problems.n_iter).clamp_max(max_steps or max_iter)
    refused = torch.zeros_like(index)
    resolution = 2 * torch.finfo(theta.dtype).eps

    for iteration in itertools.count():
        step, promised, indefinite = _propose(objective, state)
        trial = objective.move(state.theta, (state.ties * step[:, None]).sum(-1))
        done = promised <= (resolution * state.value.abs()).clamp_min(tol)
        if damping > 1e-3 and iteration < 3:
            done = torch.zeros_like(done)  # under heavy first damping, every promise is small

        # A finished problem takes its last, tiny step unchecked, which squares its error.
        last = torch.where(done[:, None, None], trial, state.theta)
        for result, part in zip((converged, *ended), (done, last, *state[5:]), strict=True):
            result.index_copy_(0, state.slot, part)
        steps.index_fill_(0, state.slot, iteration)
        running = ~done & state.value.isfinite() & (allowed[state.slot] > iteration)
        if guarded:
            running &= refused[state.slot] < 3
        elif iteration % _REFRESH == _REFRESH - 1:
            running &= ~objective.assess(state.theta, points, state.rows).collapsed
        keep = running.nonzero()[:, 0]
        if len(keep) == 0:
            break
        if len(keep) < len(done):
            state = _State(*(t.index_select(0, keep) for t in state))
            step, promised, indefinite, trial = (
                t[keep] for t in (step, promised, indefinite, trial)
            )

        exact = (iteration + 1) % _REFRESH == 0
        new = objective.derivatives(trial, points, state.rows, exact)
        new = _on_free_values(new, state.ties, exact)
        gain = new.value - state.value
        better = (gain > 0) & new.outer.sum((1, 2)).isfinite()
        if guarded:
            collapses = better & objective.assess(trial, points, state.rows).collapsed
            refused.index_add_(0, state.slot, collapses.long())
            better &= ~collapses
        updated = secant(state, new, step, indefinite)
        state = state._replace(
            damping=adapted(state.damping, gain, promised, better),
            theta=torch.where(better[:, None, None], trial, state.theta),
            value=torch.where(better, new.value, state.value),
            gradient=torch.where(better[:, None], new.gradient, state.gradient),
            outer=torch.where(better[:, None, None], new.outer, state.outer),
            excess=torch.where(better[:, None, None], new.excess, updated) if exact else updated,
        )
    problems = problems._replace(theta=ended[0], n_iter=problems.n_iter + steps)
    return Ascent(problems, converged, (refused > 0) & ~converged, Derivatives(*ended[1:]))
