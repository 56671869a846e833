"""The one rule for a fit that is unsound: one that failed, collapsed or did not converge.

Every function that gives its forecasts warns. A table, which has a column for the status, leaves
its figures blank. Anything else gives the figures of the estimates as they stand.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from ..data.naming import listed
from ..status import AT_OPTIMUM, FitWarning, Status, explained
from ..warning import warn


def is_sound(statuses: Iterable[Status]) -> np.ndarray:
    """Mark the series whose search reached an optimum that has not collapsed."""
    return np.array([status in AT_OPTIMUM for status in statuses], dtype=bool)


def gravest(statuses: Iterable[Status]) -> Status:
    return max(statuses, key=list(Status).index)


def warn_if_unsound(names: Iterable[Hashable], statuses: Iterable[Status]) -> str:
    """Give the warning, and return what it says of the series; empty if all are sound."""
    unsound: dict[Status, list[Hashable]] = {}
    for name, status in zip(names, statuses, strict=True):
        if status not in AT_OPTIMUM:
            unsound.setdefault(status, []).append(name)
    note = "; ".join(
        f"{listed(unsound[status])} is {explained(status)}"
        for status in reversed(Status)
        if status in unsound
    )
    if note:
        warn(f"an unsound fit has no risk figure to rely on: {note}", FitWarning)
    return note
