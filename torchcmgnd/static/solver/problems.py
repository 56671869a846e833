"""Independent problems on one axis, and the trail that they leave."""

from typing import NamedTuple

import torch
from torch import Tensor

NO_NODE = -1


class Problems(NamedTuple):
    """Series x models x starts."""

    theta: Tensor  # (P, R, K)
    series: Tensor  # (P,)
    model: Tensor  # (P,)
    n_iter: Tensor  # (P,) steps taken so far
    node: Tensor  # (P,) the latest entry in the `Trail`, if one is kept

    @classmethod
    def new(cls, theta: Tensor, series: Tensor, model: Tensor) -> "Problems":
        return cls(theta, series, model, torch.zeros_like(series), torch.full_like(series, NO_NODE))

    @property
    def size(self) -> int:
        return len(self.series)

    def take(self, index: Tensor) -> "Problems":
        return Problems(*(t.index_select(0, index) for t in self))

    def at(self, theta: Tensor) -> "Problems":
        return self._replace(theta=theta)

    def join(self, *others: "Problems") -> "Problems":
        return Problems(*(torch.cat(parts) for parts in zip(self, *others, strict=True)))


class Trail:
    """Every point that any problem has passed, each linked to the one before it.

    Problems are copied, dropped and handed between models, so only at the end is it known which
    points led to a winner.
    """

    def __init__(self) -> None:
        self._thetas: list[Tensor] = []
        self._parents: list[Tensor] = []
        self._length = 0

    def extend(self, parents: Tensor, theta: Tensor) -> Tensor:
        """Add points (P, R, K) after the nodes ``parents``, and return their own nodes."""
        self._thetas.append(theta.detach().clone())
        self._parents.append(parents.clone())
        self._length += len(theta)
        return torch.arange(self._length - len(theta), self._length, device=theta.device)

    def leading_to(self, ends: Problems) -> tuple[Problems, list[int]]:
        """Return the points on the way to each end in turn, and how many each has."""
        thetas = torch.cat([theta.to(ends.theta) for theta in self._thetas])
        parents, nodes, lengths = torch.cat(self._parents).tolist(), [], []
        for node in ends.node.tolist():
            way = []
            while node != NO_NODE:
                way.append(node)
                node = parents[node]
            nodes += reversed(way)
            lengths.append(len(way))
        counts = ends.series.new_tensor(lengths)
        steps = ends.take(torch.repeat_interleave(counts))
        theta = thetas[ends.series.new_tensor(nodes)]
        # The last recorded point is one tiny, unchecked step short of the end.
        return steps.at(theta.index_copy(0, counts.cumsum(0) - 1, ends.theta)), lengths
