"""Starting points for standardised series: separated clusters, and components that overlap.

Random numbers are drawn once and shared by all series, so a fit doesn't depend on its neighbours.
"""

import itertools
import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..model.family import Family, domain
from ..model.index_map import IndexMap
from .points import Points, positions, widest_gaps

_LIGHT, _TYPICAL, _HEAVY = 0.0, 1.0, 2.0


@lru_cache(maxsize=64)
def _half_widths(family: Family) -> np.ndarray:
    """Half the interquartile range of the family's standard member at its three start shapes."""
    nu = torch.tensor(domain(family).starts, dtype=torch.float32, device="cpu")
    component = family.component(torch.zeros_like(nu), torch.ones_like(nu), nu)
    return ((component.icdf(0.75) - component.icdf(0.25)) / 2).numpy().astype(float)


def default_count(model: IndexMap) -> int:
    """Give more starts to models with more freedom, which have more optima."""
    k = model.n_components
    loc, scale, nu = (len(set(groups)) > 1 for groups in model.groups)
    if k == 1:
        return 2
    return (8 + 10 * (scale and nu) if loc else 2 + 2 * (scale and nu)) + 4 * (k - 2)


class Starts:
    """Makes starts of shape (series, 4, K) from a summary of each series."""

    def __init__(self, family: Family, k: int, points: Points, seed: int) -> None:
        self.family, self.k, self.points, self.seed = family, k, points, seed
        self.ramp = np.linspace(0, 1, k) if k > 1 else np.zeros(1)

    def _tensor(self, values: object) -> Tensor:
        return self.points.x.new_tensor(np.asarray(values, dtype=float))

    def _theta(self, weights: Tensor, loc: Tensor, spread: Tensor, tails: np.ndarray) -> Tensor:
        """``spread`` is half an interquartile range; ``tails`` runs from light to heavy."""
        nu = np.interp(tails, range(3), np.log(domain(self.family).starts))
        unit = np.interp(tails, range(3), np.log(_half_widths(self.family)))
        rows = (
            weights.log().log_softmax(-1),
            loc,
            spread.log() - self._tensor(unit),
            self._tensor(nu),
        )
        return torch.stack([t.expand(len(self.points.x), self.k) for t in rows], 1)

    def _from_labels(self, labels: Tensor, tails: np.ndarray) -> Tensor:
        x, w = self.points[:2]
        member = w[:, None] * (labels[:, None] == torch.arange(self.k, device=x.device)[:, None])
        mass = member.sum(-1).clamp_min(1e-6)
        loc = (member * x[:, None]).sum(-1) / mass
        spread = 0.8 * (member * (x[:, None] - loc[..., None]).abs()).sum(-1) / mass
        weights = (mass / mass.sum(-1, keepdim=True)).clamp_min(1e-3)
        return self._theta(weights, loc, torch.where(spread > 1e-6, spread, 0.3), tails)

    def _from_cuts(self, cuts: Tensor) -> Tensor:
        index = torch.arange(self.points.x.shape[1], device=cuts.device)
        return self._from_labels((index[:, None] >= cuts[:, None]).sum(-1), 0.5 + 0.3 * self.ramp)

    def k_means(self, levels: np.ndarray, tails: np.ndarray) -> Tensor:
        """Run Lloyd's algorithm from centres at the given quantile levels."""
        x, w = self.points[:2]
        centres = x.gather(1, positions(w, self._tensor(levels)).clamp_max(x.shape[1] - 1))
        for _ in range(10):
            labels = (x[..., None] > (centres[:, None, 1:] + centres[:, None, :-1]) / 2).sum(-1)
            mass, total = (torch.zeros_like(centres).scatter_add_(1, labels, t) for t in (w, w * x))
            centres = torch.where(mass > 0, total / mass, centres)
        return self._from_labels(labels, tails)

    def segments(self) -> Tensor:
        """Cut into the K runs, each of its own width, that are likeliest as normal clusters."""
        x, w = self.points[:2]
        offset, inside = x[:, None] - x[..., None], w[:, None].expand(-1, x.shape[1], -1).triu()
        mass = inside.cumsum(-1)
        mean, square = ((inside * t).cumsum(-1) / mass for t in (offset, offset * offset))
        gain = mass * (mass.log() - (square - mean * mean).clamp_min(1e-14).log() / 2)
        gain = torch.where((inside > 0).cumsum(-1) >= 4, gain, -1e30)  # [first, last] of a run
        best, choices = gain[:, 0], []
        for _ in range(self.k - 1):
            best, previous_last = (best[:, :-1, None] + gain[:, 1:]).max(1)
            choices.append(previous_last)
        cuts = [torch.full_like(x[:, :1], x.shape[1], dtype=torch.long)]
        for previous_last in reversed(choices):
            cuts.append(previous_last.gather(1, cuts[-1] - 1) + 1)
        return self._from_cuts(torch.cat(cuts, -1)[:, 1:])

    def concentric(self, last_weight: float, widening: float, tails: tuple[float, float]) -> Tensor:
        """Share a centre, with weights, widths and tails that change from first to last."""
        weights = (last_weight / (1 - last_weight)) ** self.ramp
        weights /= weights.sum()
        spread = 0.6 * widening ** (self.ramp - weights @ self.ramp)
        loc = 0.02 * (weights @ self.ramp - self.ramp)
        shapes = np.interp(self.ramp, (0, 1), tails)
        return self._theta(self._tensor(weights), self._tensor(loc), self._tensor(spread), shapes)

    def off_centre(self, level: float) -> Tensor:
        """Set a small heavy-tailed component at a quantile, beside a bulk of the others."""
        x, w = self.points[:2]
        share = 0.45 * min(level, 1 - level) + 0.03
        bulk = self.k - 1
        weights = [*[(1 - share) / bulk] * bulk, share]
        at = x.gather(1, positions(w, self._tensor([level])).clamp_max(x.shape[1] - 1))
        loc = at * self._tensor([*[-share] * bulk, 1.0])
        spread = [*0.55 * 2.0 ** (np.arange(bulk) - (bulk - 1) / 2), 0.8]
        tails = np.array([*[_TYPICAL] * bulk, _HEAVY])
        return self._theta(self._tensor(weights), loc, self._tensor(spread), tails)

    def overlapping(self) -> Iterator[Tensor]:
        """Yield starts for components that share a centre."""
        yield self.concentric(0.15, 2.2, (_TYPICAL, _HEAVY))
        yield self.concentric(0.6, 1.8, (_HEAVY, _LIGHT))
        yield self.concentric(0.02, 8.0, (_TYPICAL, _LIGHT))
        yield self.concentric(0.4, 1.8, (_LIGHT, _TYPICAL))
        rng = np.random.default_rng([self.seed, 0])
        while True:
            weight, widening = rng.uniform(0.03, 0.9), math.exp(rng.uniform(0.2, 2.5))
            yield self.concentric(weight, widening, (rng.uniform(0, 2), rng.uniform(0, 2)))

    def clustered(self) -> Iterator[Tensor]:
        """Yield k-means starts: from evenly spaced quantiles, then from random ones."""
        yield self.k_means((np.arange(self.k) + 0.5) / self.k, 0.5 + self.ramp)
        rng = np.random.default_rng([self.seed, 1])
        while True:
            yield self.k_means(np.sort(rng.uniform(0.01, 0.99, self.k)), rng.uniform(0, 2, self.k))

    def general(self) -> Iterator[Tensor]:
        """Yield starts of every kind, those most often useful first."""
        overlapping, clustered = self.overlapping(), self.clustered()
        yield self.segments()
        yield next(overlapping)
        if self.k == 1:
            yield from overlapping
        yield next(clustered)
        yield self._from_cuts(widest_gaps(self.points, self.k - 1))
        # Quantile levels in an order that fills the range evenly, however many are taken.
        first = (0.27, 0.73, 0.13, 0.87, 0.2, 0.8, 0.35, 0.65, 0.08, 0.92, 0.42, 0.58, 0.04, 0.96)
        rng = np.random.default_rng([self.seed, 2])
        for i in itertools.count():
            yield self.off_centre(first[i] if i < len(first) else rng.uniform(0.01, 0.99))
            if i % 4 == 3 and i > 3:
                yield next(overlapping)
                yield next(overlapping)
            if (self.k > 2 and i % 2) or (i > len(first) and i % 2):
                yield next(clustered)
