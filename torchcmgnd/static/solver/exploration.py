"""The first stage of the accelerated method: many starts on a coarse summary."""

import numpy as np
import torch
from torch import Tensor

from ...model.index_map import IndexMap
from ...model.parameters import LOC
from ...optimize.ranking import winners
from . import ecm, tuning
from .ascent import ascend
from .objective import Objective
from .points import Points
from .problems import Problems
from .seeding import as_problems, orders_for, placed, stacked
from .space import Space
from .starts import Starts, default_count


def _allow_for_outliers(objective: Objective, problems: Problems, coarse: Points) -> Problems:
    """Give heavier tails to a start that a wild outlier makes hopeless."""
    space, wild = objective.space, coarse.x.abs().amax(-1) >= tuning.WILD_OUTLIER
    if not wild.any():
        return problems
    shifts = np.zeros((len(tuning.HEAVIER_TAILS), len(space.table), 1))
    for row, shape in space.table.shapes.items():
        light, _, heavy = shape.starts
        if space.table.rows[row].positive:
            shifts[:, row, 0] = np.sign(heavy - light) * np.array(tuning.HEAVIER_TAILS)
    shifted = problems.theta + space.tensor(shifts, problems.theta.dtype)[:, None]
    trials = torch.stack([space.project(problems.at(theta)).theta for theta in shifted], 1)
    values = objective.values(trials, problems.series, coarse)
    # Hopeless means behind by a unit of log-likelihood for every observation.
    values[:, 0] += coarse.w.sum(-1)[problems.series]
    best = trials[torch.arange(len(trials), device=trials.device), values.argmax(-1)]
    return problems.at(torch.where(wild[problems.series, None, None], best, problems.theta))


def climb_briefly(
    objective: Objective, problems: Problems, points: Points, max_iter: int
) -> Problems:
    """Take one sweep of conditional steps, then enough joint steps to tell the basins apart."""
    space = objective.space
    problems = ecm.warm_up(objective, _allow_for_outliers(objective, problems, points), points)
    # This far from an optimum the exact Hessian is indefinite, and the scores are a better guide.
    excess = problems.theta.new_zeros(problems.size, space.size, space.size)
    climb = tuning.exploring(space.k)
    return ascend(objective, problems, points, climb, max_iter, excess=excess).problems


def unconstrained(objective: Objective, k: int) -> Objective:
    """Return the objective of ``k`` components with nothing tied, for the same series."""
    space = objective.space
    model = IndexMap.build(None, k, space.table)
    constants = space.tensor(space.table.to_theta(model.values), space.fixed.dtype)
    return objective.on(Space([model], constants.expand(space.n_series, 1, -1, -1)))


def _scout(objective: Objective, starts: Tensor, coarse: Points, max_iter: int) -> Tensor:
    """Fit the unconstrained model, and return its optimum as (series, 1, R, K)."""
    free = unconstrained(objective, objective.space.k)
    problems = climb_briefly(free, as_problems(free, 0, starts), coarse, max_iter)
    return problems.theta[winners(problems.series, free.assess(problems, coarse)), None]


def starting_problems(
    objective: Objective, coarse: Points, n_starts: int | None, seed: int, max_iter: int
) -> Problems:
    """Give every series and model its starts."""
    space = objective.space
    source = Starts(objective.family, space.k, coarse, seed)
    counts = [n_starts or default_count(model) for model in space.models]
    centred = [space.k > 1 and not any(model.groups[LOC]) for model in space.models]
    pools = {}
    for one_centre in set(centred):
        most = max(n for n, own in zip(counts, centred, strict=True) if own == one_centre)
        pools[one_centre] = stacked(source.overlapping() if one_centre else source.general(), most)
    seeds = [
        placed(objective, m, pools[centred[m]][:, :count], coarse, tuning.ORDERS_OF_A_START)
        for m, count in enumerate(counts)
    ]
    # Which clusters a subset tie should join shows only once they have been fitted freely.
    uneven = [m for m in range(len(counts)) if len(orders_for(objective, m)) > 1]
    if uneven and False in pools:
        scouted = _scout(objective, pools[False], coarse, max_iter)
        keep = tuning.ORDERS_OF_A_FREE_OPTIMUM
        seeds += [placed(objective, m, scouted, coarse, keep) for m in uneven]
    return Problems.join(*seeds)
