"""The likelihood of any process, by autograd through its filter.

This is all that a new kind of one variable needs to be estimated. It overrides `derivatives` only
to be faster.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..data.days import Days, Observed, as_days
from ..data.samples import padded
from ..model import q_function
from ..model.autodiff import grad
from ..model.collapse import MIN_CORE, core_sums
from ..model.derivatives import ROUGH_CURVATURE, Derivatives, of_function
from ..model.parameters import LEVELS, LOC, Values, has_cusp, unstack
from ..results.forecasting.process import Process
from .covariance import NEAR_BOUND, covariance
from .objective import Objective, copies_of


class FilterLikelihood(Objective):
    """The objective of standardised series under the process that ``process`` makes of values."""

    def __init__(
        self,
        process: Callable[[Values], Process],
        series: Sequence[Observed],
        *objective: Any,
    ) -> None:
        super().__init__(*objective)
        self.process, self.series, self.days = process, series, as_days(series, 0, self.like)

    def _filtered(self, point: Tensor, rows: Tensor) -> tuple[Process, Days, Tensor]:
        process, days = self.process(self.values(point, rows)), self.days.take(rows)
        return process, days, process.filter(days, process.at_rest())[..., :-1]

    def at_cusps(self, point: Tensor, rows: Tensor, margin: float) -> Tensor:
        """Mark, as (S, D), the coordinates that move the location of a component near a cusp."""
        sharp = has_cusp(self.family, unstack(self.values(point, rows)[LEVELS]), margin)
        return (
            sharp.to(point.dtype) @ self.matrix[self.coordinates.places[LEVELS][LOC].tolist()] > 0
        )

    def plain(self, point: Tensor, rows: Tensor) -> Derivatives:
        """Differentiate the log-likelihood twice.

        Its gradient is linear in the days' weights, so the pass that gives a row of the Hessian
        also gives each day's score.
        """
        point = point.detach().requires_grad_()
        process, days, states = self._filtered(point, rows)
        w = days.w.clone().requires_grad_()
        total = (w * process.log_density(states, days.x)).sum(-1)
        (gradient,) = grad(total, [point], again=True)
        passes = zip(*(grad(one, [w, point]) for one in gradient.unbind(1)), strict=True)
        scores, hessian = (torch.stack(parts, 1) for parts in passes)
        outer = (scores * days.w[:, None]) @ scores.mT
        # Near a cusp the expectation of a location's excess, zero, stands in for it.
        rough = self.at_cusps(point.detach(), rows, ROUGH_CURVATURE)
        excess = (-hessian - outer).masked_fill(torch.diag_embed(rough), 0.0)
        return Derivatives(total.detach(), gradient.detach(), outer, excess)

    def derivatives(self, point: Tensor, rows: Tensor, rough: bool) -> Derivatives:
        """Differentiate the objective for the climb, which doesn't read the excess.

        If ``rough``, each day's terms may be in float32.
        """
        return self.penalised(self.plain(point, rows), point, rows)

    def covariance(self, point: Tensor, sandwich: bool) -> Tensor:
        """Return the covariance (S, D, D) of the coordinates, from the objective's curvature."""
        plain = self.plain(point, self.rows)
        whole = plain.plus(of_function(lambda at: -self.cost(at, self.rows), point))
        inside = (point > self.lower + NEAR_BOUND) & (point < self.upper - NEAR_BOUND)
        active = inside & (plain.outer.diagonal(0, 1, 2) > 0)
        return covariance(whole.outer + whole.excess, active, plain.outer if sandwich else None)

    def assess(self, point: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-likelihood, and whether a component has collapsed."""
        process, days, states = self._filtered(point.detach(), rows)
        mixtures = process.mixtures(states).detach()
        joint = q_function.log_joint(self.family, mixtures, days.x.T[..., None])[..., 0]
        weight, _, scale, _ = unstack(mixtures)
        counts, height = joint.softmax(-1), joint - (weight / scale).log()
        copies = self.tensor(padded([copies_of(one.x) for one in self.series], 1.0))[rows, None]
        core = core_sums(counts.movedim(0, -1) * days.w[:, None], height.movedim(0, -1), copies)
        return (days.w * joint.logsumexp(-1).T).sum(-1), core.thinnest < MIN_CORE
