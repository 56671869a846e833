"""Sums by group, always taken in one order.

On a CPU ``scatter_add_`` adds in order. On a GPU it adds in whatever order its threads arrive, and
the search can turn that rounding into a different optimum.
"""

from collections.abc import Sequence
from functools import cached_property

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


class Runs:
    """Rows of ``length`` terms, cut into runs that begin at the ascending indices ``first``."""

    def __init__(self, first: Tensor, length: int) -> None:
        self.first, self.length, self.on_cpu = first, length, first.device.type == "cpu"

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.diff(self.first.numpy(), append=self.length).ravel()

    @cached_property
    def _labels(self) -> Tensor:
        places = torch.arange(self.length, device=self.first.device).repeat(len(self.first), 1)
        return torch.searchsorted(self.first.contiguous(), places, right=True) - 1

    def spread(self, values: Tensor) -> Tensor:
        """Give each term its run's value."""
        if self.on_cpu:  # NumPy is three times as fast as a gather, or as a scatter for the sums
            return torch.from_numpy(values.numpy().ravel().repeat(self._sizes)).view(
                -1, self.length
            )
        return values.gather(1, self._labels)

    def sums(self, quantities: Sequence[Tensor]) -> Sequence[Tensor]:
        """Sum each quantity over each run."""
        if not self.on_cpu:
            return self._by_doubling(torch.stack(list(quantities)))
        filled = np.flatnonzero(self._sizes)
        starts = (self._sizes.cumsum() - self._sizes)[filled]
        totals = quantities[0].new_zeros(len(quantities), *self.first.shape)
        for total, terms in zip(totals.flatten(1).numpy(), quantities, strict=True):
            total[filled] = np.add.reduceat(terms.numpy().ravel(), starts)
        return totals.unbind()

    def _by_doubling(self, terms: Tensor) -> Sequence[Tensor]:
        """Each pass doubles the stretch that a term has absorbed from before it in its run."""
        run, reach = self._labels, 1
        while reach < self.length:
            earlier = torch.where(run[:, reach:] == run[:, :-reach], terms[..., :-reach], 0.0)
            terms, reach = terms + pad(earlier, (reach, 0)), 2 * reach
        last = pad(self.first[:, 1:], (0, 1), value=self.length) - 1
        totals = terms.gather(-1, last.clamp_min(0).expand(len(terms), -1, -1))
        return torch.where(last >= self.first, totals, 0.0).unbind()
