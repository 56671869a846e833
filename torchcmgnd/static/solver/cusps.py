"""Locations near a cusp, where the likelihood has a small peak at every observation.

Derivatives can't cross those peaks, so such a location is moved by trying nearby points.
"""

import torch
from torch import Tensor

from ...model.parameters import LOC, NEARLY_A_CUSP, has_cusp
from ...optimize.batches import tile_size
from ...optimize.linear import solve
from ...optimize.newton import LIGHT_DAMPING
from . import tuning
from .ascent import Ascent
from .objective import Objective
from .points import Points, bin_edges, floored, summarize
from .problems import Problems

_RUNS_TO_GRADE = 4  # the graded runs reach as far as this many ordinary ones


def _pinned_locations(
    objective: Objective, problems: Problems, margin: float = NEARLY_A_CUSP
) -> Tensor:
    """Mark, as (P, K), the free locations that any component with a cusp reads."""
    space, components = objective.space, objective.table.components(problems.theta)
    sharp = has_cusp(objective.family, components, margin).long()
    read = torch.zeros_like(sharp).scatter_add_(1, space.groups(problems.model, LOC), sharp) > 0
    return read & space.free[problems.model].view_as(problems.theta)[:, LOC]


def pins(objective: Objective, problems: Problems) -> Tensor:
    """Mark, as (P, D), the free locations at a cusp, which Newton steps must leave alone."""
    pinned = torch.zeros_like(problems.theta, dtype=torch.bool)
    pinned[:, LOC] = _pinned_locations(objective, problems)
    return pinned.flatten(1)


def on_tall_cusps(objective: Objective, problems: Problems, core: Tensor) -> Tensor:
    """Mark, as (P,), where one observation's peak counts: the cusp is sharp, or the core thin."""
    sharp = _pinned_locations(objective, problems, -tuning.WELL_PAST_A_CUSP).any(-1)
    return sharp | _pinned_locations(objective, problems).any(-1) & (core < tuning.SOLID_CORE)


def close_up(objective: Objective, problems: Problems, data: Points) -> Points:
    """Summarise each problem's series, keeping the observations near its locations exact."""
    device, exact, runs = data.x.device, tuning.EXACT_NEIGHBOURS, tuning.CLOSE_UP_RUNS
    edges, size = bin_edges(data, runs, tuning.rim_runs(objective.space.k)), (data.w > 0).sum(-1)
    grades = torch.arange(1, tuning.GRADED_RUNS + 1, device=device, dtype=data.x.dtype)
    reach = (_RUNS_TO_GRADE * size.to(grades.dtype) / runs / exact).clamp_min(2)
    graded = floored(exact * reach[:, None] ** (grades / tuning.GRADED_RUNS))
    pairs = torch.arange(2 - exact, exact + 1, 2, device=device).expand(len(size), -1)
    offsets = torch.cat([-graded, pairs, graded], -1)
    parts = []
    height = max(1, tile_size(device) // data.x.shape[1])
    for series, loc in zip(
        *(t.split(height) for t in (problems.series, problems.theta[:, LOC])), strict=True
    ):
        own = data.take(series)
        centre = torch.searchsorted(own.x, loc.to(own.x).contiguous())
        local = (centre[..., None] + offsets[series, None]).flatten(1)
        parts.append(summarize(own, torch.cat([edges[series], local], -1)))
    return Points(*(torch.cat(t) for t in zip(*parts, strict=True)))  # type: ignore[arg-type]


def snap(objective: Objective, problems: Problems, data: Points) -> Problems:
    """Put each pinned location exactly on the nearest observation."""
    theta, groups = problems.theta.clone(), objective.space.groups(problems.model, LOC)
    pinned = _pinned_locations(objective, problems).gather(1, groups)
    for run, _ in objective.tiles(data, problems.series):
        x, loc = data.x[problems.series[run]], theta[run, LOC].contiguous()
        place = torch.searchsorted(x, loc).clamp(1, x.shape[1] - 1)
        below, above = x.gather(1, place - 1), x.gather(1, place)
        nearest = torch.where(loc - below <= above - loc, below, above)
        theta[run, LOC] = torch.where(pinned[run], nearest, loc)
    return problems.at(theta)


def _ridge(outer: Tensor, moving: Tensor, coordinate: int) -> Tensor:
    """How the ``moving`` values (P, D) follow a unit change in one other, as curvature predicts."""
    information = outer.diagonal(0, 1, 2)
    moving = moving & (information > 0)
    mask = moving[:, None] & moving[..., None]
    safe = outer * mask + torch.diag_embed(LIGHT_DAMPING * information + ~moving)
    ridge, _ = solve(safe, safe, -outer[:, coordinate] * moving)
    ridge[:, coordinate] = 1
    return ridge


def relocate(
    objective: Objective,
    ascent: Ascent,
    points: Points,
    offsets: range,
    rows: Tensor | None = None,
    *,
    loose: bool = False,
) -> Ascent:
    """Move each pinned location to the best of the points ``offsets`` away from it.

    The other parameters follow along the ridge of the likelihood. If ``loose``, so do the other
    pinned locations, which could otherwise hold each other in place.
    """
    problems, space = ascent.problems, objective.space
    rows = problems.series if rows is None else rows
    theta, held = problems.theta.clone(), pins(objective, problems)
    shifts = torch.arange(offsets.start, offsets.stop, offsets.step, device=space.device)
    for component in range(space.k):
        coordinate = LOC * space.k + component
        index = held[:, coordinate].nonzero()[:, 0]
        if len(index) == 0:
            continue
        start, model = theta[index], problems.model[index]
        reads, outer = space.reads[model], ascent.derivatives.outer[index].to(theta.dtype)
        following = space.free[model] if loose else space.free[model] & ~held[index]
        following[:, coordinate] = False
        ridge = _ridge(outer, following, coordinate)
        ridge = (reads * ridge[:, None]).sum(-1).view_as(start)

        x, loc = points.x[rows[index]], start[:, LOC, component, None]
        places = (torch.searchsorted(x, loc.contiguous()) + shifts).clamp(0, x.shape[1] - 1)
        targets = x.gather(1, places)
        step = (targets - loc)[..., None, None] * ridge[:, None]
        trials = space.move(start[:, None].expand_as(step), step, model)
        tied = reads[..., coordinate].reshape(-1, 1, *space.shape)[:, :, LOC]
        trials[:, :, LOC] = torch.where(tied, targets[..., None], trials[:, :, LOC])
        best = objective.values(trials, problems.series[index], points, rows[index]).argmax(-1)
        theta[index] = trials[torch.arange(len(index), device=best.device), best]
    return ascent._replace(problems=problems.at(theta))
