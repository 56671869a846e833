"""Backtests of value at risk and expected shortfall, from any source."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..checks import tail_probability
from .pairing import BAD_SHORTFALL, Forecasts, forecasts_of
from .scoring import joint_loss, quantile_loss

# The Basel Committee's zones begin where a right model has this chance of no more breaches.
_YELLOW_FROM, _RED_FROM = 0.95, 0.9999

_COLUMNS = (
    *("series", "n_obs", "n_breaches", "rate", "kupiec", "kupiec_p"),
    *("independence", "independence_p", "christoffersen", "christoffersen_p"),
    *("quantile_loss", "note", "traffic_light"),
)
_SHORTFALL_COLUMNS = ("acerbi_szekely", "acerbi_szekely_p", "joint_loss")


def _deviance(observed: np.ndarray, expected: np.ndarray) -> float:
    return max(0.0, 2 * float(scipy.special.rel_entr(observed, expected).sum()))


def _breach_tests(hits: np.ndarray, alpha: float) -> dict[str, float]:
    """Likelihood-ratio tests of the rate of breaches, of their independence, and of both."""
    n = len(hits)
    coverage = _deviance(np.bincount(hits, minlength=2), n * np.array([1 - alpha, alpha]))
    moves = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    independence = _deviance(moves, np.outer(moves.sum(1), moves.sum(0)) / (n - 1))
    tests = {
        "kupiec": (coverage, 1),
        "independence": (independence, 1),
        "christoffersen": (coverage + independence, 2),
    }
    columns: dict[str, float] = {}
    for name, (statistic, df) in tests.items():
        columns |= {name: statistic, f"{name}_p": scipy.special.chdtrc(df, statistic)}
    return columns


def _traffic_light(n_breaches: int, n_days: int, alpha: float) -> str:
    chance = scipy.special.bdtr(n_breaches, n_days, alpha)
    if n_breaches == 0 or chance < _YELLOW_FROM:
        return "green"
    return "yellow" if chance < _RED_FROM else "red"


def _p_of_negative_mean(terms: np.ndarray) -> float:
    """One-sided t test with Hall's correction for skewness.

    With ``t = mean / sd`` and the skewness ``g``, ``t + g t^2 / 3 + g^2 t^3 / 27 + g / (6 n)`` is
    close to normal with variance ``1 / n``. Without it, a 5% test of 1,000 days rejects 1% to 2%.
    """
    n, mean, spread = len(terms), terms.mean(), terms.std()
    if spread == 0:
        return float(mean >= 0)
    t, skewness = mean / spread, np.mean(((terms - mean) / spread) ** 3)
    corrected = t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / (6 * n)
    return float(scipy.special.ndtr(np.sqrt(n) * corrected))


def _shortfall_test(x: np.ndarray, var: np.ndarray, es: np.ndarray, alpha: float) -> dict[str, Any]:
    """Acerbi and Szekely's minimally biased test: the mean of ``1 - realised / ES``."""
    realised = var + np.maximum(-x - var, 0) / alpha
    terms = 1 - realised / es
    return {
        "acerbi_szekely": terms.mean(),
        "acerbi_szekely_p": _p_of_negative_mean(terms),
        "joint_loss": joint_loss(x, var, es, alpha).mean(),
    }


def _one_series(forecasts: Forecasts, alpha: float) -> dict[str, Any]:
    days = forecasts.complete
    x, var = forecasts.sample.values[days], forecasts.value_at_risk[days]
    hits = (x < -var).astype(int)
    row: dict[str, Any] = {"n_obs": len(x), "n_breaches": int(hits.sum())}
    if len(x) < 2:
        return {**row, "note": "fewer than two days have both a return and a forecast"}
    row |= {
        "rate": hits.mean(),
        **_breach_tests(hits, alpha),
        "quantile_loss": quantile_loss(x, var, alpha).mean(),
        "traffic_light": _traffic_light(row["n_breaches"], len(x), alpha),
    }
    notes = forecasts.slips(alpha)
    if alpha > 0.5 and np.median(var) > 0:
        notes.insert(0, f"alpha is the lower tail's probability: did you mean {1 - alpha:.6g}?")
    if forecasts.expected_shortfall is not None:
        es = forecasts.expected_shortfall[days]
        if not np.isfinite([x, var, es]).all():
            notes.append("a return or a forecast is infinite, so the shortfall is not tested")
        elif BAD_SHORTFALL not in notes:
            row |= _shortfall_test(x, var, es, alpha)
    return {**row, "note": "; ".join(notes)}


def backtest(
    returns: Any,
    value_at_risk: Any,
    alpha: float,
    *,
    expected_shortfall: Any = None,
    axis: int = 0,
) -> pd.DataFrame:
    """Count the returns below minus their value at risk, and test how often and how they come.

    Parameters
    ----------
    returns : data as for `fit`
    value_at_risk : data of the same form, or one number
        Each day's forecast, as a positive loss. Pandas objects are aligned by name and date. Days
        that lack a return or a forecast are left out.
    alpha : float
        Probability of the lower tail that the forecasts claim.
    expected_shortfall : optional
        Each day's forecast at the same ``alpha``, given like ``value_at_risk``.
    axis : int, default 0
        The axis of the days in a table.

    Returns
    -------
    DataFrame
        One row for each series, with ``n_obs``, ``n_breaches``, their ``rate``, the mean
        ``quantile_loss`` (smaller is better), a ``note``, the Basel ``traffic_light``, and three
        statistics, each with a p-value in a column ending in ``_p``: ``kupiec`` (the rate is
        alpha), ``independence`` (a breach doesn't foretell another) and ``christoffersen`` (both).

        With ``expected_shortfall`` there are also the mean ``joint_loss`` (see `losses`), and
        ``acerbi_szekely`` with its one-sided p-value. That statistic is -0.1 where the shortfall
        that came was 10% above its forecast.

    Examples
    --------
    >>> backtest([0.5, -3.0, 1.0, -1.0], [2.0, 2.0, 2.0, 2.0], 0.25)[["n_breaches", "kupiec_p"]]
       n_breaches  kupiec_p
    0           1       1.0
    """
    alpha = tail_probability(alpha)
    rows = [
        {"series": forecasts.sample.name, **_one_series(forecasts, alpha)}
        for forecasts in forecasts_of(returns, value_at_risk, expected_shortfall, axis, alpha)
    ]
    extra = () if expected_shortfall is None else _SHORTFALL_COLUMNS
    return pd.DataFrame(rows, columns=[*_COLUMNS, *extra])
