"""Sums by group, always taken in one order.

On a CPU ``scatter_add_`` adds in order. On a GPU it adds in whatever order its threads arrive, and
the search can turn that rounding into a different optimum.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad


def by_label(terms: Tensor, labels: Tensor, count: int) -> Tensor:
    """Sum (..., N) terms that have one of a few labels each, as (..., count)."""
    if terms.device.type == "cpu":
        return terms.new_zeros(*terms.shape[:-1], count).scatter_add_(-1, labels, terms)
    member = labels[..., None, :] == torch.arange(count, device=labels.device)[:, None]
    return torch.where(member, terms[..., None, :], 0.0).sum(-1)


def of_label(values: Tensor, labels: Tensor) -> Tensor:
    """Give each of (P, N) labels its value in (P, count). The gradient is a sum `by_label`."""
    if values.device.type == "cpu":
        return values.gather(1, labels)
    member = labels[..., None] == torch.arange(values.shape[1], device=labels.device)
    return torch.where(member, values[:, None], 0.0).sum(-1)


def _between(quantities: Sequence[Tensor], first: Tensor) -> list[Tensor]:
    """Sum from each of a row's ``first`` indices to the next, three times as fast as a scatter."""
    rows, length = quantities[0].shape
    starts = (first.numpy() + length * np.arange(rows)[:, None]).ravel()
    filled = np.flatnonzero(np.diff(starts, append=rows * length))
    starts, totals = starts[filled], quantities[0].new_zeros(len(quantities), *first.shape)
    for total, terms in zip(totals.flatten(1).numpy(), quantities, strict=True):
        total[filled] = np.add.reduceat(terms.numpy().ravel(), starts)
    return list(totals)


def by_run(quantities: Sequence[Tensor], run: Tensor, count: int) -> Sequence[Tensor]:
    """Sum each (P, N) quantity over labels ``run`` (P, N) that ascend, as (P, count)."""
    labels = torch.arange(count, device=run.device).repeat(len(run), 1)
    if run.device.type == "cpu":
        return _between(quantities, torch.searchsorted(run.contiguous(), labels))
    # Each pass doubles the stretch that a term has absorbed from before it in its run.
    terms, reach = torch.stack(list(quantities)), 1
    while reach < run.shape[-1]:
        earlier = torch.where(run[:, reach:] == run[:, :-reach], terms[..., :-reach], 0.0)
        terms, reach = terms + pad(earlier, (reach, 0)), 2 * reach
    last = (torch.searchsorted(run.contiguous(), labels, right=True) - 1).clamp_min(0)
    totals = terms.gather(-1, last.expand(*terms.shape[:-1], count))
    return torch.where(run.gather(1, last) == labels, totals, 0.0).unbind()
