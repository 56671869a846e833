"""Gives a result a moving correlation, with two coefficients estimated from pairs of series."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import scipy

from ..data.samples import numbers
from ..warning import warn
from .forecasting.outlook import Outlook, choices_of
from .forecasting.risk_table import Choice, statuses_of
from .forecasting.scenarios import CORRELATION, Moving
from .forecasting.scores import FEWEST_SHARED_DAYS, normal_scores
from .forecasting.transforms import past_transforms
from .record import Record
from .selection import Selection
from .soundness import is_sound

_Fitted = TypeVar("_Fitted", bound=Outlook)
Correlation = str | tuple[float, float]

_AT_REST = Moving(0.0, 0.0)
_MOST_PAIRS = 100  # all pairs live through the same days, so further ones tell little more
_TWINS = 0.999  # a pair as correlated as this has a likelihood that would swamp the others'
# The search is in the logarithms of a and of 1 - a - b, from the best of a few starts.
_BOUNDS = np.log([(1e-5, 0.3), (1e-3, 0.7)])
_STARTS = np.log(list(product((0.003, 0.01, 0.04), (0.003, 0.03, 0.3))))


def checked_correlation(correlation: Any) -> Correlation:
    """Check the keyword ``correlation``, which is best done before the fit."""
    if isinstance(correlation, str) and correlation in ("constant", "moving"):
        return correlation
    pair = None if isinstance(correlation, str | Real) else numbers(correlation)
    if pair is None or len(pair) != 2 or not (pair.min() >= 0 and pair.sum() < 1):
        raise ValueError(
            "correlation must be 'constant', 'moving', or two numbers (a, b) of at least 0 with "
            f"a + b below 1; got {correlation!r}"
        )
    return Moving(*pair.tolist())


def _products(scores: np.ndarray) -> np.ndarray:
    """Return x x, y y and x y of neighbouring pairs of series, as (days, 3, pairs).

    Each pair's shared days come first, and NaN follows them.
    """
    n_days, n_series = scores.shape
    nearest_first = ((i, i + gap) for gap in range(1, n_series) for i in range(n_series - gap))
    products = []
    for first, second in nearest_first:
        x, y = scores[:, first], scores[:, second]
        own = np.stack([x * x, y * y, x * y], 1)[~np.isnan(x + y)]
        xx, yy, xy = own.sum(0)
        if len(own) >= FEWEST_SHARED_DAYS and xy**2 < _TWINS**2 * xx * yy:
            products.append(np.pad(own, [(0, n_days - len(own)), (0, 0)], constant_values=np.nan))
        if len(products) == _MOST_PAIRS:
            break
    return np.stack(products, -1) if products else np.empty((n_days, 3, 0))


def _moving_at(point: np.ndarray) -> Moving:
    a, rest = np.exp(point).tolist()
    return Moving(a, max(1 - a - rest, 0.0))


def estimate(scores: np.ndarray) -> Moving:
    """Maximise the sum of the normal likelihoods of pairs of scores (days, series)."""
    products = _products(scores)
    if not products.size:
        return _AT_REST
    shared, long_run = ~np.isnan(products[:, 0]), np.nanmean(products, 0)
    surprises = np.nan_to_num(products - long_run)
    squares, cross = (products[:, 0] + products[:, 1])[shared], products[:, 2][shared]

    def deviance(moving: Moving) -> float:
        memory = np.zeros_like(surprises)
        for day in range(1, len(memory)):
            memory[day] = moving.b * memory[day - 1] + surprises[day - 1]
        xx, yy, xy = (long_run + moving.a * memory).transpose(1, 0, 2)
        rho = (xy / np.sqrt(xx * yy))[shared]
        unexplained = 1 - rho**2
        terms = np.log(unexplained) + (squares - 2 * rho * cross) / unexplained
        return float(terms.sum() / shared.shape[1])

    def at(point: np.ndarray) -> float:
        return deviance(_moving_at(point)) - at_rest

    at_rest, options = deviance(_AT_REST), {"gtol": 1e-3, "ftol": 1e-6, "eps": 1e-6}
    found = scipy.optimize.minimize(at, min(_STARTS, key=at), bounds=_BOUNDS, options=options)
    return _moving_at(found.x) if found.fun < 0 else _AT_REST


def _estimated(choices: Sequence[Choice]) -> Moving:
    """Estimate from the sound series, or from enough of them, spread over the panel."""
    sound = is_sound(statuses_of(choices))
    rows, n_used = np.flatnonzero(sound), min(sound.sum(), _MOST_PAIRS + 1)
    if n_used < 2:
        return _AT_REST
    used = np.isin(np.arange(len(sound)), rows[np.arange(n_used) * len(rows) // n_used])
    try:
        transforms = past_transforms(choices, used)
    except ValueError as error:  # which must not cost the fit
        warn(f"no correlation was estimated, since {error}")
        return _AT_REST
    return estimate(normal_scores(transforms.to_numpy()))


def _holding(result: Any, moving: Moving) -> Any:
    if isinstance(result, Selection):
        return replace(result, _batches=tuple(_holding(fit, moving) for fit in result._batches))
    record = result.record
    arrays = record.arrays | {CORRELATION: record.tensor([moving] * len(record.samples))}
    return replace(result, record=replace(record, arrays=arrays))


def with_correlation(result: _Fitted, correlation: Correlation) -> _Fitted:
    """Return a new fit or selection of any kind of one variable, under a `checked_correlation`."""
    if correlation == "constant":
        return result
    if isinstance(correlation, str):  # marked first, so that its days are put in time order
        correlation = _estimated(choices_of(_holding(result, _AT_REST)))
    return _holding(result, Moving(*correlation))


def correlation_columns(record: Record) -> dict[str, np.ndarray]:
    """Return the coefficients as columns of a fit's table; none for a constant correlation."""
    moving = Moving.of(record)
    named = {} if moving is None else moving._asdict()
    return {f"correlation_{n}": np.full(len(record.samples), value) for n, value in named.items()}
