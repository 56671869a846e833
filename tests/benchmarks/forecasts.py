"""Risk forecasts beside their rivals: python tests/benchmarks/forecasts.py [PRICES]"""

import numpy as np
import pandas as pd
from measure import DEVICE, columns, race, start
from scipy import stats

import torchcmgnd as tc

OURS = {"device": DEVICE, "progress": False}
LEVELS = (0.01, 0.025)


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


def garch(x, asymmetric=False, last=None):
    from arch import arch_model

    return arch_model(x, p=1, o=int(asymmetric), q=1, dist="t", rescale=False).fit(
        last_obs=last, disp="off"
    )


def garch_forecasts(returns, early, asymmetric):
    """Return the later days' log scores, and their value at risk as a function of alpha."""
    laws, days = {}, {}
    for name, x in returns.items():
        x, n = x.dropna(), early[name].count()
        result = garch(x.to_numpy(), asymmetric, n)
        variance = result.forecast(start=n - 1, reindex=False).variance.to_numpy()[:-1, 0]
        nu = result.params["nu"]
        laws[name], days[name] = (
            stats.t(nu, result.params["mu"], np.sqrt(variance * (nu - 2) / nu)),
            x.iloc[n:],
        )
    scores = pd.Series({name: laws[name].logpdf(x).mean() for name, x in days.items()})
    return scores, lambda alpha: {
        name: pd.Series(-laws[name].ppf(alpha), x.index) for name, x in days.items()
    }


def dynamic(returns):
    first = returns.notna().cumsum() <= (0.7 * returns.count()).astype(int)
    early, late = returns.where(first), returns.where(~first)
    fit, static = tc.fit_dynamic(early, 2, "CCU", **OURS), tc.fit(early, 2, "CCU", **OURS)
    filtered = fit.filter(late)
    print(fit)
    scores = {
        "score-driven": filtered.log_density.mean(),
        "static": pd.DataFrame(
            static.distribution.log_prob(late).cpu(), columns=late.columns
        ).mean(),
    }
    forecasts = {
        "score-driven": filtered.value_at_risk,
        "static": lambda alpha: late * 0 + static.value_at_risk(alpha).cpu().numpy(),
    }
    for name, asymmetric in (("GARCH-t", False), ("GJR-GARCH-t", True)):
        scores[name], forecasts[name] = garch_forecasts(returns, early, asymmetric)
    for name, own in scores.items():
        wins = (scores["score-driven"] > own).sum()
        print(
            f"{name}: mean log score {own.mean():.4f}; "
            f"beaten by score-driven on {wins} of {len(own)}"
        )
    report(late, forecasts)


def dynamic_speed(returns):
    series = columns(returns)
    contenders = {
        "ours": lambda: tc.fit_dynamic(returns, 2, "CCU", **OURS),
        "arch": lambda: list(map(garch, series)),
    }
    seconds, results = race(contenders)
    gain = float(results["ours"].log_likelihood.sum()) - sum(
        r.loglikelihood for r in results["arch"]
    )
    print(
        f"fit_dynamic {seconds['ours']:.2f} s, arch {seconds['arch']:.2f} s: "
        f"{seconds['ours'] / seconds['arch']:.1f} x"
    )
    print(f"{gain / len(series):+.1f} in log-likelihood a series")


if __name__ == "__main__":
    sections = {f.__name__: f for f in (rolling, dynamic, dynamic_speed)}
    returns, chosen = start(__doc__, sections)
    for name in chosen:
        print(f"\n== {name}", flush=True)
        sections[name](returns)
