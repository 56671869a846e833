"""Locations near a cusp, where the likelihood has a small peak at every observation.

Derivatives can't cross those peaks, so such a location is moved by trying nearby points.
"""

import torch
from torch import Tensor

from ..model.index_map import LOC, NU
from .newton import Ascent, solve
from .objective import Objective, Problems
from .points import Points, bin_edges, summarize

_EXACT = 24  # observations kept as they are on either side of a location
_GRADED = 8  # runs of growing length beyond those


def pins(objective: Objective, problems: Problems) -> Tensor:
    """Mark, as (P, 4K), the free locations at a cusp, which Newton steps must leave alone."""
    k, cusp = objective.k, objective.family.cusp
    free = objective.free[problems.model]
    if cusp is None:
        return torch.zeros_like(free)
    sharp = (problems.theta[:, NU].exp() <= cusp + 0.05).long()
    locations = objective.source[problems.model][:, k : 2 * k]
    return free & (torch.zeros_like(free, dtype=torch.long).scatter_add_(1, locations, sharp) > 0)


def close_up(objective: Objective, problems: Problems, data: Points, bins: int) -> Points:
    """Summarise each problem's series, keeping the observations near its locations exact."""
    device, edges = objective.device, bin_edges(data, bins)
    size = (data.w > 0).sum(-1)
    power = torch.arange(1, _GRADED + 1, device=device, dtype=data.x.dtype) / _GRADED
    reach = (4 * size / bins / _EXACT).clamp_min(2).to(power.dtype)
    graded = (_EXACT * reach[:, None] ** power + 0.01).long()
    near = torch.arange(2 - _EXACT, _EXACT + 1, 2, device=device).expand(len(size), -1)
    offsets = torch.cat([-graded, near, graded], -1)
    parts = []
    for run, _ in objective.tiles(data, problems.series):
        series, own = problems.series[run], data.take(problems.series[run])
        centre = torch.searchsorted(own.x, problems.theta[run, LOC].contiguous())
        local = (centre[..., None] + offsets[series, None]).flatten(1)
        parts.append(summarize(own, torch.cat([edges[series], local], -1)))
    return Points(*(torch.cat(t) for t in zip(*parts, strict=True)))  # type: ignore[arg-type]


def snap(objective: Objective, problems: Problems, data: Points) -> Problems:
    """Put each pinned location exactly on the nearest observation."""
    theta, k = problems.theta.clone(), objective.k
    groups = objective.source[problems.model][:, k : 2 * k] - k
    pinned = pins(objective, problems)[:, k : 2 * k].gather(1, groups)
    for run, _ in objective.tiles(data, problems.series):
        x, loc = data.x[problems.series[run]], theta[run, LOC].contiguous()
        place = torch.searchsorted(x, loc).clamp(1, x.shape[1] - 1)
        below, above = x.gather(1, place - 1), x.gather(1, place)
        nearest = torch.where(loc - below <= above - loc, below, above)
        theta[run, LOC] = torch.where(pinned[run], nearest, loc)
    return problems.at(theta)


def relocate(
    objective: Objective, ascent: Ascent, points: Points, rows: Tensor, offsets: range
) -> Ascent:
    """Move each pinned location to the best of the points ``offsets`` away from it.

    The other parameters follow along the ridge of the likelihood, as its curvature predicts.
    """
    problems, k = ascent.problems, objective.k
    theta, curvature = problems.theta.clone(), ascent.curvature
    held, shifts = pins(objective, problems), objective.tensor(offsets)
    for component in range(k):
        index = held[:, k + component].nonzero()[:, 0]
        if len(index) == 0:
            continue
        slot, start = LOC * k + component, theta[index]
        moving = objective.free[problems.model[index]] & ~held[index]
        moving[:, slot] = False
        outer = curvature.outer[index].to(theta.dtype)
        mask = moving[:, None] & moving[..., None]
        safe = outer * mask + torch.diag_embed(1e-3 * outer.diagonal(0, 1, 2) + 1e-8 + ~moving)
        ridge = -solve(safe, safe, outer[:, slot] * moving)[0]
        ridge[:, slot] = 1
        ridge = (objective.ties[problems.model[index]] * ridge[:, None]).sum(-1).view_as(start)

        x, loc = points.x[rows[index]], start[:, LOC, component, None]
        places = (torch.searchsorted(x, loc.contiguous()) + shifts).clamp(0, x.shape[1] - 1)
        targets = x.gather(1, places)
        step = (targets - loc)[..., None, None] * ridge[:, None]
        trials = objective.move(start[:, None].expand_as(step), step)
        tied = objective.ties[problems.model[index]][:, None, k : 2 * k, slot]
        trials[:, :, LOC] = torch.where(tied, targets[..., None], trials[:, :, LOC])
        best = objective.values(trials, points, rows[index]).argmax(-1)
        theta[index] = trials[torch.arange(len(index), device=best.device), best]
    return ascent._replace(problems=problems.at(theta))
