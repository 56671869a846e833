"""Each day's loss of a risk forecast, and the test between two forecasters' losses."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..checks import tail_probability
from ..data.naming import listed
from ..data.samples import labelled, split
from ..warning import warn
from .pairing import forecasts_of, paired

# The long-run variance of n days uses this many cosines times n^(2/3). Fewer would cost power,
# and more would reach frequencies at which persistent losses have less variance than their mean.
_COSINES = 0.4


def quantile_loss(x: np.ndarray, var: np.ndarray, alpha: float) -> np.ndarray:
    """``(alpha - [x < -VaR]) * (x + VaR)``, whose mean the true quantile minimises."""
    return (alpha - (x < -var)) * (x + var)


def joint_loss(x: np.ndarray, var: np.ndarray, es: np.ndarray, alpha: float) -> np.ndarray:
    """Fissler and Ziegel's loss FZ0, whose mean the true VaR and ES minimise together."""
    return (var + np.maximum(-x - var, 0) / alpha) / es + np.log(es) - 1


def losses(
    returns: Any,
    value_at_risk: Any,
    alpha: float,
    *,
    expected_shortfall: Any = None,
    axis: int = 0,
) -> Any:
    """Score each day's forecast, for `compare`. Smaller is better.

    For value at risk alone this is the quantile loss, ``(alpha - [x < -VaR]) * (x + VaR)``. With
    ``expected_shortfall`` it is the joint loss FZ0,
    ``(VaR + max(-x - VaR, 0) / alpha) / ES + log(ES) - 1``.

    Parameters
    ----------
    returns, value_at_risk, alpha, expected_shortfall, axis : as for `backtest`

    Returns
    -------
    Series, or DataFrame of shape (days, series)
        With the dates of ``returns``, and NaN on days that lack a return or a forecast.

    Examples
    --------
    >>> losses([1.0, -4.0], 3.0, 0.25).tolist()
    [1.0, 0.75]
    """
    alpha = tail_probability(alpha)
    samples, rows, unscored = [], [], []
    for sample, var, es in forecasts_of(returns, value_at_risk, expected_shortfall, axis, alpha):
        samples.append(sample)
        if es is None:
            rows.append(quantile_loss(sample.values, var, alpha))
            continue
        unscored += [sample.name] * bool((es <= 0).any())
        rows.append(joint_loss(sample.values, var, np.where(es > 0, es, np.nan), alpha))
    if unscored:
        message = f"{listed(unscored)} has days whose expected shortfall is not a positive loss"
        warn(f"{message}; their loss is NaN")
    return labelled(samples, rows, single=split(returns, axis)[1])


def _diebold_mariano(a: np.ndarray, b: np.ndarray) -> dict[str, Any]:
    both = ~(np.isnan(a) | np.isnan(b))
    a, b, n = a[both], b[both], int(both.sum())
    if n < 2:
        return {"n_obs": n, "note": "fewer than two days have both losses"}
    if not np.isfinite([a, b]).all():
        return {"n_obs": n, "note": "a loss is infinite"}
    gap = a - b
    row = {"n_obs": n, "loss_a": a.mean(), "loss_b": b.mean(), "difference": gap.mean()}
    if np.ptp(gap) <= 4 * np.finfo(float).eps * np.abs([a, b]).max():
        return {**row, "note": "the losses differ by the same amount on every day"}
    df = max(1, int(_COSINES * n ** (2 / 3)))
    slowest = scipy.fft.dct(gap, norm="ortho")[1 : df + 1]
    statistic = gap.mean() / np.sqrt(np.mean(slowest**2) / n)
    p_value = 2 * scipy.special.stdtr(df, -abs(statistic))
    return {**row, "statistic": statistic, "p_value": p_value, "note": ""}


def compare(losses_a: Any, losses_b: Any, *, axis: int = 0) -> pd.DataFrame:
    """Test whether two forecasters have the same mean loss, by the Diebold-Mariano test.

    The standard error allows for autocorrelation: it comes from the ``0.4 * n^(2/3)`` slowest
    cosines in the n daily differences, and the statistic is referred to Student's t with that many
    degrees of freedom.

    Parameters
    ----------
    losses_a, losses_b : data as for `fit`
        Each day's loss, such as `losses` or minus a log score. Pandas objects are aligned by name
        and date. Days that lack either loss are left out.
    axis : int, default 0
        The axis of the days in a table.

    Returns
    -------
    DataFrame
        One row for each series, with ``n_obs``, the means ``loss_a`` and ``loss_b``, their
        ``difference``, the ``statistic``, its two-sided ``p_value`` and a ``note``. The difference
        and the statistic are negative where the first forecaster is the better one.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(size=1000)
    >>> test = compare(losses(x, 1.64, 0.05), losses(x, 1.0, 0.05)).iloc[0]
    >>> bool(test["statistic"] < 0), bool(test["p_value"] < 0.01)
    (True, True)
    """
    rows = [
        {"series": sample.name, **_diebold_mariano(sample.values, other)}
        for sample, other in paired(losses_a, losses_b, axis, "losses_b")
    ]
    figures = ["n_obs", "loss_a", "loss_b", "difference", "statistic", "p_value"]
    return pd.DataFrame(rows, columns=["series", *figures, "note"])
