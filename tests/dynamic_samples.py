"""Simulated panels, and a filter in plain numpy that owes nothing to the library."""

import numpy as np
import pandas as pd
from scipy import stats

from torchcmgnd.dynamics import ScoreDriven

# Every number differs from every other, so that a test sees any two of them swapped.
PANEL_LEVELS = {"weights": 1.0, "loc": 0.05, "scale": 1.2, "nu": 6.0, "skew": -0.1}
PANEL_DYNAMICS = {"alpha": [0.025, 0.04], "beta": [0.99, 0.8], "leverage": [0.008, 0.03]}
MARKET_EFFECT = 0.1


def dated(values):
    values = np.asarray(values)
    days = pd.bdate_range("2010-01-04", periods=len(values))
    return pd.DataFrame(values, days).add_prefix("S")


def correlated_uniforms(n_days, n_series, correlation=0.5, seed=0):
    rng = np.random.default_rng(seed)
    common, own = rng.standard_normal((n_days, 1)), rng.standard_normal((n_days, n_series))
    return stats.norm.cdf(np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own)


def market_panel(n_days, n_series, seed=0):
    """Returns that follow `fit_panel`'s own model."""
    model = ScoreDriven(
        **PANEL_LEVELS,
        **PANEL_DYNAMICS,
        gamma={"market": MARKET_EFFECT},
        family="skewt",
        timescales=2,
    )
    return dated(model.simulate_from(correlated_uniforms(n_days, n_series, seed=seed)))


def ragged(returns):
    """Give the second series holidays of its own, and the third a late listing."""
    returns = returns.copy()
    returns.iloc[3::17, 1] = np.nan
    returns.iloc[: len(returns) // 4, 2] = np.nan
    return returns


def noise_like(returns, name, seed):
    return pd.Series(
        np.random.default_rng(seed).standard_normal(len(returns)), returns.index, name=name
    )


def bounded(u):
    return 8 * np.tanh(u / 8)


def market_shock(returns):
    """The documented shock, by pandas' own exponentially weighted mean."""

    def falls(x):
        x = x.dropna()
        return bounded(-x / np.sqrt((x**2).ewm(alpha=0.03, min_periods=10).mean().shift()))

    return returns.apply(falls).mean(axis=1).fillna(0.0)


def t_log_densities(x, loc, scale, nu, alpha, beta, leverage, pushes, phi, shifts):
    """Filter a Student t with a slow and a fast path, by its score's closed form."""
    state, earlier, scores = np.zeros(2), [], []
    for value, push, shift in zip(x, pushes, shifts, strict=True):
        if np.isnan(value):
            scores.append(np.nan)
            continue
        lags = sum(p * (past - loc) for p, past in zip(phi, earlier[::-1], strict=False))
        centre, width = loc + lags + shift, scale * np.exp(state.sum())
        z = (value - centre) / width
        scores.append(stats.t.logpdf(value, nu, centre, width))
        score = (nu + 1) * z * z / (nu + z * z) - 1
        state = np.multiply(beta, state) + np.multiply(alpha, bounded(score))
        state += np.multiply(leverage, bounded(-z)) + np.array([0, push])
        earlier.append(value)
    return np.array(scores)
