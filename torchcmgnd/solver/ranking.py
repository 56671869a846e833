"""Choosing among the candidates for each series and model."""

import torch
from torch import Tensor

from ..model.index_map import LOC, SCALE, WEIGHT
from .objective import Assessment

_COMPARED = 12  # how many better candidates each one is compared with
_SOLID = 50.0  # a core of this many observations won't collapse on finer points


def _ranked(group: Tensor, assessment: Assessment) -> Tensor:
    """Order by group, then sound before collapsed, then by falling value."""
    order = assessment.value.argsort(descending=True, stable=True)
    unsound = assessment.collapsed.long() + 2 * ~assessment.value.isfinite()
    return order[(4 * group + unsound)[order].argsort(stable=True)]


def winners(group: Tensor, assessment: Assessment) -> Tensor:
    """Index of each group's best candidate, in the order of the groups."""
    order = _ranked(group, assessment)
    ordered = group[order]
    return order[ordered.diff(prepend=ordered[:1] - 1) > 0]


def finalists(
    group: Tensor, theta: Tensor, assessment: Assessment, count: int, margin: Tensor
) -> Tensor:
    """Index of up to ``count`` distinct candidates a group, within ``margin`` of its best."""
    order = _ranked(group, assessment)
    group, theta, value = group[order], theta[order], assessment.value[order]
    leader = torch.searchsorted(group, group)
    position = torch.arange(len(order), device=order.device)

    unit = theta[:, SCALE].exp().amax(-1, keepdim=True)
    loc, weights = theta[:, LOC].sort().values, theta[:, WEIGHT].exp().sort().values
    above = position[:, None] - torch.arange(1, _COMPARED + 1, device=order.device)
    rival = above.clamp_min(0)
    same = (above >= leader[:, None]) & ((value[rival] - value[:, None]).abs() < 0.3)
    same &= (loc[rival] - loc[:, None]).abs().amax(-1) < 0.04 * unit
    same &= (weights[rival] - weights[:, None]).abs().amax(-1) < 0.1

    collapsed = assessment.collapsed[order]
    close = (value >= value[leader] - margin[order]) & (collapsed == collapsed[leader])
    eligible = (close & ~same.any(-1)) | (position == leader)
    seen = eligible.cumsum(0)
    # A thin core may yet collapse on finer points, so the best solid candidate always goes on.
    core = assessment.core[order]
    thickest = torch.zeros_like(core).scatter_reduce_(0, leader, core, "amax")[leader]
    solid = ((core >= (thickest / 2).clamp_max(_SOLID)) & ~collapsed).long()
    before = solid.cumsum(0) - solid
    reserve = (solid > 0) & (before == before[leader])
    return order[(eligible & (seen - seen[leader] < count)) | reserve]
