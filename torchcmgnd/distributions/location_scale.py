"""One component: a standard density, shifted and scaled."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .tensors import as_tensors
from .univariate import Univariate

_Self = TypeVar("_Self", bound="LocationScale")


def central_from_raw(raw: Callable[[int], Tensor], order: int) -> Tensor:
    """Return the central moment of order 2, 3 or 4, given moments about any one point."""
    mean, second = raw(1), raw(2)
    if order == 2:
        return second - mean**2
    if order == 3:
        return raw(3) - 3 * mean * second + 2 * mean**3
    fourth = raw(4)
    central = fourth - 4 * mean * raw(3) + 6 * mean**2 * second - 3 * mean**4
    return torch.where(fourth.isinf() & ~mean.isnan(), fourth, central)


class LocationScale(Univariate):
    """Distribution of ``loc + scale * Z``. Subclasses describe ``Z``.

    ``Z`` has the one shape parameter ``nu``, unless a subclass declares others. `shapes` holds
    them by name, and each is also an attribute if its name is free.
    """

    arg_constraints = {  # noqa: RUF012
        "loc": constraints.real,
        "scale": constraints.positive,
        "nu": constraints.positive,
    }
    has_rsample = True

    def __init__(self, loc: Any, scale: Any, nu: Any, validate_args: bool | None = None) -> None:
        self.loc, self.scale, self.nu = as_tensors(loc, scale, nu)
        super().__init__(self.loc.shape, validate_args=validate_args)

    def _log_density(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _cdf(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _survival(self, z: Tensor) -> Tensor:
        return self._cdf(-z)

    def _partial_mean(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _moment(self, order: int) -> Tensor:
        """Mean of Z for order 1, and its central moment for higher orders."""
        raise NotImplementedError

    def _draw(self, shape: torch.Size, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    def _uniform(self, shape: torch.Size, generator: torch.Generator | None) -> Tensor:
        u = torch.rand(shape, generator=generator, dtype=self.loc.dtype, device=self.loc.device)
        return u.clamp_min(torch.finfo(u.dtype).eps / 4)

    def _standardize(self, value: Any) -> Tensor:
        return (self._observed(value) - self.loc) / self.scale

    def with_parameters(
        self: _Self, loc: Tensor, scale: Tensor, *shapes: Tensor, **named: Tensor
    ) -> _Self:
        """Return the same kind of distribution at other parameters, all of one tensor shape.

        The shapes are given in their declared order, or by name.
        """
        names = list(self._shape_attributes)
        remaining = names[len(shapes) :]
        if len(shapes) > len(names) or set(named) != set(remaining):
            raise TypeError(f"with_parameters takes {', '.join(['loc', 'scale', *names])}")
        new = copy.copy(self)
        new.loc, new.scale = loc, scale
        new._set_shapes([*shapes, *(named[name] for name in remaining)])
        Distribution.__init__(new, loc.shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def expand(self: _Self, batch_shape: Any, _instance: Any = None) -> _Self:
        """Return a view with the parameters broadcast to ``batch_shape``."""
        parameters = (self.loc, self.scale, *self.shapes.values())
        view = self.with_parameters(*(t.expand(batch_shape) for t in parameters))
        return self._into(_instance, view)

    def log_prob(self, value: Any) -> Tensor:
        """Return the log-density at ``value``, which broadcasts with ``batch_shape``."""
        return self._log_density(self._standardize(value)) - self.scale.log()

    def cdf(self, value: Any) -> Tensor:
        """Return ``P(X <= value)``, with relative accuracy far into the lower tail."""
        return self._cdf(self._standardize(value))

    def survival(self, value: Any) -> Tensor:
        """Return ``P(X > value)``, with relative accuracy far into the upper tail."""
        return self._survival(self._standardize(value))

    def partial_mean(self, value: Any) -> Tensor:
        """Return ``E[X; X <= value]``."""
        z = self._standardize(value)
        return self.loc * self._cdf(z) + self.scale * self._partial_mean(z)

    @property
    def mean(self) -> Tensor:
        """Mean, of shape ``batch_shape``; NaN where there is none."""
        return self.loc + self.scale * self._moment(1)

    def central_moment(self, order: int) -> Tensor:
        """Return the central moment of order 2, 3 or 4: infinite or NaN where there is none."""
        return self.scale**order * self._moment(order)

    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw values of shape ``sample_shape + batch_shape``, from ``generator`` if given."""
        with torch.no_grad():
            return self.loc + self.scale * self._draw(self._extended_shape(sample_shape), generator)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw through the quantile function, so that gradients reach every parameter."""
        return self.icdf(self._uniform(self._extended_shape(sample_shape), generator))
