"""Static mixtures as a surface for the Newton loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...model.derivatives import Derivatives
from ...optimize.batches import take
from ...optimize.newton import Surface, maximize
from .objective import Objective
from .points import Points
from .problems import Problems
from .tuning import Climb

_MOST_FUSED = 12  # coordinates: with more, the loop's own kernels take too long to compile


class Ascent(NamedTuple):
    """Where each problem ended."""

    problems: Problems
    converged: Tensor  # (P,)
    blocked: Tensor  # (P,) stopped on the brink of a collapse
    derivatives: Derivatives  # over the free values, at the last accepted point

    def take(self, index: Tensor) -> "Ascent":
        return Ascent(
            self.problems.take(index),
            self.converged[index],
            self.blocked[index],
            self.derivatives.take(index),
        )


class _Climbers(NamedTuple):
    """What doesn't change about the problems on their way."""

    problems: Problems
    rows: Tensor  # (P,) of the points
    source: Tensor  # (P, D) the coordinate that each coordinate reads
    reads: Tensor  # (P, D, D) the same as a matrix, without the values that are held


class _Mixtures(Surface):
    has_hessian = True

    def __init__(
        self,
        objective: Objective,
        problems: Problems,
        points: Points,
        rows: Tensor,
        pinned: Tensor | None,
        guarded: bool,
    ) -> None:
        self.objective, self.points, dtype = objective, points, problems.theta.dtype
        self.space, self.node = objective.space, problems.node.clone()
        self.lower, self.upper = self.space.bounds(dtype).flatten(1)
        self.guarded, self.has_kernels = (
            guarded,
            dtype == torch.float32 and self.space.size <= _MOST_FUSED,
        )
        self.collapses: Tensor | None = None  # at the points last evaluated, if guarded
        reads = self.space.reads[problems.model]
        reads = reads if pinned is None else reads & ~pinned[:, None]
        self.everyone = _Climbers(
            problems, rows, self.space.source[problems.model], reads.to(dtype)
        )
        self.climbers = self.everyone

    def _theta(self, point: Tensor) -> Tensor:
        return point.view(-1, *self.space.shape)

    def _in(self, slot: Tensor) -> _Climbers:
        if len(slot) != len(self.climbers.rows):  # problems only ever drop out
            self.climbers = take(self.everyone, slot)
        return self.climbers

    def derivatives(self, point: Tensor, slot: Tensor, exact: bool) -> Derivatives:
        problems, rows, _, reads = self._in(slot)
        problems = problems.at(self._theta(point))
        found, self.collapses = self.objective.derivatives(
            problems, self.points, reads, rows, exact=exact, guarded=self.guarded
        )
        return found

    def reach(self, point: Tensor) -> Tensor:
        return self.space.reach(self._theta(point)).flatten(1)

    def move(self, point: Tensor, step: Tensor, slot: Tensor) -> Tensor:
        problems, _, source, _ = self._in(slot)
        step = self._theta(step.gather(1, source))
        return self.space.move(self._theta(point), step, problems.model).flatten(1)

    def collapsed(self, point: Tensor, slot: Tensor) -> Tensor:
        if self.collapses is not None:  # a guarded climb asks only about its last trial
            return self.collapses
        problems, rows, *_ = self._in(slot)
        return self.objective.collapsed(problems.at(self._theta(point)), self.points, rows)

    def record(self, point: Tensor, slot: Tensor, accepted: Tensor) -> None:
        if self.objective.trail is not None:
            self.node[slot] = self.objective.trail.extend(self.node[slot], self._theta(point))


def ascend(
    objective: Objective,
    problems: Problems,
    points: Points,
    climb: Climb,
    max_iter: int,
    *,
    rows: Tensor | None = None,
    pinned: Tensor | None = None,
    excess: Tensor | None = None,
) -> Ascent:
    """Take joint Newton steps on ``points``.

    ``max_iter`` bounds a problem's steps in all its climbs. ``pinned`` (P, D) marks free values to
    hold, and ``excess`` stands in for the first exact Hessian. The climb has the points' precision.
    If theta has more, the values that don't move keep all their digits.
    """
    rows = problems.series if rows is None else rows
    start = problems.at(problems.theta.to(points.x.dtype))
    surface = _Mixtures(objective, start, points, rows, pinned, climb.guarded)
    summit = maximize(
        surface,
        start.theta.flatten(1),
        tol=climb.tol,
        max_steps=torch.clamp_max(max_iter - problems.n_iter, climb.max_steps or max_iter),
        damping=climb.damping,
        excess=excess,
        guarded=climb.guarded,
        judged=climb.judged or climb.max_steps is None,  # most brief climbs only lead to another
        by_slopes=climb.by_slopes,
    )
    theta = summit.point.view_as(start.theta)
    if theta.dtype != problems.theta.dtype:
        step = theta.to(problems.theta) - start.theta
        theta = objective.space.move(problems.theta, step, problems.model)
    ended = problems._replace(
        theta=theta, n_iter=problems.n_iter + summit.n_steps, node=surface.node
    )
    return Ascent(ended, summit.converged, summit.blocked, summit.derivatives)
