"""Checks on arguments, each of which returns the value or raises an error that names it."""

import math
import secrets
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def whole(name: str, value: Any, least: int = 1) -> int:
    """Check a count."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def non_negative(name: str, value: Any) -> float:
    """Check a size or a strength."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Any) -> str:
    """Check a choice."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def several(name: str, value: Any) -> list[Any]:
    """Check one item or a collection of them, and return a list."""
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty")
    return values


def resolve_seed(seed: int | None) -> int:
    """Check a seed; None draws a fresh one."""
    return secrets.randbits(32) if seed is None else whole("seed", seed, 0)


def tail_probability(alpha: Any) -> float:
    """Check the level of a risk figure."""
    try:
        if not isinstance(alpha, str) and 0 < float(alpha) < 1:
            return float(alpha)
    except (TypeError, ValueError):
        pass
    if isinstance(alpha, list | tuple) or getattr(alpha, "ndim", 0) > 0:
        raise ValueError(f"alpha must be one number here, got {alpha!r}: ask for each in turn")
    raise ValueError(
        f"alpha is the lower tail's probability and must lie between 0 and 1, got {alpha!r}"
    )
