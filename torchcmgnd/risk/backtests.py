"""Backtests of value-at-risk forecasts, from any source."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..data.samples import Sample, as_samples, describe, pair_up
from ..status import Status


def _alignable(a: pd.Index | None, b: pd.Index | None) -> bool:
    if a is None or b is None or a.equals(b):
        return False
    return all(isinstance(index, pd.DatetimeIndex) for index in (a, b)) or a.isin(b).any()


def paired(returns: Any, value_at_risk: Any, axis: int = 0) -> list[tuple[Sample, np.ndarray]]:
    """Give each series of returns its forecasts: by name and date if both have them."""
    samples = as_samples(returns, axis=axis, in_time_order=True)[0]
    if isinstance(value_at_risk, int | float) or getattr(value_at_risk, "ndim", 1) == 0:
        return [(sample, np.full(len(sample.values), float(value_at_risk))) for sample in samples]
    forecasts = as_samples(value_at_risk, axis=axis)[0]
    positions = pair_up([s.name for s in samples], [f.name for f in forecasts], "value_at_risk")
    forecasts = [forecasts[i] for i in positions]
    pairs = []
    for sample, forecast in zip(samples, forecasts, strict=True):
        values = forecast.values
        if _alignable(sample.index, forecast.index):
            values = pd.Series(values, forecast.index).reindex(sample.index).to_numpy()
        elif Status.NOT_NUMERIC in (sample.problem, forecast.problem):
            values = np.full(len(sample.values), np.nan)
        elif len(values) != len(sample.values):
            raise ValueError(
                f"{describe(sample.name)} has {len(sample.values)} returns "
                f"but {len(values)} forecasts"
            )
        pairs.append((sample, values))
    return pairs


def _deviance(observed: np.ndarray, expected: np.ndarray) -> float:
    return max(0.0, 2 * float(scipy.special.rel_entr(observed, expected).sum()))


def _one_series(x: np.ndarray, var: np.ndarray, alpha: float) -> dict[str, Any]:
    both = ~np.isnan(x + var)
    margin, n = (x + var)[both], int(both.sum())
    hits = (margin < 0).astype(int)
    counts: dict[str, Any] = {"n_obs": n, "n_breaches": int(hits.sum())}
    if n < 2:
        return {**counts, "note": "fewer than two days have both a return and a forecast"}
    coverage = _deviance(np.bincount(hits, minlength=2), n * np.array([1 - alpha, alpha]))
    moves = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    independence = _deviance(moves, np.outer(moves.sum(1), moves.sum(0)) / (n - 1))
    tests = {
        "kupiec": (coverage, 1),
        "independence": (independence, 1),
        "christoffersen": (coverage + independence, 2),
    }
    for name, (statistic, df) in tests.items():
        counts |= {name: statistic, f"{name}_p": scipy.special.chdtrc(df, statistic)}
    gains = alpha < 0.5 and np.median(var[both]) < 0
    note = "most forecasts are negative, but value at risk is a positive loss" if gains else ""
    return {
        **counts,
        "rate": hits.mean(),
        "quantile_loss": np.mean((alpha - hits) * margin),
        "note": note,
    }


def backtest(returns: Any, value_at_risk: Any, alpha: float, *, axis: int = 0) -> pd.DataFrame:
    """Count the returns below minus their value at risk, and test how often and how they come.

    Parameters
    ----------
    returns : data as for `fit`
    value_at_risk : data of the same form, or one number
        Each day's forecast, as a positive loss. Pandas objects are aligned by name and date. Days
        that lack a return or a forecast are left out.
    alpha : float
        Probability of the lower tail that the forecasts claim.

    Returns
    -------
    DataFrame
        One row for each series, with ``n_obs``, ``n_breaches``, their ``rate``, the mean
        ``quantile_loss`` (smaller is better), a ``note``, and three statistics, each with a p-value
        in a column ending in ``_p``: ``kupiec`` (the rate is alpha), ``independence`` (a breach
        doesn't foretell another) and ``christoffersen`` (both).

    Examples
    --------
    >>> backtest([0.5, -3.0, 1.0, -1.0], [2.0, 2.0, 2.0, 2.0], 0.25)[["n_breaches", "kupiec_p"]]
       n_breaches  kupiec_p
    0           1       1.0
    """
    if not 0 < alpha < 1:
        raise ValueError("alpha is the lower tail's probability and must lie between 0 and 1")
    rows = [
        {"series": s.name, **_one_series(s.values, var, alpha)}
        for s, var in paired(returns, value_at_risk, axis)
    ]
    tests = [
        f"{name}{end}"
        for name in ("kupiec", "independence", "christoffersen")
        for end in ("", "_p")
    ]
    return pd.DataFrame(
        rows, columns=["series", "n_obs", "n_breaches", "rate", *tests, "quantile_loss", "note"]
    )
