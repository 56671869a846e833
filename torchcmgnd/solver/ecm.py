"""The ECM algorithm of section 2.1 of arXiv:2506.03285, with a safeguard on every step."""

import itertools

import torch
from torch import Tensor

from ..model.derivatives import grad, to_parameters, to_theta
from ..model.index_map import LOC, NU, SCALE, WEIGHT
from ..model.q_function import e_step, log_joint, q_function
from .objective import Objective, Problems, tile_size
from .points import Points

_SMALL_GRADIENT = 1e-3  # below this the shape's step is skipped


class ConditionalQ:
    """Q as a function of one kind of parameter, with one value for each tied group."""

    def __init__(
        self,
        objective: Objective,
        model: Tensor,
        parameters: Tensor,
        z: Tensor,
        data: Points,
        row: int,
    ) -> None:
        self.objective, self.parameters, self.z, self.data = objective, parameters, z, data
        self.row = row
        self.groups = objective.source[model].view_as(parameters)[:, row] - row * objective.k

    def expand(self, values: Tensor) -> Tensor:
        """Return all parameters, with this kind read from ``values`` through the index map."""
        rows = list(self.parameters.unbind(1))
        rows[self.row] = values.gather(1, self.groups)
        return torch.stack(rows, 1)

    def by_group(self, terms: Tensor) -> Tensor:
        return torch.zeros_like(terms).scatter_add(1, self.groups, terms)

    def __call__(self, values: Tensor) -> Tensor:
        family, parameters = self.objective.family, self.expand(values)
        q = q_function(family, parameters, self.z, *self.data[:3])
        return self.by_group(q - self.objective.penalty * family.penalty(parameters[:, NU]))

    def derivatives(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return Q, g and g' for each group. Groups don't interact, so two passes serve all."""
        values = self.parameters[:, self.row].clone().requires_grad_()
        q = self(values)
        (g,) = grad(q, [values], again=True)
        return q.detach(), g.detach(), grad(g, [values])[0]


def _conditional_step(q: ConditionalQ, free: Tensor, as_published: bool) -> Tensor:
    """Take one Newton-Raphson step for each group, halved until Q doesn't fall."""
    objective, values = q.objective, q.parameters[:, q.row]
    before, g, g_prime = q.derivatives()
    unit = q.parameters[:, NU if q.row == NU else SCALE]
    # Where Q is not concave, as in the location at nu <= 1, the Newton step points downhill.
    count = q.by_group((q.z * q.data.w[:, None]).sum(-1))
    uphill = (g * unit**2 / count).clamp(-unit / 2, unit / 2)
    step = torch.where(g_prime < 0, -g / g_prime, uphill)
    if q.row == NU and as_published:
        step = step * objective.family.shape_step(values) * (g.abs() >= _SMALL_GRADIENT)
    step = torch.where(free, step.nan_to_num(0.0, 0.0, 0.0), 0.0)

    lower, upper = to_parameters(objective.bounds.to(values.dtype))[:, q.row]
    result, pending = values, step != 0
    for _ in range(10 if as_published else 1):
        trial = (values + step).clamp(lower, upper)
        accepted = pending & (q(trial) >= before)
        result, pending, step = torch.where(accepted, trial, result), pending & ~accepted, step / 2
        if not as_published or not pending.any():
            break
    return q.expand(result)


def sweep(
    objective: Objective, problems: Problems, points: Points, as_published: bool = True
) -> tuple[Tensor, Tensor]:
    """Run one ECM iteration; return the new theta, and the objective at the old one.

    The accelerated method's sweeps are not ``as_published``: the shape takes its full step, and a
    step that lowers Q is dropped instead of halved.
    """
    height = max(1, tile_size(objective.device) // (objective.k * points.x.shape[1]))
    thetas, values = [], []
    for theta, series, model in zip(*(t.split(height) for t in problems[:3]), strict=True):
        data, parameters = points.take(series), to_parameters(theta)
        free = objective.free[model].view_as(theta)

        z, density = e_step(log_joint(objective.family, parameters, data.x, data.width))
        counts = (z * data.w[:, None]).sum(-1)
        parameters[:, WEIGHT] = (counts / counts.sum(-1, keepdim=True)).clamp_min(1e-11)
        for row in (LOC, SCALE, NU):
            q = ConditionalQ(objective, model, parameters, z, data, row)
            parameters = _conditional_step(q, free[:, row], as_published)

        thetas.append(to_theta(parameters))
        values.append((data.w * density).sum(-1) - objective.cost(theta))
    return torch.cat(thetas), torch.cat(values)


def iterate(
    objective: Objective, problems: Problems, points: Points, tol: float, max_iter: int
) -> tuple[Problems, Tensor]:
    """Sweep until the objective rises by less than ``tol``; also tell which problems got there."""
    problems = Problems(*(t.clone() for t in problems))
    running = torch.arange(len(problems.series), device=objective.device)
    converged = torch.zeros_like(running, dtype=torch.bool)
    previous = torch.full_like(problems.theta[:, 0, 0], -torch.inf)
    for iteration in itertools.count(1):
        theta, value = sweep(objective, problems.take(running), points)
        problems.theta[running] = theta
        problems.n_iter.index_fill_(0, running, iteration)
        done = value - previous < tol
        converged[running] = done
        keep = (~done & value.isfinite()).nonzero()[:, 0]
        running, previous = running[keep], value[keep]
        if iteration >= max_iter or len(keep) == 0:
            break
    return problems, converged
