"""Log-returns from prices, and telling the two apart."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..status import DataWarning, Status
from ..torch_modes import widest_dtype
from .calendar import time_keys
from .samples import NON_POSITIVE, Sample, describe, first_few, numbers, split

# A jump looks like a split if it is far beyond the series' ordinary moves, and lies within an
# ordinary move of a split's ratio. All three are in standard deviations of the ordinary moves.
_FAR = 6.0
_NEAR_WHOLE_RATIO = 4.0
_NEAR_THREE_FOR_TWO = 2.0  # tighter, because real crashes are of this size too
_SMALLEST_SPLIT = 30.0  # in percent: three for two is a return of -40.5
_SD_PER_MEDIAN_MOVE = 1.4826  # as for a normal distribution

# Prices are told from returns by `_drift`, which is 4 for a random walk and 1 for noise.
_STRIDE = 16  # steps; a random walk spreads with the square root of their number
_FEWEST_VALUES, _MOST_VALUES = 60, 2000  # from which the drift is measured
_ONE_WAY = 0.9  # values that go this share of their path in one direction were sorted
_NOISE_UP_TO, _WALK_FROM, _WALK_UP_TO = 1.2, 2.5, 9
NEGATIVE_SHARE = 0.2  # the least share of returns that are negative; hardly any prices are


def listed(names: Sequence[Hashable]) -> str:
    """Name the first few series."""
    if len(names) == 1:
        return describe(names[0])
    return "series " + first_few(list(map(repr, names)))


def _drift(values: np.ndarray) -> float:
    """Return the median move over `_STRIDE` steps in units of that over one; NaN if unclear."""
    values = values[np.isfinite(values)][:_MOST_VALUES]
    if len(values) < _FEWEST_VALUES:
        return np.nan
    steps = np.abs(np.diff(values))
    step, stride = np.median(steps), np.median(np.abs(values[_STRIDE:] - values[:-_STRIDE]))
    monotone = abs(values[-1] - values[0]) > _ONE_WAY * steps.sum()
    return float(stride / step) if step > 0 and not monotone else np.nan


def _looks_like_returns(values: np.ndarray) -> bool:
    often_negative = (values < 0).sum() > NEGATIVE_SHARE * np.isfinite(values).sum()
    return bool(often_negative or _drift(values) < _NOISE_UP_TO)


def warn_about_prices(samples: Sequence[Sample], stacklevel: int) -> None:
    """Warn if data that should be returns is positive and wanders like prices."""
    names = [
        s.name
        for s in samples
        if s.problem is None
        and not (s.values <= 0).any()
        and _WALK_FROM < _drift(s.values) < _WALK_UP_TO
    ]
    if names:
        message = (
            f"{listed(names)} looks like prices, not returns: pass it through log_returns first"
        )
        warnings.warn(message, DataWarning, stacklevel=stacklevel + 1)


def _one_series(prices: np.ndarray) -> np.ndarray:
    """Returns aligned with the prices; minus infinity beside a price that is not positive."""
    days = np.flatnonzero(~np.isnan(prices))
    returns, traded = np.full(len(prices), np.nan), prices[days]
    with np.errstate(divide="ignore", invalid="ignore"):
        steps = 100 * np.diff(np.log(traded))
    bad = (traded[1:] <= 0) | (traded[:-1] <= 0)
    returns[days[1:]] = np.where(bad, -np.inf, np.where(np.isnan(steps), np.inf, steps))
    return returns[1:]


def _split_like(returns: np.ndarray) -> list[int]:
    """Find the returns that look like a split, or a reverse split, that was not adjusted for."""
    days = np.flatnonzero(np.isfinite(returns))
    sizes = np.abs(returns[days])
    large = np.flatnonzero(sizes > _SMALLEST_SPLIT)
    if not len(large):
        return []
    daily = _SD_PER_MEDIAN_MOVE * np.quantile(sizes[sizes > 0], 0.5, method="lower")
    spans = np.diff(days, prepend=days[0] - 1)
    day, size, ordinary = days[large], sizes[large], daily * np.sqrt(spans[large])
    with np.errstate(over="ignore"):
        whole_ratio = np.maximum(2, np.exp(size / 100).round())
    near = np.abs(size - 100 * np.log(whole_ratio)) < _NEAR_WHOLE_RATIO * ordinary
    near |= np.abs(returns[day] + 100 * np.log(3 / 2)) < _NEAR_THREE_FOR_TWO * ordinary
    return day[near & (size > _FAR * ordinary)].tolist()


def _describe_jump(name: Hashable, prices: Any, returns: np.ndarray, day: int) -> str:
    when = f"at position {day + 1}"
    if isinstance(prices, pd.Series):
        when = f"on {str(prices.index[day + 1]).removesuffix(' 00:00:00')}"
    return f"{describe(name)} {when} ({returns[day]:+.0f}%)"


def _warn_about_splits(jumps: list[str]) -> None:
    message = (
        f"a jump looks like an unadjusted split, and was left as it is: {first_few(jumps)}; "
        "if it is one, use adjusted prices or the vendor's returns"
    )
    warnings.warn(message, DataWarning, stacklevel=3)


def _oldest_first(prices: Any) -> Any:
    dates = time_keys(getattr(prices, "index", None))
    if dates is None or dates.is_monotonic_increasing:
        return prices
    return prices.iloc[dates.argsort(kind="stable")]


def _like_tensor(returns: np.ndarray, prices: torch.Tensor) -> torch.Tensor:
    dtype = prices.dtype if prices.is_floating_point() else widest_dtype(prices.device)
    return torch.from_numpy(returns).to(dtype).to(prices.device)


def log_returns(prices: Any) -> Any:
    """Compute percentage log-returns, ``100 * diff(log(prices))``.

    Each series is differenced over its own trading days: a missing price is skipped, and the next
    return spans the gap. A jump that looks like an unadjusted split stays, with a `DataWarning`.

    Parameters
    ----------
    prices : DataFrame, Series, array, tensor, or a list or dict of series
        Shape (days,) or (days, series), oldest first. Dates of any type in a pandas index are
        sorted.

    Returns
    -------
    The same kind of container, one day shorter, with NaN where there was no price.

    Raises
    ------
    ValueError
        If every series holds text or a non-positive price. If only some do, there is a warning,
        and `fit` gives those series a status that says so.

    Examples
    --------
    >>> log_returns([100.0, float("nan"), 101.0]).round(3)
    array([  nan, 0.995])
    """
    prices = _oldest_first(prices)
    columns, single = split(prices)
    results: dict[Hashable, Any] = {}
    problems: dict[Status, list[Hashable]] = {}
    suspects, jumps = [], []
    for position, (name, column) in enumerate(columns):
        column = column if isinstance(prices, pd.DataFrame) else _oldest_first(column)
        values = numbers(column)
        if values is None:
            problems.setdefault(Status.NOT_NUMERIC, []).append(name)
            results[position] = column.iloc[1:] if isinstance(column, pd.Series) else column[1:]
            continue
        if (values <= 0).any():
            problems.setdefault(Status.NON_POSITIVE_PRICE, []).append(name)
        results[position] = returns = _one_series(values)
        if _looks_like_returns(values):
            suspects.append(name)
        else:
            jumps += [_describe_jump(name, column, returns, day) for day in _split_like(returns)]
        if isinstance(column, pd.Series) and not isinstance(prices, pd.DataFrame):
            results[position] = pd.Series(returns, column.index[1:], name=column.name)

    notes = [f"{listed(names)}: {status.advice}" for status, names in problems.items()]
    if suspects:
        notes.append(f"{listed(suspects)} looks like returns already, not prices")
        warnings.warn(notes[-1], DataWarning, stacklevel=2)
    if not columns or sum(map(len, problems.values())) == len(columns):
        raise ValueError("; ".join(notes) or "the prices are empty")
    if problems:
        warnings.warn("; ".join(notes[: len(problems)]), DataWarning, stacklevel=2)
    if jumps:
        _warn_about_splits(jumps)

    if isinstance(prices, pd.DataFrame):
        frame = pd.DataFrame({p: np.asarray(r) for p, r in results.items()}, index=prices.index[1:])
        frame.columns = prices.columns
        if Status.NON_POSITIVE_PRICE in problems:
            frame.attrs[NON_POSITIVE] = problems[Status.NON_POSITIVE_PRICE]
        return frame
    if isinstance(prices, Mapping):
        return dict(zip(prices, results.values(), strict=True))
    if isinstance(prices, list | tuple) and not single:
        return list(results.values())
    array = results[0] if single else np.stack(list(results.values()), 1)
    return _like_tensor(array, prices) if isinstance(prices, torch.Tensor) else array
