"""Turns starts into problems: each model takes them in the component orders that suit it."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ...model.relabelling import component_orders, placements
from .objective import Objective
from .points import Points
from .problems import Problems


def stacked(starts: Iterator[Tensor], count: int) -> Tensor:
    """Take the first starts, as (series, count, R, K)."""
    return torch.stack(list(islice(starts, count)), 1)


def as_problems(
    objective: Objective, model: int, starts: Tensor, series: Tensor | None = None
) -> Problems:
    """Project ``starts`` (S, C, R, K) on one model. They are for ``series`` (S,), or for all."""
    series = torch.arange(len(starts), device=starts.device) if series is None else series
    series = series.repeat_interleave(starts.shape[1])
    problems = Problems.new(starts.flatten(0, 1), series, torch.full_like(series, model))
    return objective.space.project(problems)


def orders_for(objective: Objective, model: int) -> np.ndarray:
    """List the orders of components that a model tells apart; a prior may tell them all apart."""
    if objective.penalties.log_prior is not None:
        return np.array(component_orders(objective.space.k))
    return placements(objective.space.models[model])


def placed(
    objective: Objective,
    model: int,
    starts: Tensor,
    points: Points,
    keep: int,
    series: Tensor | None = None,
) -> Problems:
    """Try every order of each start's components, and keep the ``keep`` likeliest."""
    orders = orders_for(objective, model)
    ways = len(orders)
    if ways > 1:
        starts = starts[..., objective.space.tensor(orders)].movedim(3, 2).flatten(1, 2)
    problems = as_problems(objective, model, starts, series)
    if ways > keep:
        trials = problems.theta.view(-1, ways, *objective.space.shape)
        best = objective.values(trials, problems.series[::ways], points).topk(keep).indices
        first = ways * torch.arange(len(best), device=best.device)
        problems = problems.take((first[:, None] + best).flatten())
    return objective.recorded(problems)
