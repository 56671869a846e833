"""Risk forecasts beside their rivals: python tests/benchmarks/forecasts.py [PRICES]"""

from functools import partial

import numpy as np
import pandas as pd
from measure import DEVICE, columns, race, start
from scipy import stats

import torchcmgnd as tc

OURS = {"device": DEVICE, "progress": False}
LEVELS = (0.01, 0.025)
EARLY_SHARE, LEAST_EARLY_DAYS = 0.7, 500

GARCH = {
    "GARCH-t": {"dist": "t"},
    "GJR-t": {"o": 1, "dist": "t"},
    "EGARCH-skewt": {"o": 1, "vol": "EGARCH", "dist": "skewt"},
    "TARCH-skewt": {"o": 1, "power": 1.0, "dist": "skewt"},
}
RIVALS = list(GARCH)[1:]
MIXTURE = {"n_components": 2, "constraints": "CCU"}
SKEWED_T = {"n_components": 1, "family": "skewt"}
WITH_MARKET = {"timescales": 2, "covariates": "market"}
MODELS = {
    "GND mixture, CCU": partial(tc.fit_dynamic, **MIXTURE),
    "single t": partial(tc.fit_dynamic, n_components=1, family="t"),
    "+ skew": partial(tc.fit_dynamic, **SKEWED_T),
    "+ two timescales": partial(tc.fit_dynamic, **SKEWED_T, timescales=2),
    "+ market": partial(tc.fit_dynamic, **SKEWED_T, **WITH_MARKET),
    "+ pooled dynamics": partial(tc.fit_dynamic, **SKEWED_T, **WITH_MARKET, pool="dynamics"),
    "+ all pooled": partial(tc.fit_dynamic, **SKEWED_T, **WITH_MARKET, pool="all"),
    "fit_panel": tc.fit_panel,
}


def report(returns, forecasts):
    """Backtest each model's ``forecast(alpha)``, and count the series that reject it at 5%."""
    rows = {}
    for alpha in LEVELS:
        for name, forecast in forecasts.items():
            table = tc.risk.backtest(returns, forecast(alpha), alpha).query("n_obs > 1")
            rows[alpha, name] = {
                "days": table["n_obs"].sum(),
                "breaches, %": 100 * table["n_breaches"].sum() / table["n_obs"].sum(),
                **{
                    t: (table[f"{t}_p"] < 0.05).sum()
                    for t in ("kupiec", "independence", "christoffersen")
                },
                "quantile loss": table["quantile_loss"].mean(),
            }
    print(pd.DataFrame.from_dict(rows, orient="index").round(4).to_string())


def rolling(returns, window=1000, step=20):
    models = {
        "CMGND, CCU": (2, "CCU", "gnd"),
        "normal": (1, None, "normal"),
        "single t": (1, None, "t"),
    }
    forecasts = {}
    for name, (k, code, family) in models.items():
        result = tc.risk.rolling(returns, k, code, family=family, window=window, step=step, **OURS)
        forecasts[name] = result.value_at_risk
        print(f"{name}: {result}")

    def historical(x, alpha):
        """From the same windows, refreshed on the same days."""
        quantile = x.dropna().rolling(window).quantile(alpha).shift()
        return -quantile.where((np.arange(len(quantile)) - window) % step == 0).ffill()

    report(
        returns, {**forecasts, "historical": lambda alpha: returns.apply(historical, alpha=alpha)}
    )


def split(returns):
    """Cut at one date, and leave out the series with too few days before it."""
    n = int(EARLY_SHARE * len(returns))
    kept = returns.loc[:, returns.iloc[:n].count() >= LEAST_EARLY_DAYS]
    print(f"{kept.shape[1]} series, fitted up to {kept.index[n - 1]}", end=", ")
    print(f"scored on {kept.iloc[n:].count().sum()} later returns")
    return kept.iloc[:n], kept.iloc[n:]


def garch(x, name, last=None):
    from arch import arch_model

    return arch_model(x, rescale=False, **GARCH[name]).fit(last_obs=last, disp="off")


class GarchForecasts:
    """One of arch's models on each series, answering as a `Filtered` does."""

    def __init__(self, early, late, name):
        self.laws, scores = {}, {}
        for series in early:
            x, n = late[series].dropna(), early[series].count()
            result = garch(np.concatenate([early[series].dropna(), x]), name, n)
            variance = result.forecast(start=n - 1, reindex=False).variance.to_numpy()[:-1, 0]
            law, mean = result.model.distribution, result.params["mu"]
            shapes = result.params[law.parameter_names()].to_numpy()
            score = law.loglikelihood(shapes, x.to_numpy() - mean, variance, individual=True)
            scores[series] = pd.Series(score, x.index)
            deviation = pd.Series(np.sqrt(variance), x.index)
            self.laws[series] = mean, deviation, partial(law.ppf, parameters=shapes)
        self.log_density = pd.DataFrame(scores).reindex(late.index)

    def value_at_risk(self, alpha):
        losses = {name: -(mean + sd * ppf(alpha)) for name, (mean, sd, ppf) in self.laws.items()}
        return pd.DataFrame(losses).reindex(self.log_density.index)


def scored(forecasts, late, rivals):
    """The mean log score, the breaches, and on how many series each rival is beaten."""
    scores = forecasts.log_density.mean()
    breaches = (late < -forecasts.value_at_risk(0.01)).sum().sum() / late.count().sum()
    return {
        "log score": scores.mean(),
        "1% breaches": 100 * breaches,
        **{f"beats {name}": (scores > rivals[name].log_density.mean()).sum() for name in rivals},
    }


def compare(early, late, models):
    """Print a row for each rival and each of our models; return all their forecasts."""
    forecasts = {name: GarchForecasts(early, late, name) for name in GARCH}
    rivals = {name: forecasts[name] for name in RIVALS}
    rows = {name: scored(one, late, rivals) for name, one in forecasts.items()}
    for name, fitter in models.items():
        fit = fitter(early, **OURS)
        forecasts[name] = fit.filter(late)
        rows[name] = {
            **scored(forecasts[name], late, rivals),
            "mean BIC": float(fit.bic.mean()),
            "converged": int(fit.converged.sum()),
            "farthest state": forecasts[name].states.abs().max().max(),
        }
    print(pd.DataFrame.from_dict(rows, orient="index").round(4).to_string())
    return forecasts


def choice(returns):
    """Candidates for fit_panel's settings, split again within the early days."""
    densities = {
        "t": {"n_components": 1, "family": "t"},
        "skewt": SKEWED_T,
        "sgnd": {"n_components": 1, "family": "sgnd"},
        "gnd CCU": MIXTURE,
        "sgnd CCUC": {"n_components": 2, "constraints": "CCUC", "family": "sgnd"},
    }
    models = {
        f"{name}, pool={pool}": partial(tc.fit_dynamic, **density, **WITH_MARKET, pool=pool)
        for name, density in densities.items()
        for pool in ("dynamics", "all")
    }
    for change in ({"pool": None}, {"timescales": 1}, {"covariates": None}, {"lags": 1}):
        models[f"fit_panel, {change}"] = partial(tc.fit_panel, **change)
    compare(*split(split(returns)[0]), models)


def dynamic(returns):
    early, late = split(returns)
    forecasts = compare(early, late, MODELS)
    report(late, {name: forecasts[name].value_at_risk for name in (*RIVALS, "fit_panel")})


def short_history(returns, n_days=250):
    """Every fourth series keeps only its last year of early days."""
    early, late = split(returns)
    short, cut = list(early.columns[::4]), early.copy()
    cut.loc[cut.index[:-n_days], short] = np.nan
    forecasts = {
        "fit_panel, whole history": tc.fit_panel(early, **OURS).filter(late),
        "fit_panel": tc.fit_panel(cut, **OURS).filter(late),
        **{name: GarchForecasts(cut[short], late[short], name) for name in RIVALS},
    }
    for name, one in forecasts.items():
        scores = one.log_density[short].mean()
        print(f"{name}: log score {scores.mean():.4f}, median {scores.median():.4f}")


def simulated_market(n_days, n_series):
    """Returns with about the stock panel's dynamics, and a correlation of a half."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((n_days, 1)) + rng.standard_normal((n_days, n_series))
    dynamics = {"alpha": [0.02, 0.01], "beta": [0.995, 0.95], "gamma": {"market": 0.08}}
    model = tc.dynamics.ScoreDriven(1.0, 0.0, 1.2, 6.0, family="t", timescales=2, **dynamics)
    return model.simulate_from(stats.norm.cdf(normal / np.sqrt(2))).numpy()


def dynamic_speed(returns):
    series, fit = columns(returns), partial(tc.fit_dynamic, returns, **MIXTURE, **OURS)
    mixture, panel = fit(), tc.fit_panel(returns, **OURS)
    filtered, simulated = mixture.filtered, simulated_market(2500, 500)
    contenders = {
        "fit_dynamic": fit,
        "arch GARCH-t": lambda: [garch(x, "GARCH-t") for x in series],
        "fit_dynamic's daily VaR and ES": lambda: (
            filtered.value_at_risk(0.01),
            filtered.expected_shortfall(0.01),
        ),
        "fit_dynamic's ten-day forecast": lambda: mixture.forecast(10),
        "fit_dynamic's standard errors": mixture.standard_errors,
        "fit_panel": lambda: tc.fit_panel(returns, **OURS),
        "arch EGARCH-skewt": lambda: [garch(x, "EGARCH-skewt") for x in series],
        "fit_panel's ten-day forecast": lambda: panel.forecast(10),
        "fit_panel's standard errors": panel.standard_errors,
        "fit_panel, 50 x 2,500": lambda: tc.fit_panel(simulated[:, :50], **OURS),
        "fit_panel, 500 x 2,500": lambda: tc.fit_panel(simulated, **OURS),
    }
    seconds, _ = race(contenders, repeats=2)
    for name, taken in seconds.items():
        print(f"{name}: {taken:.3f} s")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (rolling, choice, dynamic, short_history, dynamic_speed)}
    returns, chosen = start(__doc__, sections)
    for name in chosen:
        print(f"\n== {name}", flush=True)
        sections[name](returns)
