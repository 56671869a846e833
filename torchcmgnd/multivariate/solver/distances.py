"""Two ways to the squared distances of a tile, and to the moments of its whitened deviations.

`Deviations` whitens every row for every component. But a squared distance is linear in the products
of a row's entries, and so are the moments: `Products` gets each from one product of matrices. That
is several times as quick for many components, but it loses digits in a thin one.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions.matrices import is_diagonal, outer, squared, times, transposed

_FEWEST_ROWS = 1024  # below this, the calls cost more than either way's arithmetic
_PRODUCTS_PER_DEVIATION, _MOST_PRODUCTS = 4, 2**25  # in a row, and in a data set
_ROUNDING = 1e-9  # that a squared distance may suffer, in squared radii


class Frames(NamedTuple):
    """Each component's map of a row ``x`` to its deviation ``y = whitening @ (x - loc)``."""

    whitening: Tensor  # (P, K, p, p)
    loc: Tensor  # (P, K, p, 1)


class Moments(NamedTuple):
    """Sums over the observations, with weights ``u``."""

    pull: Tensor  # (P, K) sum of u
    first: Tensor  # (P, K, p) sum of u y
    second: Tensor  # (P, K, p, p) sum of u y y'


# The squared distances (P, K, n), and the function from weights of that shape to the moments.
Measured = tuple[Tensor, Callable[[Tensor], Moments]]
# The data set of each problem, or one for all, and a run of its observations.
Place = tuple[Tensor | int, slice]


class Deviations:
    """Measures rows ``x`` of shape (series, p, N) directly."""

    def __init__(self, x: Tensor) -> None:
        self.x = x

    def measure(self, frames: Frames, place: Place) -> Measured:
        (whitening, loc), x = frames, self.x[place[0], :, place[1]]
        shift, diagonal = -times(whitening, loc), is_diagonal(whitening)
        if diagonal:
            y = torch.addcmul(shift, whitening, x[..., None, :, :])
        else:
            y = (whitening.flatten(1, 2) @ x).unflatten(1, whitening.shape[1:3]).add_(shift)

        def moments(u: Tensor) -> Moments:
            weighted = u[:, :, None] * y
            return Moments(u.sum(-1), weighted.sum(-1), outer(weighted, y, diagonal))

        return (y * y).sum(2), moments


class Products:
    """Measures them through the products that a scatter has entries for, the entries, and one."""

    def __init__(self, x: Tensor, k: int, diagonal: bool) -> None:
        self.x, self.diagonal, (_, p, n) = x, diagonal, x.shape
        self.count = p if diagonal else p * (p + 1) // 2
        few = self.count <= _PRODUCTS_PER_DEVIATION * k * p and self.count * n <= _MOST_PRODUCTS
        self.pays = few and k > 1 and n >= _FEWEST_ROWS and x.dtype == torch.float64

    def suits(self, frames: Frames, log_radius: Tensor) -> bool:
        """Tell whether this way is the quicker, and exact enough."""
        return self.pays and bool((_rounding(frames) < _ROUNDING * (2 * log_radius).exp()).all())

    @cached_property
    def _terms(self) -> Tensor:
        x, p = self.x, self.x.shape[1]
        products = [x * x] if self.diagonal else [x[:, i, None] * x[:, i:] for i in range(p)]
        return torch.cat([*products, x, torch.ones_like(x[:, :1])], 1)

    @cached_property
    def _places(self) -> Tensor:
        """The position of each entry of a flattened scatter among the products."""
        i = torch.arange(self.x.shape[1], device=self.x.device)
        if self.diagonal:
            return i
        row, column = torch.minimum(i[:, None], i), torch.maximum(i[:, None], i)
        return (row * (2 * len(i) - row - 1) // 2 + column).flatten()

    def measure(self, frames: Frames, place: Place) -> Measured:
        (whitening, loc), terms = frames, self._terms[place[0], :, place[1]]
        precision = squared(transposed(whitening))
        of_products = loc.new_zeros(*loc.shape[:2], self.count)
        of_products.index_add_(2, self._places, precision.flatten(2))
        linear = times(precision, loc)
        coefficients = torch.cat([of_products, -2 * linear[..., 0], (linear * loc).sum(2)], 2)

        def moments(u: Tensor) -> Moments:
            sums = (u @ terms.mT)[..., None].split([self.count, loc.shape[2], 1], 2)
            products, entries, pull = sums
            first = entries - pull * loc
            second = products.index_select(2, self._places).view(whitening.shape)
            second = second - outer(entries, loc, self.diagonal) - outer(loc, first, self.diagonal)
            second = times(times(whitening, second), transposed(whitening))
            return Moments(pull[..., 0, 0], times(whitening, first)[..., 0], second)

        return (coefficients @ terms).clamp_min_(_rounding(frames)[..., None]), moments


def _rounding(frames: Frames) -> Tensor:
    """Estimate the error (P, K) of `Products` in a squared distance, for rows of unit spread."""
    whitening, loc = frames
    size = whitening.square().sum((2, 3)) * (1 + loc.square().mean((2, 3)))
    return torch.finfo(size.dtype).eps * size
