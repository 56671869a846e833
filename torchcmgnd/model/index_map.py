"""Constraints resolved for K components: which free value each parameter reads."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import numpy as np

from .constraints import PARAMETERS, Constraints, first_members, resolve_constraints
from .family import Family, domain, has_free_shape

# Parameters are stacked as (4, K), in this order.
ROWS = ("weight", *PARAMETERS)
WEIGHT, LOC, SCALE, NU = range(4)

Groups = tuple[int, ...]
Values = tuple[float | None, ...]


def rows_of(family: Family) -> tuple[str, ...]:
    """The rows that a family reports: all but nu, where it has no shape."""
    return ROWS if family.shape else ROWS[:NU]


def columns_of(family: Family, parameters: np.ndarray) -> dict[str, np.ndarray]:
    """Split ``(n, 4, K)`` into columns named weight1, ..., loc1, ..., and so on."""
    rows, components = enumerate(rows_of(family)), range(parameters.shape[-1])
    return {f"{name}{k + 1}": parameters[:, i, k] for i, name in rows for k in components}


class IdenticalComponentsError(ValueError):
    """The constraints leave two components with nothing to tell them apart."""


@dataclass(frozen=True)
class IndexMap:
    """The structure of one model.

    Attributes
    ----------
    groups : three tuples of K ints
        For loc, scale and nu, the component whose value each component reads.
    fixed : three tuples of K floats or None
        For loc, scale and nu, the values that are not estimated.
    """

    groups: tuple[Groups, ...]
    fixed: tuple[Values, ...]

    @classmethod
    def build(cls, constraints: str | Constraints | None, k: int, family: Family) -> "IndexMap":
        """Resolve and check constraints for ``k`` components of ``family``."""
        if isinstance(k, bool) or not isinstance(k, Integral) or k < 1:
            raise ValueError(f"n_components must be a whole number of at least 1, got {k!r}")
        given = resolve_constraints(constraints)
        fixed = given.fixed
        if not has_free_shape(family):
            shape = domain(family).lower
            if set(np.ravel(np.array(fixed.get("nu", shape), object))) - {None, shape}:
                raise ValueError(f"the {family.name} family has no free shape to fix")
            fixed["nu"] = shape
        rows = [_row(name, getattr(given, name), fixed.get(name), int(k)) for name in PARAMETERS]
        model = cls(*(tuple(column) for column in zip(*rows, strict=True)))
        if len(set(zip(*model.groups, strict=True))) < k:
            raise IdenticalComponentsError(
                f"under {given} two {family.name} components are identical: "
                "untie a parameter or use fewer components"
            )
        return model

    @property
    def n_components(self) -> int:
        return len(self.groups[0])

    @cached_property
    def source(self) -> np.ndarray:
        """For each of the 4K flattened parameters, the position of the one that it reads."""
        k = self.n_components
        return (np.array([range(k), *self.groups]) + k * np.arange(4)[:, None]).ravel()

    @cached_property
    def values(self) -> np.ndarray:
        """Fixed values as ``(4, K)``, NaN where a parameter is estimated."""
        return np.array([(None,) * self.n_components, *self.fixed], dtype=float)

    @cached_property
    def free(self) -> np.ndarray:
        """Which of the 4K flattened parameters hold a free value."""
        return (self.source == np.arange(self.source.size)) & np.isnan(self.values.ravel())

    @cached_property
    def n_params(self) -> int:
        return int(self.free.sum()) - 1  # the weights sum to one

    def imposed(self, parameters: np.ndarray) -> np.ndarray:
        """Return ``(n, 4, K)`` with each group at its first member's value, or at its fixed one."""
        tied = parameters.reshape(len(parameters), -1)[:, self.source].reshape(parameters.shape)
        return np.where(np.isnan(self.values), tied, self.values)

    def permuted(self, order: Sequence[int]) -> "IndexMap":
        """Return the model whose component ``i`` is this model's component ``order[i]``."""
        return IndexMap(
            tuple(first_members(row[i] for i in order) for row in self.groups),
            tuple(tuple(row[i] for i in order) for row in self.fixed),
        )

    def constraints(self, family: Family) -> Constraints:
        """Return the shortest `Constraints` that give this model."""
        k = self.n_components
        ties = ["U" if len(set(g)) == k else "C" if not any(g) else g for g in self.groups]
        names = PARAMETERS if has_free_shape(family) else PARAMETERS[:2]
        rows = zip(names, self.fixed, strict=False)
        fixed = {name: row for name, row in rows if any(v is not None for v in row)}
        return Constraints(ties[0], ties[1], ties[2], fixed)


def _row(
    name: str, ties: str | Groups, fixed: float | Values | None, k: int
) -> tuple[Groups, Values]:
    groups = ties if isinstance(ties, tuple) else tuple(range(k)) if ties == "U" else (0,) * k
    values = fixed if isinstance(fixed, tuple) else (fixed,) * k
    for what, entries in (("labels", groups), ("fixed values", values)):
        if len(entries) != k:
            raise ValueError(f"{name} has {len(entries)} {what}, but there are {k} components")
    by_group: dict[int, float] = {}
    for group, value in zip(groups, values, strict=True):
        if value is not None and by_group.setdefault(group, value) != value:
            raise ValueError(f"tied components have different fixed values of {name}: {values}")
    values = tuple(by_group.get(group) for group in groups)
    # Components fixed at one value are tied, whatever their labels.
    keys = [
        ("group", g) if v is None else ("value", v) for g, v in zip(groups, values, strict=True)
    ]
    return first_members(keys), values
