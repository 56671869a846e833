"""Maximises dynamic likelihoods: damped steps on the scores' outer product."""

import torch
from torch import Tensor

from ..solver.newton import adapted, damped_step, secant
from .likelihood import Evaluation, Likelihood


def _propose(
    likelihood: Likelihood, at: Evaluation, excess: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    scale = at.outer.diagonal(0, 1, 2)
    bounded = torch.where(
        at.gradient > 0, at.point >= likelihood.upper, at.point <= likelihood.lower
    )
    ridge = damping[:, None] * (scale + 1 / likelihood.reach**2) + 1e-8

    def length(step: Tensor) -> Tensor:
        return (step.abs() / likelihood.reach).amax(-1)

    return damped_step(at.derivatives(excess), bounded | ~(scale > 0), ridge, length)


def climb(
    likelihood: Likelihood, start: Tensor, rows: Tensor, tol: float, max_iter: int
) -> tuple[Evaluation, Tensor, Tensor]:
    """Climb from ``start`` (S, D); return the end, whether it converged, and the steps taken."""
    best = likelihood.evaluate(start, rows)
    excess, damping = torch.zeros_like(best.outer), torch.full_like(best.value, 0.01)
    converged, steps = torch.zeros_like(rows, dtype=torch.bool), torch.zeros_like(rows)
    running = (best.value + best.outer.sum((1, 2))).isfinite().nonzero()[:, 0]
    resolution = 4 * torch.finfo(start.dtype).eps
    for iteration in range(max_iter + 1):
        at = best.take(running)
        step, promised, indefinite = _propose(likelihood, at, excess[running], damping[running])
        done = promised <= (resolution * at.value.abs()).clamp_min(tol)
        converged[running] = done
        keep = (~done).nonzero()[:, 0]
        if len(keep) == 0 or iteration == max_iter:
            break
        at, running = at.take(keep), running[keep]
        step, promised, indefinite = step[keep], promised[keep], indefinite[keep]

        move = step @ likelihood.ties.mT
        trial = (at.point + move).clamp(likelihood.lower, likelihood.upper)
        trial = torch.where(move == 0, at.point, trial)
        # An overlong step can leave the region where the filter forgets its past. It is refused.
        new = likelihood.evaluate(trial, rows[running], at.predict(trial), looping=False)
        gain = new.value - at.value
        better = (gain > 0) & new.outer.sum((1, 2)).isfinite()
        own, taken = excess[running], (trial - at.point) * likelihood.free
        updated = secant(at.derivatives(own), new.derivatives(own), taken, indefinite)
        excess[running] = torch.where((gain > -2 * promised - 1)[:, None, None], updated, own / 2)
        damping[running] = adapted(damping[running], gain, promised, better)
        steps[running] += 1
        accepted = better.nonzero()[:, 0]
        for target, source in zip(best, new, strict=True):
            target[running[accepted]] = source[accepted]
        # Steps that shrink only because the filter keeps failing have found no optimum.
        running = running[~(gain.isnan() & (damping[running] > 1e3))]
    return best, converged, steps


def information(likelihood: Likelihood, at: Evaluation, rows: Tensor) -> Tensor:
    """Return minus the Hessian over the free values, by differences of the exact gradient.

    Steps of a third of a standard error average over the small cusps in the location.
    """
    size = (at.outer.diagonal(0, 1, 2) + 1).rsqrt().minimum(likelihood.reach) / 3
    result = torch.zeros_like(at.outer)
    for slot in likelihood.free.nonzero()[:, 0].tolist():
        move = size[:, slot, None] * likelihood.ties[:, slot]
        low, high = (
            likelihood.evaluate(point, rows, at.predict(point), looping=False).gradient
            for point in (at.point - move, at.point + move)
        )
        result[:, slot] = (low - high) / (2 * size[:, slot, None])
    return (result + result.mT) / 2
