"""Quantiles of fixed components under weights that differ from path to path."""

import torch
from torch import Tensor

from .mixture import Mixture
from .quantile_table import QuantileTable


class ReweightedTable(QuantileTable):
    """The nodes of S mixtures' `QuantileTable`, with each component's two tails at them."""

    def __init__(self, law: Mixture) -> None:
        super().__init__(law)
        nodes = torch.arange(self._logits.shape[1], dtype=law.loc.dtype, device=law.loc.device)
        tails = law.components._both_tails(self._at(nodes).T[..., None])
        self._below, self._above = (tail.movedim(0, -1).contiguous() for tail in tails)

    def reweighted(self, weights: Tensor, u: Tensor) -> Tensor:
        """Return the quantiles at probabilities (S, N), each under its own weights (S, K, N)."""

        def odds_at(node: Tensor) -> Tensor:
            index = node[:, None].expand_as(weights)
            below, above = (
                (t.gather(2, index) * weights).sum(1) for t in (self._below, self._above)
            )
            return below / above

        u, last = u.clamp(self._least, 1 - self._least), self._logits.shape[1] - 1
        odds, node = u / (1 - u), torch.zeros_like(u, dtype=torch.int64)
        for bit in reversed(range((last - 1).bit_length())):
            further = (node + 2**bit).clamp_max(last - 1)
            node = torch.where(odds_at(further) < odds, further, node)
        low, high = odds_at(node).log(), odds_at(node + 1).log()
        return self._at(node + ((odds.log() - low) / (high - low)).nan_to_num(0.5).clamp(0, 1))
