"""Constraints as users write them."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Grouping = str | tuple[int, ...]  # "U", "C", or each component's group, named by its first member
Fixed = float | tuple[float | None, ...]

# The letters of a code, unless a family names its shapes otherwise. A code has at least as many.
_USUAL_LETTERS = ("loc", "scale", "nu")


def first_members(labels: Iterable[Hashable]) -> tuple[int, ...]:
    """Name each group by its first member: ``"abb"`` gives ``(0, 1, 1)``."""
    first: dict[Hashable, int] = {}
    return tuple(first.setdefault(label, k) for k, label in enumerate(labels))


def _grouping(name: str, given: Any) -> Grouping:
    if given is None or (isinstance(given, str) and given.upper() in ("U", "C")):
        return (given or "U").upper()
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"{name} must be 'U', 'C' or one label for each component, got {given!r}")
    return first_members(given.tolist() if hasattr(given, "tolist") else given)


def _fixed(name: str, values: Any) -> Fixed:
    positive = name in ("weights", "scale")

    def number(value: Any) -> float:
        try:
            checked = float(value)
        except (TypeError, ValueError):
            checked = math.nan
        if not math.isfinite(checked) or (positive and checked <= 0):
            kind = "positive" if positive else "finite"
            raise ValueError(f"a fixed {name} must be a {kind} number or None, got {value!r}")
        return checked

    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Iterable):
        return number(values)
    return tuple(None if value is None else number(value) for value in values)


def _written(grouping: Grouping) -> str:
    return grouping if isinstance(grouping, str) else ",".join(map(str, grouping))


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Constraints:
    """Which components share a parameter, and which values are fixed.

    Each parameter is also an attribute, as in ``constraints.scale``.

    Parameters
    ----------
    loc, scale, nu, weights : {"U", "C"} or sequence of K labels, default "U"
        ``"U"`` leaves every component its own value and ``"C"`` ties them all. Components with
        equal labels are tied. In R's cmgnd, ``c(0, 0)`` means the opposite of ``[0, 0]`` here.
    fixed : dict, optional
        Maps a parameter's name to one number for all components, or to K entries of which None is
        free. Values are in the data's units. Fixing one member of a tied group fixes the group.
        Free weights share what the fixed ones leave.
    **shapes
        The same for any other parameter of the family, by its name.

    Examples
    --------
    >>> Constraints(scale=["a", "b", "b"])
    Constraints(scale=(0, 1, 1))
    >>> Constraints(loc="C", skew="C", fixed={"nu": [2.0, None]})
    Constraints(loc='C', skew='C', fixed={'nu': (2.0, None)})
    >>> Constraints(loc="C", scale="C") == "CCU"
    True
    """

    loc: Grouping
    scale: Grouping
    nu: Grouping
    weights: Grouping
    _others: tuple[tuple[str, Grouping], ...]
    _fixed: tuple[tuple[str, Fixed], ...]
    _letters: tuple[str, ...]  # the parameters that a code's letters stand for

    def __init__(
        self,
        loc: Any = "U",
        scale: Any = "U",
        nu: Any = "U",
        fixed: Mapping[str, Any] | None = None,
        *,
        weights: Any = "U",
        **shapes: Any,
    ) -> None:
        if not isinstance(fixed, Mapping | None):
            raise ValueError("fixed must be a dict, such as {'nu': [2.0, None]}")
        common = {"loc": loc, "scale": scale, "nu": nu, "weights": weights}
        vars(self).update(
            {name: _grouping(name, given) for name, given in common.items()},
            _others=tuple(sorted((name, _grouping(name, g)) for name, g in shapes.items())),
            _fixed=tuple(sorted((name, _fixed(name, v)) for name, v in (fixed or {}).items())),
            _letters=_USUAL_LETTERS,
        )

    def __getattr__(self, name: str) -> Grouping:
        others = dict(vars(self).get("_others", ()))
        if name not in others:
            raise AttributeError(f"these constraints don't mention {name!r}")
        return others[name]

    @property
    def fixed(self) -> dict[str, Fixed]:
        """The fixed values, by parameter."""
        return dict(self._fixed)

    def _code(self, letters: Sequence[str]) -> str:
        groupings = groupings_of(self)
        lettered = [groupings.pop(name, "U") for name in letters]
        separator = "" if all(isinstance(grouping, str) for grouping in lettered) else "/"
        words = [separator.join(map(_written, lettered))]
        words += [f"{name}:{_written(grouping)}" for name, grouping in groupings.items()]
        for name, fixed in self._fixed:
            values = fixed if isinstance(fixed, tuple) else (fixed,)
            words.append(f"{name}=" + ",".join("_" if v is None else repr(v) for v in values))
        return " ".join(words)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, str):
            try:
                other = resolve_constraints(other, self._letters)
            except ValueError:
                return False
        if not isinstance(other, Constraints):
            return False
        return self._code(_USUAL_LETTERS) == other._code(_USUAL_LETTERS)

    def __hash__(self) -> int:
        return hash(self._code(_USUAL_LETTERS))

    def __str__(self) -> str:
        """Write a code such as ``CCU``, or ``U/0,1,1/U`` where a tie covers only a subset."""
        return self._code(self._letters)

    def __repr__(self) -> str:
        shown = [f"{name}={grouping!r}" for name, grouping in groupings_of(self).items()]
        return f"Constraints({', '.join(shown + [f'fixed={self.fixed}'] * bool(self._fixed))})"


def groupings_of(constraints: Constraints) -> dict[str, Grouping]:
    """Return the groupings other than ``"U"``, by parameter."""
    common = [(name, getattr(constraints, name)) for name in (*_USUAL_LETTERS, "weights")]
    return {name: grouping for name, grouping in (*common, *constraints._others) if grouping != "U"}


def _padded(letters: Sequence[str]) -> tuple[str, ...]:
    return (*letters, *_USUAL_LETTERS[len(letters) :])


def lettered(
    letters: Sequence[str], groupings: Mapping[str, Any], fixed: Mapping[str, Any]
) -> Constraints:
    """Make constraints whose code has a letter for each parameter in ``letters``."""
    constraints = Constraints(**groupings, fixed=fixed)
    vars(constraints).update(_letters=_padded(letters))
    return constraints


def resolve_constraints(
    constraints: str | Constraints | None, letters: Sequence[str] = _USUAL_LETTERS
) -> Constraints:
    """Read a code in any form that ``str(Constraints)`` writes; a missing letter is U."""
    if constraints is None or isinstance(constraints, Constraints):
        return constraints or Constraints()
    letters = _padded(letters)
    problem = ValueError(
        f"bad constraints {constraints!r}: give a letter, U or C, for each of "
        f"{', '.join(letters)} (such as 'CCU'), labels such as 'U/0,1,1/U', or a Constraints"
    )
    if not isinstance(constraints, str) or not constraints.strip():
        raise problem
    code, *settings = constraints.split()
    parts = code.upper().split("/") if "/" in code else list(code.upper())
    if not len(_USUAL_LETTERS) <= len(parts) <= len(letters):
        raise problem
    written = dict(zip(letters, parts, strict=False))
    fixed: dict[str, Any] = {}
    for setting in settings:
        if ":" in setting:
            name, _, text = setting.partition(":")
            written[name] = text.upper()
        else:
            name, _, text = setting.partition("=")
            values = [None if v == "_" else v for v in text.split(",")]
            fixed[name] = values if len(values) > 1 else values[0]
    if "fixed" in written or not all(w in ("U", "C") or "," in w for w in written.values()):
        raise problem
    groupings = {name: w.split(",") if "," in w else w for name, w in written.items()}
    return lettered(letters, groupings, fixed)
