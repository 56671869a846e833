"""Choosing among the candidates for each pair of series and model."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Ranked(Protocol):
    """What decides between candidates, whatever their model."""

    @property
    def value(self) -> Tensor: ...

    @property
    def collapsed(self) -> Tensor: ...


def ranking(pair: Tensor, assessment: Ranked, demoted: Tensor | None = None) -> Tensor:
    """Order by pair, then sound, demoted, collapsed and failed ones, then by falling value."""
    order, key = assessment.value.argsort(descending=True, stable=True), pair
    for flaw in (~assessment.value.isfinite(), assessment.collapsed, demoted):
        key = key if flaw is None else 2 * key + flaw
    return order[key[order].argsort(stable=True)]


def winners(pair: Tensor, assessment: Ranked, demoted: Tensor | None = None) -> Tensor:
    """Index of each pair's best candidate, in the order of the pairs."""
    order = ranking(pair, assessment, demoted)
    ordered = pair[order]
    return order[ordered.diff(prepend=ordered[:1] - 1) > 0]


class Behind(NamedTuple):
    """The pairs of series and model that ended below a special case of the model."""

    series: Tensor  # (B,)
    model: Tensor  # (B,)
    special_case: Tensor  # (B,) the index of the best such case's own pair
    order: Tensor  # (B, K) in which its components meet the model's ties


def behind_a_special_case(
    assessment: Ranked, orders: Tensor, margin: float, earlier: Ranked | None = None
) -> Behind:
    """Compare one candidate a pair. ``orders`` (models, models, K) is the models' `nesting`.

    Special cases that haven't changed since an ``earlier`` comparison are left out: a restart from
    one would end where it did then.
    """
    n_models = len(orders)
    value = assessment.value.masked_fill(assessment.collapsed, -torch.inf).view(-1, n_models)
    eligible = orders[..., 0] >= 0
    if earlier is not None:
        eligible = eligible & (assessment.value != earlier.value).view(-1, 1, n_models)
    best, inner = torch.where(eligible, value[:, None], -torch.inf).max(-1)
    series, model = (best > value + margin).nonzero().unbind(1)
    inner = inner[series, model]
    return Behind(series, model, series * n_models + inner, orders[model, inner])
