"""What the solver found, as plain arrays in the data's units."""

import numpy as np
import torch

from ..model.index_map import IndexMap
from ..model.parameters import FIRST_SHAPE, LEVELS, SCALE
from ..model.penalties import LogPrior, log_prior_of_each
from ..model.relabelling import in_canonical_order
from ..results.estimates import Estimates
from ..status import Status, outcome
from ..torch_modes import to_numpy
from .solver.objective import Objective
from .solver.solution import Solution
from .units import Standardized


def _statuses(objective: Objective, solution: Solution) -> np.ndarray:
    space, problems = objective.space, solution.problems
    estimated = space.fixed[problems.series, problems.model].isnan()
    on_bound = (space.on_bound(problems.theta) & estimated).any(-1)
    return outcome(
        collapsed=to_numpy(solution.assessment.collapsed | solution.blocked),
        converged=to_numpy(solution.converged & ~on_bound[:, SCALE]),
        bounded=to_numpy(on_bound[:, FIRST_SHAPE:].any(-1)),
    )


def _histories(data: Standardized, objective: Objective, solution: Solution) -> list[np.ndarray]:
    """Evaluate the exact objective at every point on each winner's way."""
    if objective.trail is None:
        return []
    steps, lengths = objective.trail.leading_to(solution.problems)
    values = objective.values(steps.theta[:, None], steps.series, data.points)[:, 0]
    return np.split(data.in_data_units(values, steps.series), np.cumsum(lengths)[:-1])


def _ordered(model: IndexMap, parameters: np.ndarray, log_prior: LogPrior | None) -> np.ndarray:
    """Sort the components, except where a prior tells them apart."""
    ordered = in_canonical_order(model, parameters)
    if log_prior is None:
        return ordered
    before, after = (
        to_numpy(log_prior_of_each(log_prior, model.table, torch.from_numpy(own)))
        for own in (parameters, ordered)
    )
    return np.where(np.isclose(before, after)[:, None, None], ordered, parameters)


def estimates_of(data: Standardized, objective: Objective, solution: Solution) -> list[Estimates]:
    """Return each model's part of a solution."""
    space, problems, assessment = objective.space, solution.problems, solution.assessment
    theta = problems.theta.view(space.n_series, len(space.models), *space.shape)
    parameters = data.parameters(space.table, theta)
    log_likelihood = assessment.log_likelihood.masked_fill(~assessment.value.isfinite(), torch.nan)
    columns = {
        "log_likelihood": data.in_data_units(log_likelihood, problems.series),
        "entropy": to_numpy(assessment.entropy) / data.batch.boost.repeat(len(space.models)),
        "n_iter": to_numpy(problems.n_iter),
    }
    statuses, histories = _statuses(objective, solution), _histories(data, objective, solution)
    results = []
    for m, model in enumerate(space.models):
        own, rows = model.imposed(parameters[:, m]), slice(m, None, len(space.models))
        arrays = {LEVELS: own, **{name: column[rows] for name, column in columns.items()}}
        result = Estimates(arrays, statuses[rows], histories[rows])
        result.fail(~np.isfinite(result.log_likelihood + own.sum((1, 2))), Status.FAILED)
        found = np.isfinite(result.log_likelihood)
        if found.any():
            own[found] = _ordered(model, own[found], objective.penalties.log_prior)
        results.append(result)
    return results
