"""A whole distribution from a log-density alone, by quadrature."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .location_scale import LocationScale

_NODES = 257
_BLOCK = 4096  # integrals taken at a time, to bound memory
_GRID = 8193


class FromDensity(LocationScale):
    """Location-scale distribution whose tails, moments and draws are computed numerically.

    Parameters
    ----------
    log_density : callable
        ``log_density(z, nu)`` of the standard member: positive on the whole line, smooth except
        perhaps at zero, with most of its mass within a few units of zero.
    loc, scale, nu : float or Tensor
        Parameters, broadcast together to ``batch_shape``.
    """

    def __init__(
        self,
        log_density: Callable[[Tensor, Tensor], Tensor],
        loc: Any,
        scale: Any,
        nu: Any,
        validate_args: bool | None = None,
    ) -> None:
        self.log_density = log_density
        super().__init__(loc, scale, nu, validate_args)

    def _log_density(self, z: Tensor) -> Tensor:
        return self.log_density(z, self.nu)

    def _outward(self, z: Tensor, direction: Tensor | float, power: int = 0) -> Tensor:
        """Integrate ``t ** power * f(t)`` from ``z`` to ``direction * inf`` (exp-sinh rule)."""
        reach = 4.0 if z.dtype == torch.float64 else 3.0
        t = torch.linspace(-reach, reach, _NODES, dtype=z.dtype, device=z.device)
        nodes = torch.exp(torch.pi / 2 * t.sinh())
        weights = nodes * t.cosh() * torch.pi * reach / (_NODES - 1)

        def integrate(start: Tensor, sign: Tensor, nu: Tensor) -> Tensor:
            at = start + sign * nodes * (1 + start.detach().abs())
            # Far nodes can overflow inside the density, and would poison its gradient.
            live = self.log_density(at.detach(), nu.detach()).exp() > 0
            at = torch.where(live, at, start)
            terms = torch.where(live, self.log_density(at, nu).exp() * weights * at**power, 0.0)
            total = terms.sum(-1)
            diverges = terms[:, -1].abs() > 1e-4 * terms.abs().sum(-1)
            total = torch.where(diverges, total.detach() * torch.inf, total)
            return total * (1 + start.detach().abs()[:, 0]) + 0 * nu[:, 0]

        columns = torch.broadcast_tensors(z, torch.zeros_like(z) + direction, self.nu)
        blocks = zip(*(c.reshape(-1, 1).split(_BLOCK) for c in columns), strict=True)
        return torch.cat([integrate(*block) for block in blocks]).reshape(columns[0].shape)

    def _raw_moment(self, order: int) -> Tensor:
        zero = torch.zeros_like(self.nu)
        return self._outward(zero, -1.0, order) + self._outward(zero, 1.0, order)

    def total_mass(self) -> Tensor:
        """Return the integral of the density, which should be one."""
        return self._raw_moment(0)

    def _nearer_tail(self, z: Tensor, power: int = 0) -> Tensor:
        z = z.clamp(-1e15, 1e15)
        return self._outward(z, torch.where(z < 0, -1.0, 1.0).to(z.dtype), power) + 0 * z

    def _cdf(self, z: Tensor) -> Tensor:
        tail = self._nearer_tail(z)
        return torch.where(z < 0, tail, 1 - tail)

    def _survival(self, z: Tensor) -> Tensor:
        tail = self._nearer_tail(z)
        return torch.where(z < 0, 1 - tail, tail)

    def _partial_mean(self, z: Tensor) -> Tensor:
        tail = self._nearer_tail(z, 1)
        return torch.where(z < 0, tail, self._raw_moment(1) - tail)

    def _moment(self, order: int) -> Tensor:
        mean, highest = self._raw_moment(1), self._raw_moment(order)
        if order == 1:
            return mean
        second = self._raw_moment(2)
        if order == 2:
            return second - mean**2
        if order == 3:
            return highest - 3 * mean * second + 2 * mean**3
        central = highest - 4 * mean * self._raw_moment(3) + 6 * mean**2 * second - 3 * mean**4
        return torch.where(highest.isinf(), highest, central)

    def _quantile(self, p: Tensor) -> Tensor:
        p, radius = torch.broadcast_tensors(p, self.scale)
        for _ in range(25):
            short = (self.cdf(self.loc - radius) > p) | (self.survival(self.loc + radius) > 1 - p)
            if not short.any():
                break
            radius = torch.where(short, 4 * radius, radius)
        return self._root(p, self.loc - radius, self.loc + radius)

    def _draw(self, shape: torch.Size, generator: torch.Generator | None) -> Tensor:
        """Invert a table of the cdf for each distinct shape; it is good to about 1e-5."""
        nu = self.nu.expand(shape).reshape(-1)
        shapes, row = nu.nan_to_num(1.0).unique(return_inverse=True)
        u = self._uniform(nu.shape, generator)
        t = torch.linspace(-20.0, 20.0, _GRID, dtype=nu.dtype, device=nu.device)
        draws = torch.empty_like(u)
        for first in range(0, len(shapes), 256):
            grid = torch.broadcast_tensors(t.sinh(), shapes[first : first + 256, None])
            density = self.log_density(*grid).exp()
            table = torch.cumulative_trapezoid(density.nan_to_num(0.0) * t.cosh())
            table = torch.nn.functional.pad(table / table[..., -1:], (1, 0))
            mine = ((row >= first) & (row < first + 256)).nonzero()[:, 0]
            rows, target = row[mine] - first, u[mine]
            cell = torch.zeros_like(rows)
            for bit in reversed(range((_GRID - 1).bit_length() - 1)):
                cell = cell + 2**bit * (table[rows, cell + 2**bit] < target)
            low, high = table[rows, cell], table[rows, cell + 1]
            draws[mine] = torch.lerp(t[cell], t[cell + 1], (target - low) / (high - low)).sinh()
        return draws.reshape(shape)
