"""Matching the days of series and tables, whatever kind of index holds them."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.calendar import as_dates
from ..data.returns import listed
from ..data.samples import Sample
from ..status import DataWarning

_CALENDARS_REMEMBERED = 8  # a panel has few calendars, or else one for each series


def keys(index: pd.Index) -> pd.Index:
    """Return labels that compare across kinds of index: dates, if that is what they are."""
    dates = as_dates(index)
    return index if dates is None else dates


def is_dated(index: pd.Index | None) -> bool:
    return as_dates(index) is not None


def comparable(first: pd.Index, second: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return the `keys` of both. Dates without a time zone are taken to be in the other's."""
    first, second = keys(first), keys(second)
    if isinstance(first, pd.DatetimeIndex) and isinstance(second, pd.DatetimeIndex):
        if (first.tz is None) != (second.tz is None):
            return first.tz_localize(None), second.tz_localize(None)
        if first.tz is not None:
            return first, second.tz_convert(first.tz)
    return first, second


def identical(first: pd.Index, second: pd.Index) -> bool:
    """Whether the labels are equal, without pandas' deprecated reading of objects as dates."""
    return (first.dtype == object) == (second.dtype == object) and first.equals(second)


def positions(source: pd.Index, target: pd.Index, what: str) -> np.ndarray:
    """Find each day of ``target`` in ``source``, as -1 where it isn't there."""
    if identical(source, target):
        return np.arange(len(target))
    source, target = comparable(source, target)
    if not source.is_unique:
        raise ValueError(f"{what} lists the day {source[source.duplicated()][0]} twice")
    return np.asarray(source.get_indexer(target))


class Calendars(NamedTuple):
    """The few distinct indexes of many series, so that each is worked on once."""

    indexes: list[pd.Index]
    numbers: list[int]  # each series' position in `indexes`

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "Calendars":
        indexes: list[pd.Index] = []
        numbers = []
        for sample in samples:
            labels, recent = sample.labels, range(len(indexes))[::-1][:_CALENDARS_REMEMBERED]
            number = next((n for n in recent if indexes[n].equals(labels)), len(indexes))
            indexes += [labels] * (number == len(indexes))
            numbers.append(number)
        return cls(indexes, numbers)

    def joined(self) -> tuple[pd.Index, list[np.ndarray]]:
        """Return all days in order, and for each series the positions of its own among them."""
        filled = [index for index in self.indexes if len(index)] or self.indexes
        if len({is_dated(index) for index in filled}) > 1:
            raise ValueError("the series have no days in common: give all of them dates, or none")
        union = keys(filled[0])
        for index in filled[1:]:
            union = pd.Index.union(*comparable(union, index))
        found = [positions(union, index, "the data") for index in self.indexes]
        return union, [found[number] for number in self.numbers]


def warn_about_repeated_dates(samples: Sequence[Sample], stacklevel: int) -> None:
    """A row that was appended twice moves the paths twice."""
    calendars = Calendars.of(samples)
    suspect = [index.has_duplicates and is_dated(index) for index in calendars.indexes]
    repeated = {}
    for sample, number in zip(samples, calendars.numbers, strict=True):
        if suspect[number] and (days := sample.labels[sample.present]).has_duplicates:
            repeated[sample.name] = days[days.duplicated()][0]
    if repeated:
        warnings.warn(
            f"{listed(list(repeated))} has several values for one date, such as "
            f"{next(iter(repeated.values()))}, and each counts as a day of its own",
            DataWarning,
            stacklevel=stacklevel + 1,
        )
