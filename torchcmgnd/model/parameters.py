"""The table of a model's parameters, from which every layer learns what there is to estimate.

A mixture's parameters are stacked as ``(..., R, K)``: a row each for the weights, the locations,
the scales and every shape, and a column for each component. The solvers work on ``theta``, the same
array with the logarithm of every positive row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .family import Family, Shape, declared_shapes, shapes_of

WEIGHT, LOC, SCALE, FIRST_SHAPE = range(4)

Array = TypeVar("Array", Tensor, np.ndarray)


class Components(NamedTuple):
    """The rows of stacked parameters, by name."""

    weight: Tensor
    loc: Tensor
    scale: Tensor
    shapes: tuple[Tensor, ...]


def unstack(parameters: Tensor, axis: int = -2) -> Components:
    """Name the rows of ``(..., R, K)``."""
    weight, loc, scale, *shapes = parameters.unbind(axis)
    return Components(weight, loc, scale, tuple(shapes))


@dataclass(frozen=True)
class Parameter:
    """One row of the table.

    Attributes
    ----------
    name : str
        Its key in constraints, in ``init`` and in a fit's ``parameters``.
    positive : bool
        Whether it is estimated on the log scale.
    domain : Shape or None
        Bounds and starts, for a shape.
    reported : bool
        False for the ``nu`` that a family without shapes takes and ignores.
    """

    name: str
    positive: bool
    domain: Shape | None = None
    reported: bool = True

    @property
    def label(self) -> str:
        """Its name for one component, as tables show it."""
        return "weight" if self.name == "weights" else self.name

    @property
    def constant(self) -> float | None:
        """The value at which its domain fixes it, if it does."""
        fixed = self.domain is not None and self.domain.lower == self.domain.upper
        return self.domain.lower if self.domain is not None and fixed else None

    def coordinate(self, value: float) -> float:
        """Map one value to the scale on which it is estimated."""
        return math.log(value) if self.positive else value


class ThetaLimits(NamedTuple):
    """Bounds on the log-weights and the standardised log-scales, which keep scores finite."""

    log_weight: float
    smallest_log_scale: float
    largest_log_scale: float


_LIMITS = {
    torch.float32: ThetaLimits(-25.0, -25.0, 40.0),
    torch.float64: ThetaLimits(-25.0, -100.0, 100.0),
}
_MAX_EXPONENT = 700  # exp overflows float64 just above this


@dataclass(frozen=True)
class ParameterTable:
    """The R rows of a model's parameters, in order."""

    rows: tuple[Parameter, ...]

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(row.name for row in self.rows)

    @cached_property
    def shapes(self) -> dict[int, Shape]:
        """The domain of each shape, by row."""
        return {i: row.domain for i, row in enumerate(self.rows) if row.domain is not None}

    @cached_property
    def free_shapes(self) -> tuple[int, ...]:
        """The rows of the shapes that are there to be estimated."""
        return tuple(i for i in self.shapes if self.rows[i].constant is None)

    @cached_property
    def reported(self) -> dict[int, Parameter]:
        """What results show, by row."""
        return {i: row for i, row in enumerate(self.rows) if row.reported}

    def bounds(self, dtype: torch.dtype) -> np.ndarray:
        """Return the lower and upper bounds of standardised theta, as (2, R)."""
        limits = _LIMITS[dtype]
        bounds = np.tile([[-math.inf], [math.inf]], len(self))
        bounds[0, WEIGHT] = limits.log_weight
        bounds[:, SCALE] = limits.smallest_log_scale, limits.largest_log_scale
        for i, shape in self.shapes.items():
            bounds[:, i] = [self.rows[i].coordinate(end) for end in (shape.lower, shape.upper)]
        return bounds

    def components(self, theta: Tensor, axis: int = -2) -> Components:
        """Map theta, with its rows on ``axis``, to parameters by name."""
        return self.components_of_rows(theta.unbind(axis))

    def components_of_rows(self, theta: Sequence[Tensor]) -> Components:
        """The same, for rows that are kept apart."""
        pairs = zip(self.rows, theta, strict=True)
        weight, loc, scale, *shapes = (t.exp() if row.positive else t for row, t in pairs)
        return Components(weight, loc, scale, tuple(shapes))

    def to_parameters(self, theta: Array) -> Array:
        """Map coordinates ``(..., R, K)`` to parameters."""
        if isinstance(theta, Tensor):
            return self._on_positive_rows(torch.exp, theta)
        return self._on_positive_rows(lambda row: np.exp(np.minimum(row, _MAX_EXPONENT)), theta)

    def to_theta(self, parameters: Array) -> Array:
        """Invert `to_parameters`."""
        log = torch.log if isinstance(parameters, Tensor) else np.log
        return self._on_positive_rows(log, parameters)

    def _on_positive_rows(self, function: Any, stacked: Array) -> Array:
        rows: Any = (
            stacked.unbind(-2) if isinstance(stacked, Tensor) else np.moveaxis(stacked, -2, 0)
        )
        mapped = [function(t) if p.positive else t for p, t in zip(self.rows, rows, strict=True)]
        return torch.stack(mapped, -2) if isinstance(stacked, Tensor) else np.stack(mapped, -2)

    def standardize(
        self, parameters: np.ndarray, centre: np.ndarray, spread: np.ndarray
    ) -> np.ndarray:
        """Map parameters (series, ..., R, K) in the data's units to standardised theta."""
        centre, spread = (a.reshape(-1, *[1] * (parameters.ndim - 2)) for a in (centre, spread))
        scaled = np.array(np.broadcast_to(parameters, (len(centre), *parameters.shape[1:])), float)
        scaled[..., LOC, :] = (scaled[..., LOC, :] - centre) / spread
        scaled[..., SCALE, :] /= spread
        return self.to_theta(scaled)

    def restore(self, theta: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """Invert `standardize`."""
        centre, spread = (a.reshape(-1, *[1] * (theta.ndim - 2)) for a in (centre, spread))
        parameters = self.to_parameters(theta)
        parameters[..., LOC, :] = parameters[..., LOC, :] * spread + centre
        parameters[..., SCALE, :] *= spread
        return parameters

    def by_name(self, parameters: Array) -> dict[str, Array]:
        """Split ``(..., R, K)`` into the rows that are reported."""
        return {row.name: parameters[..., i, :] for i, row in self.reported.items()}

    def columns(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """Split ``(n, R, K)`` into columns named weight1, ..., loc1, ..., and so on."""
        return {
            f"{row.label}{k + 1}": parameters[:, i, k]
            for i, row in self.reported.items()
            for k in range(parameters.shape[-1])
        }


_COMMON = (
    Parameter("weights", positive=True),
    Parameter("loc", positive=False),
    Parameter("scale", positive=True),
)


def table_of(family: Family) -> ParameterTable:
    """Return the parameters of a mixture of this family's components."""
    shapes = (
        Parameter(name, shape.lower > 0, shape, reported=name in declared_shapes(family))
        for name, shape in shapes_of(family).items()
    )
    return ParameterTable((*_COMMON, *shapes))


def has_cusp(family: Family, components: Components, margin: float = 0.0) -> Tensor:
    """Mark the components whose centre is a corner, or within ``margin`` in shape of being one."""
    if family.cusp is None or not components.shapes:
        return torch.full_like(components.loc, family.cusp is not None, dtype=torch.bool)
    return components.shapes[0] <= family.cusp + margin
