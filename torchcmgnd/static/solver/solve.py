"""The solver's entry point."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...fusion import unfused
from . import ecm, tuning
from .objective import Objective
from .points import Points, summary
from .problems import Problems
from .search import Search
from .seeding import as_problems, placed, stacked
from .solution import Solution
from .starts import Starts

ECM_STARTS = 5  # as in the paper


class Settings(NamedTuple):
    """How to search."""

    method: str
    n_starts: int | None
    seed: int
    tol: float
    max_iter: int
    precision: torch.dtype  # of the search


def _given(objective: Objective, theta: Tensor | None) -> Problems | None:
    """Make problems of the finite entries of ``theta`` (series, models, R, K), if there are any."""
    if theta is None:
        return None
    each = (as_problems(objective, m, own[:, None]) for m, own in enumerate(theta.unbind(1)))
    problems = Problems.join(*each)
    problems = problems.take(problems.theta.flatten(1).isfinite().all(1).nonzero()[:, 0])
    return objective.recorded(problems) if problems.size else None


def _by_ecm(
    objective: Objective,
    data: Points,
    settings: Settings,
    init: Problems | None,
    floor: Problems | None,
) -> Solution:
    space, seeds = objective.space, [problems for problems in (init, floor) if problems is not None]
    if init is None or settings.n_starts:
        points = summary(data, tuning.FINE_RUNS, settings.precision)
        clusters = Starts(objective.family, space.k, points, settings.seed).clustered()
        starts = stacked(clusters, settings.n_starts or ECM_STARTS).to(data.x.dtype)
        points = points.to(data.x.dtype)
        seeds += [placed(objective, m, starts, points, keep=1) for m in range(len(space.models))]
    problems, converged = ecm.iterate(
        objective, Problems.join(*seeds), data, settings.tol, settings.max_iter
    )
    blocked = torch.zeros_like(converged)
    return Solution(problems, converged, blocked, blocked, objective.assess(problems, data)).best(
        space
    )


def solve(
    objective: Objective,
    data: Points,
    settings: Settings,
    init: Tensor | None,
    floor: Tensor | None,
) -> Solution:
    """Fit every model to every series; the result is ordered by series, then by model.

    Parameters
    ----------
    init : Tensor of shape (series, models, R, K), optional
        A start that replaces the others, unless ``settings.n_starts`` asks for some.
    floor : Tensor of the same shape, optional
        One more start, such as a special case's optimum; NaN where there is none.
    """
    given = _given(objective, init), _given(objective, floor)
    if settings.method == "ecm":
        with unfused():
            return _by_ecm(objective, data, settings, *given)
    search = Search(objective, data, settings.tol, settings.max_iter, settings.precision)
    return search.run(settings.n_starts, settings.seed, *given)
