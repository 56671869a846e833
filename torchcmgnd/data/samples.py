"""Whatever holds the user's series, as a list of checked samples."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..status import Status
from .calendar import time_keys

# The key in a frame's attrs under which log_returns names the series with a non-positive price.
NON_POSITIVE = "non_positive_prices"


@dataclass(frozen=True, eq=False)
class Sample:
    """One series in its given order, with NaN for missing observations.

    A table has ``values`` of shape (N, p), whose rows are the observations, and ``variables``.
    """

    name: Hashable
    values: np.ndarray
    weights: np.ndarray | None = None
    index: pd.Index | None = None
    problem: Status | None = None
    variables: tuple[Hashable, ...] = ()

    @property
    def present(self) -> np.ndarray:
        seen = ~np.isnan(self.values).any(axis=tuple(range(1, self.values.ndim)))
        return seen if self.weights is None else seen & (self.weights > 0)

    @property
    def labels(self) -> pd.Index:
        return pd.RangeIndex(len(self.values)) if self.index is None else self.index

    def observed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the observations that count, and their weights."""
        present = self.present
        weights = np.ones(present.sum()) if self.weights is None else self.weights[present]
        return self.values[present], weights


def describe(name: Hashable) -> str:
    return "the series" if name is None else f"series {name!r}"


def first_few(texts: Sequence[str], count: int = 5) -> str:
    """List up to ``count`` texts for a message, and say how many more there are."""
    more = len(texts) - count
    return ", ".join(texts[:count]) + (f" and {more} more" if more > 0 else "")


def _is_series(item: Any) -> bool:
    return (
        hasattr(item, "__len__")
        and not isinstance(item, str | bytes)
        and getattr(item, "ndim", 1) > 0
    )


def on_host(data: Any) -> Any:
    if isinstance(data, torch.Tensor):
        data = data.detach().cpu()
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy()
    return data


def split(data: Any, axis: int = 0) -> tuple[list[tuple[Hashable, Any]], bool]:
    """Return the named series in ``data``, and whether it was a single one."""
    if axis not in (0, 1, -1):
        raise ValueError(f"axis is the axis of the observations, 0 or 1; got {axis!r}")
    data = on_host(data)
    if isinstance(data, pd.DataFrame):
        return list((data if axis == 0 else data.T).items()), False
    if isinstance(data, Mapping):
        return list(data.items()), False
    if isinstance(data, list | tuple) and any(map(_is_series, [*data[:1], *data[-1:]])):
        names: list[Hashable] = [
            getattr(item, "name", None) for item in data if not torch.is_tensor(item)
        ]
        named = None not in names and len(set(names)) == len(data)
        return list(zip(names if named else range(len(data)), data, strict=True)), False
    if not _is_series(data) or isinstance(data, set):
        hint = (
            "; to fit a file, pass log_returns(read_prices(path))" if isinstance(data, str) else ""
        )
        raise TypeError(
            f"data must be a series or a table of numbers, got {type(data).__name__}{hint}"
        )
    if getattr(data, "ndim", 1) == 1:
        return [(getattr(data, "name", None), data)], True
    if data.ndim > 2:
        raise ValueError(f"data must have one or two dimensions, got shape {tuple(data.shape)}")
    table = data if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    return list(enumerate(table.T if axis == 0 else table)), False


def numbers(series: Any) -> np.ndarray | None:
    """Copy one series as float64, or return None if it is not a series of real numbers."""
    series = on_host(series)
    try:
        if isinstance(series, np.ma.MaskedArray):
            series = np.ma.filled(series.astype(float), np.nan)
        array = np.asarray(series)
        if array.dtype.kind == "O":
            if any(isinstance(value, str | bytes) for value in array.ravel()):
                return None
            array = np.where(pd.isna(array), np.nan, array)
        elif array.dtype.kind not in "fiub":
            return None
        return array.astype(np.float64) if array.ndim == 1 else None
    except (TypeError, ValueError):
        return None


def checked(
    name: Hashable,
    values: np.ndarray,
    weights: np.ndarray | None = None,
    index: pd.Index | None = None,
) -> Sample:
    """Make a sample, noting why it can't be fitted if it can't."""
    if weights is not None:
        one_each = len(weights) == len(values)
        given = weights[Sample(name, values).present] if one_each else np.array([np.nan])
        if not (np.isfinite(given) & (given >= 0)).all():
            return Sample(name, values, None, index, Status.BAD_WEIGHTS)
    seen = values[Sample(name, values, weights).present]
    problem = None
    if len(seen) == 0:
        problem = Status.EMPTY
    elif np.isinf(seen).any():
        problem = Status.INFINITE
    elif len(seen) == 1:
        problem = Status.TOO_FEW_OBSERVATIONS
    elif seen.min() == seen.max():
        problem = Status.CONSTANT
    return Sample(name, values, weights, index, problem)


def pair_up(names: list[Hashable], others: list[Hashable], what: str) -> list[int]:
    """Find each series among ``others``: by name, or by position where either side has no names."""
    position = {name: i for i, name in enumerate(others)}
    if all(name in position for name in names):
        return [position[name] for name in names]
    in_order = list(range(len(names)))
    if len(others) == len(names) and (len(names) == 1 or in_order in (names, others)):
        return in_order
    missing = next(name for name in names if name not in position)
    raise ValueError(f"{what} needs an entry for each series, but lacks {describe(missing)}")


def weights_by_series(sample_weight: Any, names: list[Hashable], axis: int) -> list[Any]:
    if sample_weight is None:
        return [None] * len(names)
    columns, shared = split(sample_weight, axis)
    weights = [column for _, column in columns]
    if shared:
        return weights * len(names)
    return [weights[i] for i in pair_up(names, [name for name, _ in columns], "sample_weight")]


def aligned_weights(given: Any, index: pd.Index | None) -> np.ndarray | None:
    """Read one sample's weights, by label where both have labels; NaN if they aren't numbers."""
    if given is None:
        return None
    if isinstance(given, pd.Series) and index is not None and not given.index.equals(index):
        alignable = given.index.is_unique and index.isin(given.index).any()
        given = given.reindex(index) if alignable else given
    weights = numbers(given)
    return np.array([np.nan]) if weights is None else weights


def _check_time_order(columns: list[tuple[Hashable, Any]]) -> None:
    for name, column in columns:
        dates = time_keys(getattr(column, "index", None))
        if dates is not None and not dates.is_monotonic_increasing:
            as_text = any(isinstance(label, str) for label in column.index[:1])
            first = "convert them with pandas.to_datetime, and " if as_text else ""
            raise ValueError(f"the dates of {describe(name)} must ascend; {first}call sort_index()")


def as_samples(
    data: Any, sample_weight: Any = None, axis: int = 0, in_time_order: bool = False
) -> tuple[list[Sample], bool]:
    """Return the samples in ``data``, and whether it was a single series."""
    columns, single = split(data, axis)
    if not columns:
        raise ValueError("the data is empty: it holds no series")
    names = [name for name, _ in columns]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise ValueError(f"series names must differ, but {repeated[0]!r} is repeated")
    if in_time_order:
        # A frame's series share one index.
        _check_time_order(columns[:1] if isinstance(data, pd.DataFrame) else columns)
    non_positive = getattr(data, "attrs", {}).get(NON_POSITIVE, ())
    samples = []
    for (name, column), given in zip(
        columns, weights_by_series(sample_weight, names, axis), strict=True
    ):
        values, index = numbers(column), column.index if isinstance(column, pd.Series) else None
        if values is None:
            sample = Sample(name, np.empty(0), problem=Status.NOT_NUMERIC)
        else:
            sample = checked(name, values, aligned_weights(given, index), index)
        if sample.problem is Status.INFINITE and name in non_positive:
            sample = Sample(name, sample.values, None, index, Status.NON_POSITIVE_PRICE)
        samples.append(sample)
    return samples, single


def padded(rows: list[np.ndarray], fill: float, length: int | None = None) -> np.ndarray:
    """Stack rows of different lengths, filling their ends."""
    table = np.full((len(rows), length or max(map(len, rows))), fill)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    return table


def labelled(samples: Sequence[Sample], rows: Any, single: bool) -> Any:
    """Index each sample's row of figures by its dates: a Series, or a DataFrame by series."""
    columns = [
        pd.Series(row[: len(sample.values)], sample.labels, name=sample.name)
        for sample, row in zip(samples, rows, strict=True)
    ]
    return columns[0] if single else pd.concat(columns, axis=1, sort=not _share_labels(samples))


def _share_labels(samples: Sequence[Sample]) -> bool:
    return all(sample.labels.equals(samples[0].labels) for sample in samples)
