"""Which distinct candidates of each series and model go on to the next stage."""

import torch
from torch import Tensor

from ...model.parameters import LOC, SCALE, WEIGHT
from ...optimize.ranking import ranking
from . import tuning
from .objective import Assessment


def _repeats_a_better_one(theta: Tensor, value: Tensor, leader: Tensor) -> Tensor:
    """Mark the ranked candidates that are the same optimum as one just above them."""
    position = torch.arange(len(value), device=value.device)
    above = position[:, None] - torch.arange(1, tuning.RIVALS_COMPARED + 1, device=value.device)
    rival = above.clamp_min(0)
    unit = theta[:, SCALE].exp().amax(-1, keepdim=True)
    loc, weights = theta[:, LOC].sort().values, theta[:, WEIGHT].exp().sort().values
    same = (above >= leader[:, None]) & ((value[rival] - value[:, None]).abs() < tuning.SAME_VALUE)
    same &= (loc[rival] - loc[:, None]).abs().amax(-1) < tuning.SAME_LOCATION * unit
    same &= (weights[rival] - weights[:, None]).abs().amax(-1) < tuning.SAME_WEIGHT
    return same.any(-1)


def _best_solid(ranked: Assessment, leader: Tensor, enough: float) -> Tensor:
    """Mark each pair's best candidate whose core is thick ``enough``, or nearly the thickest."""
    core = ranked.core
    thickest = torch.zeros_like(core).scatter_reduce_(0, leader, core, "amax")[leader]
    solid = ((core >= (thickest / 2).clamp_max(enough)) & ~ranked.collapsed).long()
    before = solid.cumsum(0) - solid
    return (solid > 0) & (before == before[leader])


def finalists(
    pair: Tensor, theta: Tensor, assessment: Assessment, count: int, margin: Tensor
) -> Tensor:
    """Index of up to ``count`` distinct candidates a pair within ``margin``, and of solid ones."""
    order = ranking(pair, assessment)
    pair, ranked = pair[order], assessment.take(order)
    leader = torch.searchsorted(pair, pair)
    close = ranked.value >= ranked.value[leader] - margin[order]
    close &= ranked.collapsed == ranked.collapsed[leader]
    eligible = close & ~_repeats_a_better_one(theta[order], ranked.value, leader)
    eligible |= torch.arange(len(order), device=order.device) == leader
    seen = eligible.cumsum(0)
    kept = eligible & (seen - seen[leader] < count)
    for enough in (tuning.CORE_OF_A_CLUSTER, tuning.SOLID_CORE):  # a thinner one may yet collapse
        kept |= _best_solid(ranked, leader, enough)
    return order[kept]
