"""One coordinate of a spherical generalized normal vector, which is not generalized normal."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .location_scale import LocationScale
from .special import GAMMA_TAIL_ENDS, upper_gamma

_NODES = 256  # of the Gauss-Legendre rule; tails are then good to 1e-9 for shapes up to 50
_NEGLIGIBLE = 40.0  # an integrand is cut off where its logarithm has fallen by this much
_CENTRE = 1e-15  # nearer to the centre than this, in radii, nothing changes in float64


def gnd_log_radius(nu: Tensor, p: int) -> Tensor:
    """Logarithm of the radius at scale 1: the ``r`` for which ``(d / r) ** nu`` has mean 1.

    The radius is a typical distance ``d`` from the centre, whereas the scale can be 1e-25 of it.
    """
    return torch.log(p / nu) / nu


def gnd_log_moment(nu: Tensor, p: int, order: int) -> Tensor:
    """Logarithm of ``E[d ** order]`` at scale 1, under which ``d ** nu`` is ``Gamma(p / nu)``."""
    return torch.lgamma((p + order) / nu) - torch.lgamma(p / nu)


@cache
def _rule() -> np.ndarray:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return np.stack([(nodes + 1) / 2, weights / 2])


class GNDMargin(LocationScale):
    """Distribution of ``loc + scale * D * U``, by quadrature over ``U``.

    ``D`` is the length of a spherical generalized normal vector in ``p >= 2`` variables, in units
    of its radius, and ``U`` is one coordinate of a uniform direction. With ``|U| = 1 / cosh(t)``,
    the density of ``t > 0`` is proportional to ``tanh(t) ** (p - 2) / cosh(t)``.
    """

    def __init__(
        self, p: int, loc: Any, scale: Any, nu: Any, validate_args: bool | None = None
    ) -> None:
        self.p = p
        super().__init__(loc, scale, nu, validate_args)

    def _directions(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return, for the nodes on a new last axis, ``log |U|``, log-weights and ``log y``.

        ``y`` is the value of the gamma variate behind ``D`` at which ``D * |U| = |z|``.
        """
        p, nu = self.p, self.nu[..., None]
        log_z = z.abs().clamp_min(_CENTRE).log()[..., None]
        nearest = (torch.log(p / nu) + nu * log_z).clamp_max(math.log(GAMMA_TAIL_ENDS))
        with torch.no_grad():
            bulk = (p + 1) / nu
            last = torch.maximum(nearest.exp(), bulk) + _NEGLIGIBLE + 10 * bulk.sqrt()
            reach = torch.acosh(((last.log() - nearest) / nu).clamp_max(_NEGLIGIBLE).exp())
        nodes, weights = torch.as_tensor(_rule(), dtype=z.dtype, device=z.device)
        t = reach * nodes
        log_u = -t.cosh().log()
        constant = math.lgamma(p / 2) - math.lgamma((p - 1) / 2) + math.log(4 / math.pi) / 2
        log_weights = constant + (reach * weights).log() + (p - 2) * t.tanh().log() + log_u
        return log_u, log_weights, nearest - nu * log_u

    def _log_density(self, z: Tensor) -> Tensor:
        _, log_weights, log_y = self._directions(z)
        order = self.p / self.nu[..., None]
        terms = log_weights + order * log_y - log_y.exp() - order.lgamma()
        return terms.logsumexp(-1) + torch.log(self.nu / (2 * z.abs().clamp_min(_CENTRE)))

    def _cdf(self, z: Tensor) -> Tensor:
        _, log_weights, log_y = self._directions(z)
        tail = (log_weights.exp() * self._beyond(self.p, log_y)).sum(-1) / 2
        return torch.where(z < 0, tail, 1 - tail)

    def _partial_mean(self, z: Tensor) -> Tensor:
        log_u, log_weights, log_y = self._directions(z)
        share = (torch.exp(log_weights + log_u) * self._beyond(self.p + 1, log_y)).sum(-1)
        return -self._length_moment(1) * share / 2

    def _beyond(self, power: int, log_y: Tensor) -> Tensor:
        """``Q(power / nu, y)``, by its leading term where ``y`` would underflow."""
        order, least = power / self.nu[..., None], math.log(torch.finfo(log_y.dtype).eps)
        leading = -torch.expm1(order * log_y.clamp_max(least) - torch.lgamma(1 + order))
        return torch.where(log_y < least, leading, upper_gamma(order, log_y.clamp_min(least).exp()))

    def _length_moment(self, order: int) -> Tensor:
        log_radius = gnd_log_radius(self.nu, self.p)
        return torch.exp(gnd_log_moment(self.nu, self.p, order) - order * log_radius)

    def _moment(self, order: int) -> Tensor:
        if order % 2:
            return torch.zeros_like(self.nu)
        of_direction = 1 / self.p if order == 2 else 3 / (self.p * (self.p + 2))
        return of_direction * self._length_moment(order)

    def _quantile(self, p: Tensor) -> Tensor:
        reach = self.scale * (self._moment(4) / torch.minimum(p, 1 - p)) ** 0.25  # Markov's bound
        return self._root(p, self.loc - reach, self.loc + reach)

    def _draw(self, shape: torch.Size, generator: torch.Generator | None) -> Tensor:
        # A coordinate of a point in the unit ball is one of the sphere in two more dimensions.
        order = (1 + self.p / self.nu).expand(shape)
        gamma = torch._standard_gamma(order, generator)
        others = 2 * torch._standard_gamma(torch.full_like(order, (self.p + 1) / 2), generator)
        normal = torch.randn(shape, generator=generator, dtype=order.dtype, device=order.device)
        length = (gamma * self.nu / self.p) ** (1 / self.nu)
        return length * normal / torch.sqrt(normal * normal + others)
