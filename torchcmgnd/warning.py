"""The one way in which the package warns."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from .status import DataWarning

# Frames of these packages lie between a user's call and the place that warns.
_NOT_THE_USER = (__package__, "contextlib", "functools", "torch")


class Said(NamedTuple):
    """A warning that was gathered, and not yet given."""

    message: str
    category: type[Warning]


_GATHERED: ContextVar[list[Said] | None] = ContextVar("gathered", default=None)


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the line of the user's code that called the library."""
    if (said := _GATHERED.get()) is not None:
        said.append(Said(message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USER:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def gathered() -> Iterator[list[Said]]:
    """Hold back this thread's warnings, without ``catch_warnings``, which swaps global state."""
    said: list[Said] = []
    token = _GATHERED.set(said)
    try:
        yield said
    finally:
        _GATHERED.reset(token)
