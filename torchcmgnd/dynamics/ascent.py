"""Maximises dynamic likelihoods: damped steps on the scores' outer product."""

import torch
from torch import Tensor

from ..model.derivatives import Derivatives
from ..solver.newton import Surface, maximize
from .likelihood import Evaluation, Likelihood


class _Filters(Surface):
    """Keeps each series' last accepted path, as the guess for the next."""

    def __init__(self, likelihood: Likelihood, start: Tensor, rows: Tensor) -> None:
        self.likelihood, self.rows = likelihood, rows
        self.lower, self.upper = likelihood.lower, likelihood.upper
        self.best = likelihood.evaluate(start, rows)
        self.latest: Evaluation | None = None

    def derivatives(self, point: Tensor, slot: Tensor, exact: bool) -> Derivatives:
        at = self.best.take(slot)
        if self.latest is not None:
            at = self.likelihood.evaluate(point, self.rows[slot], at.predict(point), looping=False)
        self.latest = at
        return at.derivatives(torch.zeros_like(at.outer))

    def reach(self, point: Tensor) -> Tensor:
        return self.likelihood.reach

    def move(self, point: Tensor, step: Tensor, slot: Tensor) -> Tensor:
        move = step @ self.likelihood.reads.mT
        return torch.where(move == 0, point, (point + move).clamp(self.lower, self.upper))

    def record(self, point: Tensor, slot: Tensor, accepted: Tensor) -> None:
        assert self.latest is not None
        index = accepted.nonzero()[:, 0]
        for target, source in zip(self.best, self.latest, strict=True):
            target[slot[index]] = source[index]


def climb(
    likelihood: Likelihood, start: Tensor, rows: Tensor, tol: float, max_iter: int
) -> tuple[Evaluation, Tensor, Tensor]:
    """Climb from ``start`` (S, D); return the end, whether it converged, and the steps taken."""
    surface = _Filters(likelihood, start, rows)
    summit = maximize(surface, start, tol=tol, max_steps=max_iter, damping=0.01)
    return surface.best, summit.converged, summit.n_steps


def information(likelihood: Likelihood, at: Evaluation, rows: Tensor) -> Tensor:
    """Return minus the Hessian over the free values, by differences of the exact gradient.

    Steps of a third of a standard error average over the small cusps in the location.
    """
    size = (at.outer.diagonal(0, 1, 2) + 1).rsqrt().minimum(likelihood.reach) / 3
    result = torch.zeros_like(at.outer)
    for slot in likelihood.free.nonzero()[:, 0].tolist():
        move = size[:, slot, None] * likelihood.reads[:, slot]
        low, high = (
            likelihood.evaluate(point, rows, at.predict(point), looping=False).gradient
            for point in (at.point - move, at.point + move)
        )
        result[:, slot] = (low - high) / (2 * size[:, slot, None])
    return (result + result.mT) / 2
