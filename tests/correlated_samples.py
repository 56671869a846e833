"""Returns whose correlation is known on every day."""

import numpy as np
import pandas as pd


def as_panel(shocks):
    """Give shocks of unit variance a GARCH volatility. Also return each day's, and the next's."""
    x, variances = np.empty_like(shocks), [np.ones(shocks.shape[1])]
    for day, shock in enumerate(shocks):
        x[day] = np.sqrt(variances[-1]) * shock
        variances.append(0.03 + 0.07 * x[day] ** 2 + 0.9 * variances[-1])
    names = [f"S{i}" for i in range(shocks.shape[1])]
    return pd.DataFrame(x, pd.bdate_range("2005-01-03", periods=len(x)), names), np.sqrt(variances)


def equally_correlated(correlations, n_series, seed=0, df=8):
    """A panel with t shocks, all of whose pairs have each day's given correlation."""
    rng, share = np.random.default_rng(seed), np.asarray(correlations)[:, None]
    common, own = rng.standard_normal((len(share), 1)), rng.standard_normal((len(share), n_series))
    normal = np.sqrt(share) * common + np.sqrt(1 - share) * own
    return as_panel(normal * np.sqrt((df - 2) / rng.chisquare(df, (len(share), 1))))


def unit(q):
    return q / np.sqrt(np.outer(q.diagonal(), q.diagonal()))


def dcc(a, b, n_days, n_series, seed=0):
    """A panel that follows Engle's DCC, and the correlation matrix of the day after its last."""
    rng, long_run = np.random.default_rng(seed), 0.4 + 0.6 * np.eye(n_series)
    q, shocks = long_run, rng.standard_normal((n_days, n_series))
    for z in shocks:
        z[:] = np.linalg.cholesky(unit(q)) @ z
        q = (1 - a - b) * long_run + a * np.outer(z, z) + b * q
    return as_panel(shocks)[0], unit(q)
