"""The solver's entry point."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import ecm
from .objective import Objective, Problems
from .points import Points, summary
from .search import Search
from .seeding import as_problems, placed, stacked
from .solution import Solution
from .starts import Starts

ECM_STARTS = 5


@dataclass(frozen=True)
class Settings:
    """How to search."""

    method: str
    n_starts: int | None
    seed: int
    tol: float
    max_iter: int


def solve(objective: Objective, data: Points, settings: Settings, init: Tensor | None) -> Solution:
    """Fit every model to every series; the result is ordered by series, then by model.

    ``init`` is theta of shape (series, 4, K), or None.
    """
    given, models = None, range(len(objective.models))
    if init is not None:
        given = Problems.join(*(as_problems(objective, m, init[:, None]) for m in models))
    if settings.method == "accelerated":
        search = Search(objective, data, settings.tol, settings.max_iter)
        return search.run(settings.n_starts, settings.seed, given)

    seeds = [] if given is None else [given]
    if given is None or settings.n_starts:
        points = summary(data, 160)
        clusters = Starts(objective.family, objective.k, points, settings.seed).clustered()
        starts = stacked(clusters, settings.n_starts or ECM_STARTS).to(data.x.dtype)
        seeds += [placed(objective, m, starts, points.to(data.x.dtype), keep=1) for m in models]
    problems, converged = ecm.iterate(
        objective, Problems.join(*seeds), data, settings.tol, settings.max_iter
    )
    blocked = torch.zeros_like(converged)
    return Solution.assess(objective, data, problems, converged, blocked).best(objective)
