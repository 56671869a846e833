"""Constraints as users write them."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

PARAMETERS = ("loc", "scale", "nu")

Ties = str | tuple[int, ...]
Fixed = float | tuple[float | None, ...]


def first_members(labels: Iterable[Hashable]) -> tuple[int, ...]:
    """Name each group by its first member: ``"abb"`` gives ``(0, 1, 1)``."""
    first: dict[Hashable, int] = {}
    return tuple(first.setdefault(label, k) for k, label in enumerate(labels))


def _ties(name: str, ties: Any) -> Ties:
    if isinstance(ties, str) and ties.upper() in ("U", "C"):
        return ties.upper()
    if isinstance(ties, str) or not isinstance(ties, Iterable):
        raise ValueError(f"{name} must be 'U', 'C' or one label for each component, got {ties!r}")
    return first_members(ties.tolist() if hasattr(ties, "tolist") else ties)


def _fixed(name: str, values: Any) -> Fixed:
    if name not in PARAMETERS:
        raise ValueError(f"cannot fix {name!r}: the keys of fixed are 'loc', 'scale' and 'nu'")

    def number(value: Any) -> float:
        try:
            checked = float(value)
        except (TypeError, ValueError):
            checked = math.nan
        if not math.isfinite(checked) or (name != "loc" and checked <= 0):
            kind = "finite" if name == "loc" else "positive"
            raise ValueError(f"a fixed {name} must be a {kind} number or None, got {value!r}")
        return checked

    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        return number(values)
    return tuple(None if value is None else number(value) for value in values)


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Constraints:
    """Which components share a location, a scale or a shape, and which values are fixed.

    Parameters
    ----------
    loc, scale, nu : {"U", "C"} or sequence of K labels, default "U"
        ``"U"`` leaves every component its own value and ``"C"`` ties them all. Components with
        equal labels are tied. In R's cmgnd, ``c(0, 0)`` means the opposite of ``[0, 0]`` here.
    fixed : dict, optional
        Maps ``"loc"``, ``"scale"`` or ``"nu"`` to one number for all components, or to K entries
        of which None is free. Values are in the data's units. Fixing one member of a tied group
        fixes the group.

    Examples
    --------
    >>> Constraints(scale=["a", "b", "b"])
    Constraints(scale=(0, 1, 1))
    >>> Constraints(loc="C", fixed={"nu": [2.0, None]})
    Constraints(loc='C', fixed={'nu': (2.0, None)})
    >>> Constraints(loc="C", scale="C") == "CCU"
    True
    """

    loc: Ties
    scale: Ties
    nu: Ties
    _fixed: tuple[tuple[str, Fixed], ...]

    def __init__(
        self,
        loc: Any = "U",
        scale: Any = "U",
        nu: Any = "U",
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        for name, ties in zip(PARAMETERS, (loc, scale, nu), strict=True):
            object.__setattr__(self, name, _ties(name, "U" if ties is None else ties))
        if not isinstance(fixed, Mapping | None):
            raise ValueError("fixed must be a dict, such as {'nu': [2.0, None]}")
        values = ((name, _fixed(name, v)) for name, v in (fixed or {}).items())
        object.__setattr__(self, "_fixed", tuple(sorted(values)))

    @property
    def fixed(self) -> dict[str, Fixed]:
        """The fixed values, by parameter."""
        return dict(self._fixed)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constraints | str) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    def __str__(self) -> str:
        """Write a code such as ``CCU``, or ``U/0,1,1/U`` where a tie covers only a subset."""
        ties = [self.loc, self.scale, self.nu]
        parts = [t if isinstance(t, str) else ",".join(map(str, t)) for t in ties]
        text = ("" if all(isinstance(t, str) for t in ties) else "/").join(parts)
        for name, fixed in self._fixed:
            values = fixed if isinstance(fixed, tuple) else (fixed,)
            text += f" {name}=" + ",".join("_" if v is None else repr(v) for v in values)
        return text

    def __repr__(self) -> str:
        shown = [f"{p}={getattr(self, p)!r}" for p in PARAMETERS if getattr(self, p) != "U"]
        return f"Constraints({', '.join(shown + [f'fixed={self.fixed}'] * bool(self._fixed))})"


def resolve_constraints(constraints: "str | Constraints | None") -> Constraints:
    """Read a code in any form that ``str(Constraints)`` writes."""
    if constraints is None or isinstance(constraints, Constraints):
        return constraints or Constraints()
    problem = ValueError(
        f"bad constraints {constraints!r}: give three letters, each U or C, for location, scale "
        "and shape (such as 'CCU'), labels such as 'U/0,1,1/U', or a Constraints"
    )
    if not isinstance(constraints, str) or not constraints.strip():
        raise problem
    code, *settings = constraints.split()
    parts = code.upper().split("/") if "/" in code else list(code.upper())
    if len(parts) != 3 or not all(p in ("U", "C") or "," in p for p in parts):
        raise problem
    fixed: dict[str, Any] = {}
    for setting in settings:
        name, _, text = setting.partition("=")
        values = [None if v == "_" else v for v in text.split(",")]
        fixed[name] = values if len(values) > 1 else values[0]
    loc, scale, nu = (p.split(",") if "," in p else p for p in parts)
    return Constraints(loc, scale, nu, fixed)
