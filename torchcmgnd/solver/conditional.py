"""The E-step, and Q as a function of one kind of parameter: the pieces of an ECM sweep."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.autodiff import grad
from ..model.parameters import LOC, SCALE, WEIGHT, unstack
from ..model.q_function import e_step, log_joint, q_function
from .objective import Objective
from .points import Points
from .problems import Problems
from .sums import by_label

_LEAST_WEIGHT = 1e-11  # keeps the logarithm finite, near theta's own bound
_WEIGHT_HALVINGS = 20  # a sharp prior leaves only a very short step


class Expectation(NamedTuple):
    """What the E-step leaves for the M-step."""

    objective: Objective
    problems: Problems
    data: Points  # a row for each problem
    z: Tensor  # (P, K, N) responsibilities
    counts: Tensor  # (P, K) their weighted sums
    log_likelihood: Tensor  # (P,)


def expectation(
    objective: Objective, problems: Problems, parameters: Tensor, data: Points
) -> Expectation:
    """Take the E-step."""
    z, density = e_step(log_joint(objective.family, parameters, data.x, data.width))
    counts = (z * data.w[:, None]).sum(-1)
    return Expectation(objective, problems, data, z, counts, (data.w * density).sum(-1))


class GroupDerivatives(NamedTuple):
    """Each group's Q with the paper's g and g', each (P, K) at the group's first member."""

    q: Tensor
    g: Tensor
    g_prime: Tensor


class ConditionalQ:
    """The penalised Q as a function of one row of the parameters, with a value for each group."""

    def __init__(self, e: Expectation, parameters: Tensor, row: int) -> None:
        self.e, self.parameters, self.row, self.values = e, parameters, row, parameters[:, row]
        space, model = e.objective.space, e.problems.model
        self.groups = space.groups(model, row)
        self.free = space.free[model].view_as(parameters)[:, row]

    def expand(self, values: Tensor) -> Tensor:
        """Return all parameters, with this row read from ``values`` through the index map."""
        rows = list(self.parameters.unbind(1))
        rows[self.row] = values.gather(1, self.groups)
        return torch.stack(rows, 1)

    def by_group(self, terms: Tensor) -> Tensor:
        return by_label(terms, self.groups, terms.shape[1])

    def __call__(self, values: Tensor) -> Tensor:
        """Return each group's share. A prior joins the groups, and each then has an equal one."""
        objective, data, parameters = self.e.objective, self.e.data, self.expand(values)
        q = q_function(objective.family, parameters, self.e.z, data.x, data.w, data.width)
        q = self.by_group(
            q - objective.penalties.of_components(objective.family, unstack(parameters))
        )
        if objective.penalties.log_prior is None:
            return q
        total = q.sum(-1) + objective.log_prior(parameters, self.e.problems.series)
        return (total / q.shape[-1])[:, None].expand_as(q)

    @cached_property
    def derivatives(self) -> GroupDerivatives:
        """Groups don't interact in Q, so two backward passes serve them all."""
        values = self.values.clone().requires_grad_()
        q = self(values)
        (g,) = grad(q, [values], again=True)
        (g_prime,) = grad(g, [values])
        return GroupDerivatives(q.detach(), g.detach(), g_prime)

    def halved_until_it_rises(self, step: Tensor, tries: int) -> Tensor:
        """Return the parameters after a step, which each group halves until its Q doesn't fall."""
        objective, result, pending = self.e.objective, self.values, step != 0
        bounds = objective.table.to_parameters(objective.space.bounds(step.dtype))
        lower, upper = bounds[:, self.row]
        for tries_left in reversed(range(tries)):
            trial = torch.where(pending, (self.values + step).clamp(lower, upper), result)
            accepted = pending & (self(trial) >= self.derivatives.q)
            result, pending, step = (
                torch.where(accepted, trial, result),
                pending & ~accepted,
                step / 2,
            )
            if not tries_left or not pending.any():
                break
        return self.expand(result)


def newton_raphson(q: ConditionalQ) -> Tensor:
    """Return ``-g / g'`` for each free group, or a step along g where Q is not concave.

    In the location at a shape of one or less, for instance, Newton's step points downhill.
    """
    _, g, g_prime = q.derivatives
    if q.row == LOC:
        unit = q.parameters[:, SCALE]
    else:
        unit = q.values if q.e.objective.table.rows[q.row].positive else torch.ones_like(g)
    uphill = (g * unit**2 / q.by_group(q.e.counts)).clamp(-unit / 2, unit / 2)
    step = torch.where(g_prime < 0, -g / g_prime, uphill)
    return torch.where(q.free, step.nan_to_num(0.0, 0.0, 0.0), 0.0)


def _in_proportion(q: ConditionalQ, counts: Tensor) -> Tensor:
    """Share out the free weight in proportion to ``counts``, and equally within a group."""
    counts = (q.by_group(counts) / q.by_group(torch.ones_like(counts))).gather(1, q.groups)
    free = q.free.gather(1, q.groups)
    left, total = (
        1 - (q.values * ~free).sum(-1, keepdim=True),
        (counts * free).sum(-1, keepdim=True),
    )
    return torch.where(free, (left * counts / total).clamp_min(_LEAST_WEIGHT), q.values)


def updated_weights(e: Expectation, parameters: Tensor) -> Tensor:
    """Return the parameters with each weight at its share of the responsibilities.

    The penalty on the weights acts as further observations of each component. So does a prior's
    slope, and since that is no longer exact, the step is then halved until Q doesn't fall.
    """
    objective, q = e.objective, ConditionalQ(e, parameters, WEIGHT)
    counts = e.counts + objective.penalties.weight
    if objective.penalties.log_prior is None:
        return q.expand(_in_proportion(q, counts))
    theta = objective.table.to_theta(parameters).requires_grad_()
    normalised = objective.table.to_parameters(objective.space.normalised(theta, e.problems.model))
    (slope,) = grad(objective.log_prior(normalised, e.problems.series), [theta])
    step = _in_proportion(q, (counts + slope[:, WEIGHT]).clamp_min(0)) - q.values
    before = q(q.values)
    for _ in range(_WEIGHT_HALVINGS):
        rises = q(q.values + step) >= before
        if rises.all():
            break
        step = torch.where(rises, step, step / 2)
    return q.expand(q.values + step * rises)
