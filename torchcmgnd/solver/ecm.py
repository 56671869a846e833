"""The ECM algorithm of section 2.1 of arXiv:2506.03285, with a safeguard on every step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.parameters import FIRST_SHAPE, LOC, SCALE, unstack
from .conditional import ConditionalQ, Expectation, expectation, newton_raphson, updated_weights
from .objective import Objective, tile_size
from .points import Points
from .problems import Problems

_SMALL_GRADIENT = 1e-3  # below this the paper skips the shape's step
_HALVINGS = 10  # after which a step is a thousandth of its length, and is dropped

MStep = Callable[[Expectation, Tensor], Tensor]


def _published_m_step(e: Expectation, parameters: Tensor) -> Tensor:
    """Update the weights, then each location, scale and shape group by one Newton-Raphson step."""
    parameters = updated_weights(e, parameters)
    for row in (LOC, SCALE):
        q = ConditionalQ(e, parameters, row)
        parameters = q.halved_until_it_rises(newton_raphson(q), _HALVINGS)
    for row in e.objective.table.free_shapes:
        q = ConditionalQ(e, parameters, row)
        step = newton_raphson(q) * (q.derivatives.g.abs() >= _SMALL_GRADIENT)
        if row == FIRST_SHAPE:
            step = step * e.objective.family.shape_step(*unstack(parameters).shapes)
        parameters = q.halved_until_it_rises(step, _HALVINGS)
    return parameters


def _bold_m_step(e: Expectation, parameters: Tensor) -> Tensor:
    """Take every conditional step in full, or not at all."""
    parameters = updated_weights(e, parameters)
    for row in (LOC, SCALE, *e.objective.table.free_shapes):
        q = ConditionalQ(e, parameters, row)
        parameters = q.halved_until_it_rises(newton_raphson(q), tries=1)
    return parameters


class Swept(NamedTuple):
    """The outcome of one E-step and one M-step."""

    problems: Problems
    value_before: Tensor  # (P,) the objective, which the E-step gives for nothing


def _sweep(objective: Objective, problems: Problems, points: Points, m_step: MStep) -> Swept:
    height = max(1, tile_size(objective.space.device) // (objective.space.k * points.x.shape[1]))
    thetas, likelihoods = [], []
    for columns in zip(*(t.split(height) for t in problems), strict=True):
        run = Problems(*columns)
        parameters = objective.table.to_parameters(run.theta)
        e = expectation(objective, run, parameters, points.take(run.series))
        thetas.append(objective.table.to_theta(m_step(e, parameters)))
        likelihoods.append(e.log_likelihood)
    value = torch.cat(likelihoods) - objective.cost(problems.theta, problems.series)
    return Swept(objective.recorded(problems.at(torch.cat(thetas))), value)


def sweep(objective: Objective, problems: Problems, points: Points) -> Swept:
    """Run one iteration of the paper's algorithm."""
    return _sweep(objective, problems, points, _published_m_step)


def warm_up(objective: Objective, problems: Problems, points: Points) -> Problems:
    """Run one cheap sweep, to bring rough starts within reach of joint Newton steps."""
    return _sweep(objective, problems, points, _bold_m_step).problems


def iterate(
    objective: Objective, problems: Problems, points: Points, tol: float, max_iter: int
) -> tuple[Problems, Tensor]:
    """Sweep until the objective rises by less than ``tol``; also tell which problems got there."""
    problems = Problems(*(t.clone() for t in problems))
    running = torch.arange(problems.size, device=objective.space.device)
    converged = torch.zeros_like(running, dtype=torch.bool)
    previous = problems.theta.new_full((problems.size,), -torch.inf)
    for iteration in range(1, max_iter + 1):
        swept, value = sweep(objective, problems.take(running), points)
        problems.theta[running], problems.node[running] = swept.theta, swept.node
        problems.n_iter.index_fill_(0, running, iteration)
        done = value - previous < tol
        converged[running] = done
        keep = (~done & value.isfinite()).nonzero()[:, 0]
        running, previous = running[keep], value[keep]
        if len(keep) == 0:
            break
    return problems, converged
