"""A test of the volatility clustering that a model leaves."""

import numpy as np
import pandas as pd
import scipy

from ..checks import whole
from ..fitting.univariate_fit import UnivariateFit
from .outcomes import require_fit, status_notes
from .transforms import transforms_of


def _ljung_box(values: np.ndarray, lags: int) -> float:
    """``n (n + 2)`` times the sum over lags k of ``rho[k]^2 / (n - k)``."""
    n, centred, k = len(values), values - values.mean(), np.arange(1, lags + 1)
    rho = np.array([centred[lag:] @ centred[:-lag] for lag in k]) / (centred @ centred)
    return float(n * (n + 2) * np.sum(rho**2 / (n - k)))


def clustering_test(fit: UnivariateFit, lags: int = 10) -> pd.DataFrame:
    """Test whether large surprises still follow one another, once the model has had its say.

    A day's surprise is the size of its normal score: ``|ndtri(u)|``, where ``u`` is the fitted cdf
    at that day's observation. The Ljung-Box statistic sums the squares of their autocorrelations
    over the fitted days. A small p-value means that the model misses some of the clustering.

    Parameters
    ----------
    fit : Fit or DynamicFit
        Of observations in time order. Missing days are skipped.
    lags : int, default 10

    Returns
    -------
    DataFrame
        One row for each series: series, statistic, df, p_value and note.

    Examples
    --------
    >>> from torchcmgnd import fit
    >>> x = np.random.default_rng(0).normal(size=1000) * np.repeat([1, 3, 1, 3], 250)
    >>> bool(clustering_test(fit(x, 1))["p_value"][0] < 0.001)
    True
    """
    require_fit(fit)
    lags, notes = whole("lags", lags), status_notes(fit)
    statistic, testable = np.full(len(fit), np.nan), np.flatnonzero(notes == "").tolist()
    for row, transforms in zip(testable, transforms_of(fit, testable), strict=True):
        if len(transforms.u) > 2 * lags:
            statistic[row] = _ljung_box(np.abs(transforms.normal_scores), lags)
        else:
            notes[row] = f"it needs more than {2 * lags} observations: use fewer lags"
    p = scipy.special.chdtrc(lags, statistic)
    return pd.DataFrame(
        {"series": fit.names, "statistic": statistic, "df": lags, "p_value": p, "note": notes}
    )
