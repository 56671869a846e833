"""Joins the days of an update, whether later, late or repeated, to a series' known ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .matching import ABSENT, Calendars, comparable, is_dated, positions
from .naming import day_name, describe
from .samples import Sample

_SHORTEST_DAY = pd.Timedelta(hours=23)  # the one on which the clocks go forward


class Splice(NamedTuple):
    """Where a series' known days and the days of an update lie among all days."""

    labels: pd.Index | None  # of all days
    n_days: int
    old_places: np.ndarray
    rows: np.ndarray  # of the update, less any from before the known days begin
    places: np.ndarray  # of those rows

    def known(self, old: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Spread values of the known days over all days."""
        values = np.full(self.n_days, fill)
        in_front = len(old) == 0 or self.old_places[-1] == len(old) - 1
        values[slice(len(old)) if in_front else self.old_places] = old
        return values

    def given(self, new: np.ndarray) -> np.ndarray:
        """Spread values of the update's days over all days."""
        values = np.full(self.n_days, np.nan)
        values[self.places] = new[self.rows]
        return values

    def reach(self, n_old: int) -> int:
        """Return how many of all days lie among the first ``n_old`` known ones."""
        return int(self.old_places[n_old - 1]) + 1 if n_old else 0


class Merged(NamedTuple):
    """One array of values before and after an update, on all days."""

    known: np.ndarray
    values: np.ndarray
    added: np.ndarray  # the days that had no value
    changed: np.ndarray  # the days that had another

    @classmethod
    def of(cls, known: np.ndarray, given: np.ndarray, tolerance: float) -> "Merged":
        """A blank says nothing, and a value within ``tolerance`` of the known one is that one."""
        days = np.flatnonzero(~np.isnan(given))
        before = known[days]
        with np.errstate(invalid="ignore"):
            added, changed = days[np.isnan(before)], days[np.abs(given[days] - before) > tolerance]
        values = known.copy()
        values[added], values[changed] = given[added], given[changed]
        return cls(known, values, added, changed)

    def without(self, days: np.ndarray) -> "Merged":
        """Withdraw the values of these known days."""
        values = self.values.copy()
        values[days] = np.nan
        return self._replace(values=values, changed=np.union1d(self.changed, days))

    def touches(self, n_days: int) -> bool:
        """Whether any of the first ``n_days`` days has a value that it didn't have."""
        return len(self.changed) > 0 or (len(self.added) > 0 and self.added[0] < n_days)


def _appended(old: Sample, new: Sample, first: int) -> Splice:
    """Days without labels follow on from the position ``first``."""
    n, index = len(new.values), old.index
    if len(old.values) == 0:
        index = new.index
    elif index is not None:
        if is_dated(index) or not pd.api.types.is_integer_dtype(index):
            raise ValueError(
                "the fit's days have dates or labels, so the new days need them too: pass a "
                "DataFrame, a Series, or one row of a DataFrame"
            )
        index = index.append(index[-1] + pd.RangeIndex(1, first + n - len(index) + 1))
    rows = np.arange(n)
    return Splice(index, first + n, np.arange(len(old.values)), rows, first + rows)


def _tells_the_order(days: pd.Index) -> bool:
    """Only dates and rising numbers tell by their values which day is later."""
    return is_dated(days) or (days.dtype.kind in "iufm" and days.is_monotonic_increasing)


def _found(before: pd.Index, after: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return the update's rows that count, and the known day that each one is, or `ABSENT`."""
    if _tells_the_order(before):
        rows = np.flatnonzero(after >= before[0])
        # A date that the fit has twice is no obstacle, unless the update reaches back to it.
        first = int(before.searchsorted(after[rows].min())) if len(rows) else len(before)
        found = positions(before[first:], after[rows], "the fit")
        return rows, np.where(found == ABSENT, ABSENT, first + found)
    known = np.flatnonzero(after.isin(before))
    if len(known) == 0:
        return np.arange(len(after)), np.full(len(after), ABSENT)
    rows = np.arange(known[0], len(after))
    found = positions(before, after[rows], "the fit")
    if len(strangers := rows[(found == ABSENT) & (rows < known[-1])]):
        raise ValueError(
            f"the new days list {after[strangers[0]]} among days that the fit has seen, and such "
            "labels don't tell where it belongs: give the days dates, or refit with init="
        )
    return rows, found


def check_one_value_a_day(old: Sample, known: pd.DatetimeIndex, new: pd.DatetimeIndex) -> None:
    """Refuse further days that are known days of daily data again, at another hour."""
    for near in (known.searchsorted(new) - 1, known.searchsorted(new)):
        seen = known[near.clip(0, len(known) - 1)]
        again = (seen.date == new.date) & (abs(new - seen) < _SHORTEST_DAY)
        if again.any() and len(np.unique(known.date)) == len(known):
            raise ValueError(
                f"{describe(old.name)} has one value a day, and the new one of {new[again][0]} is "
                f"for a day that the fit has seen, as {seen[again][0]}. Give the old and the new "
                "days the same time of day, as index.normalize() does"
            )


def _spliced(one: Sample, more: Sample) -> Splice:
    old, new = one.labels, more.labels
    if is_dated(old) != is_dated(new) and len(new):
        raise ValueError("the fit's days and the new ones must both have dates, or neither")
    before, after = comparable(old, new) if len(new) else (old, old[:0])
    if not after.is_unique:
        raise ValueError(f"the new days list {day_name(after[after.duplicated()][0])} twice")
    rows, found = _found(before, after) if len(new) else (np.empty(0, dtype=int),) * 2
    added = rows[found == ABSENT]
    if len(added) == 0:
        return Splice(old, len(old), np.arange(len(old)), rows, found)
    if isinstance(before, pd.DatetimeIndex):
        check_one_value_a_day(one, before, after[added])

    days = before.append(after[added])
    labels = old.append(new[added]) if old.dtype == new.dtype else days
    order = days.argsort(kind="stable") if _tells_the_order(before) else np.arange(len(days))
    found[found == ABSENT] = np.arange(len(old), len(days))
    places = order.argsort()
    index = labels[order].set_names(old.names)
    return Splice(index, len(index), places[: len(old)], rows, places[found])


def splices_of(old: Sequence[Sample], new: Sequence[Sample]) -> list[Splice]:
    """Work each distinct case out once."""
    before, after, known = Calendars.of(old), Calendars.of(new), {}
    longest, splices = max(len(sample.values) for sample in old), []
    for one, more, i, j in zip(old, new, before.numbers, after.numbers, strict=True):
        labelled = one.index is not None and more.index is not None and len(one.index) > 0
        key = i, j, labelled
        if key not in known and labelled:
            known[key] = _spliced(one, more)
        elif key not in known:
            known[key] = _appended(one, more, longest if len(one.values) else 0)
        splices.append(known[key])
    return splices
