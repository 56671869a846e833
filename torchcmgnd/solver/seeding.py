"""Turns starts into problems: each model takes them in the component orders that suit its ties."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from ..model.relabelling import placements
from .objective import Objective, Problems
from .points import Points


def stacked(starts: Iterator[Tensor], count: int) -> Tensor:
    """Take the first starts, as (series, count, 4, K)."""
    return torch.stack(list(islice(starts, count)), 1)


def as_problems(objective: Objective, model: int, starts: Tensor) -> Problems:
    """Project ``starts`` of shape (series, C, 4, K) on one model."""
    series = torch.arange(len(starts), device=starts.device).repeat_interleave(starts.shape[1])
    counters = torch.full_like(series, model), torch.zeros_like(series)
    return objective.project(Problems(starts.flatten(0, 1), series, *counters))


def placed(objective: Objective, model: int, starts: Tensor, points: Points, keep: int) -> Problems:
    """Try every order of each start's components, and keep the ``keep`` likeliest."""
    orders = objective.tensor(placements(objective.models[model]))
    n_series, count, _, k = starts.shape
    problems = as_problems(objective, model, starts[..., orders].movedim(3, 2).flatten(1, 2))
    if len(orders) <= keep:
        return problems
    theta = problems.theta.view(n_series * count, len(orders), 4, k)
    best = objective.values(theta, points, problems.series[:: len(orders)]).topk(keep).indices
    first = len(orders) * torch.arange(len(best), device=best.device)
    return problems.take((first[:, None] + best).flatten())
