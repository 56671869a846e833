"""The first stage of the accelerated method: many starts on a coarse summary."""

import torch
from torch import Tensor

from ..model.index_map import NU, IndexMap
from ..model.relabelling import placements
from . import ecm
from .newton import maximize
from .objective import Objective, Problems
from .points import Points
from .ranking import winners
from .seeding import as_problems, placed, stacked
from .starts import Starts, default_count


def _allow_for_outliers(objective: Objective, problems: Problems, coarse: Points) -> Problems:
    """Lower the shapes of a start that a wild outlier makes hopeless: Newton steps would crawl."""
    wild = coarse.x.abs().amax(-1) >= 100
    if not wild.any():
        return problems
    shifts = problems.theta.new_zeros(4, 4, objective.k)
    shifts[:, NU] = objective.tensor([[0.0], [-0.6], [-1.2], [-1.8]], shifts.dtype)
    options = [objective.project(problems.at(problems.theta + shift)).theta for shift in shifts]
    trials = torch.stack(options, 1)
    values = objective.values(trials, coarse, problems.series)
    values[:, 0] += coarse.w.sum(-1)[problems.series]
    best = trials[torch.arange(len(trials), device=trials.device), values.argmax(-1)]
    return problems.at(torch.where(wild[problems.series, None, None], best, problems.theta))


def climb_briefly(
    objective: Objective, problems: Problems, coarse: Points, max_iter: int
) -> Problems:
    """Take one sweep of conditional steps, then enough joint steps to tell the basins apart."""
    problems = _allow_for_outliers(objective, problems, coarse)
    theta, size = ecm.sweep(objective, problems, coarse, as_published=False)[0], 4 * objective.k
    return maximize(
        objective,
        problems.at(theta),
        coarse,
        problems.series,
        tol=0.01,
        max_iter=max_iter,
        max_steps=12 + 10 * max(0, objective.k - 2),
        damping=0.1,
        excess=theta.new_zeros(len(theta), size, size),
    ).problems


def _scout(objective: Objective, starts: Tensor, coarse: Points, max_iter: int) -> Tensor:
    """Fit the unconstrained model, and return its optimum as (series, 1, 4, K)."""
    model = IndexMap.build(None, objective.k, objective.family)
    fixed = torch.full_like(starts[:, :1], torch.nan)
    free = Objective(objective.family, [model], fixed, objective.penalty)
    problems = climb_briefly(free, as_problems(free, 0, starts), coarse, max_iter)
    best = winners(problems.series, free.assess(problems.theta, coarse, problems.series))
    return problems.theta[best, None]


def starting_problems(
    objective: Objective, coarse: Points, n_starts: int | None, seed: int, max_iter: int
) -> Problems:
    """Give every series and model its starts."""
    source = Starts(objective.family, objective.k, coarse, seed)
    counts = [n_starts or default_count(m) for m in objective.models]
    centred = [objective.k > 1 and not any(m.groups[0]) for m in objective.models]
    pools = {}
    for kind in set(centred):
        most = max(n for n, own in zip(counts, centred, strict=True) if own == kind)
        pools[kind] = stacked(source.overlapping() if kind else source.general(), most)
    seeds = [
        placed(objective, m, pools[centred[m]][:, :count], coarse, keep=2)
        for m, count in enumerate(counts)
    ]
    # Which clusters a subset tie should join shows only once they have been fitted freely.
    uneven = [m for m, model in enumerate(objective.models) if len(placements(model)) > 1]
    if uneven and False in pools:
        scouted = _scout(objective, pools[False], coarse, max_iter)
        seeds += [placed(objective, m, scouted, coarse, keep=6) for m in uneven]
    return Problems.join(*seeds)
