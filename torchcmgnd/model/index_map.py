"""Constraints resolved for K components: which free value each parameter reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..checks import whole
from .constraints import (
    Constraints,
    Fixed,
    Grouping,
    first_members,
    groupings_of,
    lettered,
    resolve_constraints,
)
from .parameters import LOC, WEIGHT, Coefficient, Parameter, ParameterTable

Groups = tuple[int, ...]
FixedRow = tuple[float | None, ...]

_WEIGHT_SUM_TOLERANCE = 1e-6  # lets thirds be written as 0.3333333


class IdenticalComponentsError(ValueError):
    """The constraints leave two components with nothing to tell them apart."""


@dataclass(frozen=True)
class IndexMap:
    """The structure of one model.

    Attributes
    ----------
    table : ParameterTable
    groups : R tuples of K ints
        For each row of the table, the component whose value each component reads.
    fixed : R tuples of K floats or None
        For each row, the values that are not estimated.
    fixed_coefficients : pairs of a name and a value, or a value or None for each entry
    """

    table: ParameterTable = field(compare=False)
    groups: tuple[Groups, ...]
    fixed: tuple[FixedRow, ...]
    fixed_coefficients: tuple[tuple[str, Fixed], ...] = ()

    @classmethod
    def build(
        cls, constraints: str | Constraints | None, k: int, table: ParameterTable
    ) -> "IndexMap":
        """Resolve and check constraints for ``k`` components with the parameters of ``table``."""
        k = whole("n_components", k)
        given = resolve_constraints(constraints, table.names[LOC:])
        groupings, fixed = groupings_of(given), given.fixed
        if not table.shapes:
            groupings.pop("nu", None)  # a code has three letters even where there is no shape
        coefficients = table.named_coefficients
        held = tuple((name, fixed.pop(name)) for name in coefficients if name in fixed)
        for name, value in held:
            _check_coefficient(coefficients[name], value)
        for name in (*groupings, *fixed):
            if name not in table.names:
                known = ", ".join(row.name for row in table.reported.values())
                known += f"; {', '.join(coefficients)} can only be fixed" * bool(coefficients)
                raise ValueError(f"cannot tie or fix {name!r}: the parameters are {known}")
        rows = [_row(p, groupings.get(p.name, "U"), fixed.get(p.name), k) for p in table.rows]
        groups, values = zip(*rows, strict=True)
        _check_fixed_weights(values[WEIGHT])
        if len(set(zip(*groups[LOC:], strict=True))) < k:
            raise IdenticalComponentsError(
                f"under {given} two components are identical: "
                "untie a parameter or use fewer components"
            )
        return cls(table, groups, values, held)

    @property
    def n_components(self) -> int:
        return len(self.groups[WEIGHT])

    @cached_property
    def source(self) -> np.ndarray:
        """For each of the R * K flattened parameters, the position of the one that it reads."""
        row_starts = self.n_components * np.arange(len(self.table), dtype=np.int64)
        return (np.array(self.groups) + row_starts[:, None]).ravel()

    @cached_property
    def values(self) -> np.ndarray:
        """Fixed values as ``(R, K)``, NaN where a parameter is estimated."""
        return np.array(self.fixed, dtype=float)

    @cached_property
    def free(self) -> np.ndarray:
        """Which of the R * K flattened parameters hold a free value."""
        return (self.source == np.arange(self.source.size)) & np.isnan(self.values.ravel())

    @cached_property
    def _n_free_weights(self) -> int:
        return int(self.free.reshape(self.values.shape)[WEIGHT].sum())

    @cached_property
    def n_params(self) -> int:
        """The free values, less one for weights that have to sum to one."""
        return int(self.free.sum()) - (self._n_free_weights > 0)

    @cached_property
    def determined(self) -> np.ndarray:
        """Mark, as ``(R, K)``, what is fixed, and weights that the constraints leave no choice."""
        determined = np.isfinite(self.values)
        determined[WEIGHT] |= self._n_free_weights == 1
        return determined

    def free_groups(self, row: int) -> list[tuple[int, ...]]:
        """List the tied groups of components whose value in this row is estimated."""
        groups: dict[int, list[int]] = {}
        for component, group in enumerate(self.groups[row]):
            if self.fixed[row][component] is None:
                groups.setdefault(group, []).append(component)
        return [tuple(members) for members in groups.values()]

    def imposed(self, parameters: np.ndarray) -> np.ndarray:
        """Return ``(n, R, K)`` with each group at its first member's value, or at its fixed one."""
        tied = parameters.reshape(len(parameters), -1)[:, self.source].reshape(parameters.shape)
        return np.where(np.isnan(self.values), tied, self.values)

    def permuted(self, order: Sequence[int]) -> "IndexMap":
        """Return the model whose component ``i`` is this model's component ``order[i]``."""
        return IndexMap(
            self.table,
            tuple(first_members(row[i] for i in order) for row in self.groups),
            tuple(tuple(row[i] for i in order) for row in self.fixed),
            self.fixed_coefficients,
        )

    def carried_to(self, table: ParameterTable) -> "IndexMap":
        """Return this model's rows on another table. Shapes that it lacks are fixed at zero."""
        k = self.n_components
        groups = dict(zip(self.table.names, self.groups, strict=True))
        fixed = dict(zip(self.table.names, self.fixed, strict=True))
        return IndexMap(
            table,
            tuple(groups.get(name, (0,) * k) for name in table.names),
            tuple(fixed.get(name, (0.0,) * k) for name in table.names),
        )

    def constraints(self) -> Constraints:
        """Return the shortest `Constraints` that give this model."""
        k = self.n_components
        groupings: dict[str, Grouping] = {} if self.table.shapes or k == 1 else {"nu": "C"}
        fixed = dict(self.fixed_coefficients)
        for row, groups, values in zip(self.table.rows, self.groups, self.fixed, strict=True):
            groupings[row.name] = "U" if len(set(groups)) == k else groups if any(groups) else "C"
            if row.constant is None and any(value is not None for value in values):
                fixed[row.name] = values
        return lettered(self.table.names[LOC:], groupings, fixed)


def _row(
    parameter: Parameter, grouping: Grouping, fixed: Fixed | None, k: int
) -> tuple[Groups, FixedRow]:
    name = parameter.name
    if isinstance(grouping, tuple):
        groups = grouping
    else:
        groups = tuple(range(k)) if grouping == "U" else (0,) * k
    values = fixed if isinstance(fixed, tuple) else (fixed,) * k
    for what, entries in (("labels", groups), ("fixed values", values)):
        if len(entries) != k:
            raise ValueError(f"{name} has {len(entries)} {what}, but there are {k} components")
    by_group: dict[int, float] = {}
    for group, value in zip(groups, values, strict=True):
        if value is not None:
            _check_domain(parameter, value)
            if by_group.setdefault(group, value) != value:
                raise ValueError(f"tied components have different fixed values of {name}: {values}")
    values = tuple(by_group.get(group, parameter.constant) for group in groups)
    # Components fixed at one value are tied, whatever their labels.
    keys = [
        ("group", g) if v is None else ("value", v) for g, v in zip(groups, values, strict=True)
    ]
    return first_members(keys), values


def _check_domain(parameter: Parameter, value: float) -> None:
    """A positive shape may be fixed beyond the bounds of the search; a signed one may not."""
    name, domain = parameter.name, parameter.domain
    if parameter.constant not in (None, value):
        raise ValueError(f"this family has no free shape to fix: {name} is {parameter.constant:g}")
    if parameter.positive and value <= 0:
        raise ValueError(f"a fixed {name} must be a positive number or None, got {value!r}")
    if domain is not None and not parameter.positive and not domain.lower <= value <= domain.upper:
        raise ValueError(
            f"a fixed {name} must lie between {domain.lower:g} and {domain.upper:g}, got {value!r}"
        )


def _check_coefficient(coefficient: Coefficient, fixed: Fixed) -> None:
    for value in fixed if isinstance(fixed, tuple) else (fixed,):
        if value is not None and not coefficient.allows(value):
            raise ValueError(
                f"a fixed {coefficient.name} must be {coefficient.domain}, got {value}"
            )


def _check_fixed_weights(values: FixedRow) -> None:
    left = 1 - sum(value for value in values if value is not None)
    if None in values and left < _WEIGHT_SUM_TOLERANCE:
        raise ValueError(f"the fixed weights {values} leave nothing for the free ones")
    if None not in values and abs(left) > _WEIGHT_SUM_TOLERANCE:
        raise ValueError(f"the fixed weights must sum to 1, got {values}")
