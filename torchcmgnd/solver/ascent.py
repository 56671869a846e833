"""Static mixtures as a surface for the Newton loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.derivatives import Derivatives
from .newton import Surface, maximize
from .objective import Objective
from .points import Points
from .problems import Problems
from .tuning import Climb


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


class _Mixtures(Surface):
    has_hessian = True

    def __init__(
        self,
        objective: Objective,
        problems: Problems,
        points: Points,
        rows: Tensor,
        pinned: Tensor | None,
    ) -> None:
        self.objective, self.problems, self.points, self.rows = objective, problems, points, rows
        self.space, self.node = objective.space, problems.node.clone()
        self.lower, self.upper = self.space.bounds(problems.theta.dtype).flatten(1)
        reads = self.space.reads[problems.model]
        self.reads = (reads if pinned is None else reads & ~pinned[:, None]).to(self.lower.dtype)

    def _theta(self, point: Tensor) -> Tensor:
        return point.view(-1, *self.space.shape)

    def _at(self, point: Tensor, slot: Tensor) -> Problems:
        return self.problems.take(slot).at(self._theta(point))

    def derivatives(self, point: Tensor, slot: Tensor, exact: bool) -> Derivatives:
        problems, rows = self._at(point, slot), self.rows.index_select(0, slot)
        in_theta = self.objective.derivatives(problems, self.points, rows, exact=exact)
        return in_theta.through(self.reads.index_select(0, slot), exact)

    def reach(self, point: Tensor) -> Tensor:
        return self.space.reach(self._theta(point)).flatten(1)

    def move(self, point: Tensor, step: Tensor, slot: Tensor) -> Tensor:
        step = self._theta((self.reads.index_select(0, slot) * step[:, None]).sum(-1))
        model = self.problems.model.index_select(0, slot)
        return self.space.move(self._theta(point), step, model).flatten(1)

    def collapsed(self, point: Tensor, slot: Tensor) -> Tensor:
        return self.objective.assess(self._at(point, slot), self.points, self.rows[slot]).collapsed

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
    hold, and ``excess`` stands in for the first exact Hessian.
    """
    rows = problems.series if rows is None else rows
    surface = _Mixtures(objective, problems, points, rows, pinned)
    summit = maximize(
        surface,
        problems.theta.flatten(1),
        tol=climb.tol,
        max_steps=torch.clamp_max(max_iter - problems.n_iter, climb.max_steps or max_iter),
        damping=climb.damping,
        excess=excess,
        guarded=climb.guarded,
        judged=climb.max_steps is None,  # a brief climb only leads to another
    )
    ended = problems._replace(
        theta=summit.point.view_as(problems.theta),
        n_iter=problems.n_iter + summit.n_steps,
        node=surface.node,
    )
    return Ascent(ended, summit.converged, summit.blocked, summit.derivatives)
