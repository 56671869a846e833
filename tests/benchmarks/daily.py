"""The daily risk run: python tests/benchmarks/daily.py [PRICES] [--against CHECKOUT]"""

import argparse
import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from measure import DEVICE, race, start
from scipy import stats

import torchcmgnd as tc
from torchcmgnd.cli import main

OURS = {"device": DEVICE, "progress": False}
WINDOW, STEP = 1500, 250
VAR_LEVEL, ES_LEVEL = 0.01, 0.025
TAILS = 6  # the degrees of freedom of the simulated panels


class Panel(NamedTuple):
    returns: pd.DataFrame
    scales: np.ndarray  # (days, series), each known the day before
    loadings: np.ndarray  # (series,) on the common factor

    def value_at_risk(self, weights, alpha):
        """Each day's true figure: a weighted sum of multivariate t returns is a t again."""
        sizes = self.scales * weights
        variance = (sizes @ self.loadings) ** 2 + sizes**2 @ (1 - self.loadings**2)
        return pd.Series(-stats.t.ppf(alpha, TAILS) * np.sqrt(variance), self.returns.index)


def garch_panel(n_series, n_days, seed=0):
    """Simulate GJR-GARCH returns, which is not our model, with correlated multivariate t shocks."""
    rng = np.random.default_rng(seed)
    loadings, level = rng.uniform([0.4, 1.0], [0.8, 2.5], (n_series, 2)).T
    common, own = rng.normal(size=(n_days, 1)), rng.normal(size=(n_days, n_series))
    shocks = loadings * common + np.sqrt(1 - loadings**2) * own
    shocks /= np.sqrt(rng.chisquare(TAILS, (n_days, 1)) / TAILS)
    variance, shrink = np.ones((n_days, n_series)), (TAILS - 2) / TAILS
    for day, shock in enumerate(shocks[:-1]):
        response = (0.03 + 0.08 * (shock < 0)) * shrink * shock**2
        variance[day + 1] = 0.02 + (0.91 + response) * variance[day]
    scales = level * np.sqrt(shrink * variance)
    dates, names = pd.bdate_range("2010", periods=n_days), [f"S{i}" for i in range(n_series)]
    return Panel(pd.DataFrame(scales * shocks, dates, names), scales, loadings)


def day(_, n_series=1000, n_days=2500):
    """Time a day's work against the fit that it saves."""
    returns = garch_panel(n_series, n_days + 1).returns
    began = time.perf_counter()
    fits = tc.fit_panel(returns.iloc[:-1], **OURS)
    fitting = time.perf_counter() - began
    with tempfile.TemporaryDirectory() as folder, open(os.devnull, "w") as screen:
        old, new = Path(folder, "old.json"), Path(folder, "new.json")
        fits.save(old)

        def run(days):
            moved = tc.load(old, device=DEVICE).update(days)
            print(moved.risk().to_string(), file=screen)
            moved.save(new)

        given = {"the new day": returns.iloc[-1:], "the whole history": returns}
        seconds, _ = race({name: lambda days=days: run(days) for name, days in given.items()}, 3)
        print(f"{fits}, saved in {old.stat().st_size / 1e6:.0f} MB")
    print(f"fit_panel, {n_series} x {n_days}: {fitting:.1f} s")
    for name, own in seconds.items():
        print(f"load, update with {name}, risk, save: {own:.2f} s, {own / fitting:.1%} of the fit")


def evenings(folder):
    """Time each kind of evening on a folder's panel, with the library that is imported."""
    returns, first = pd.read_pickle(folder / "returns.pickle"), folder / "first.json"
    if not first.exists():
        tc.fit_panel(returns.iloc[:-2], **OURS).save(first)
    state, behind, new = (folder / f"{name}.json" for name in ("state", "behind", "new"))
    fits, prices = tc.load(first), 100 * np.exp(returns.cumsum() / 100)
    fits.update(returns.iloc[-2:-1].assign(S0=np.nan)).save(behind)
    fits.save(state)
    prices.iloc[-3:-1].to_csv(folder / "prices.csv")
    words = [str(folder / "prices.csv"), "-q", "--state"]

    def in_python(path, days):
        moved = tc.load(path, device=DEVICE).update(days)
        print(moved.risk().to_string())
        moved.save(new)

    def command():
        assert main([*words, str(shutil.copy(state, new))]) == 0

    with open(os.devnull, "w") as screen, contextlib.redirect_stdout(screen):
        assert main([*words, str(state)]) == 0
        prices.iloc[-2:].to_csv(folder / "prices.csv")
        runs = {
            "the new day, s": lambda: in_python(state, returns.iloc[-1:]),
            "the whole history, s": lambda: in_python(state, returns),
            "the command on two rows of prices, s": command,
            "a late series, which filters all again, s": lambda: in_python(behind, returns[-2:]),
        }
        seconds, _ = race(runs, 3)
    print(json.dumps(seconds | {"the file, MB": state.stat().st_size / 1e6}))


def against(older, n_series, n_days=2500):
    """Set the evening beside an older checkout's, whose fit both start from."""
    columns, checkouts = {}, {"older": Path(older), "this": Path(tc.__file__).parents[1]}
    with tempfile.TemporaryDirectory() as folder:
        garch_panel(n_series, n_days + 2).returns.to_pickle(Path(folder, "returns.pickle"))
        for name, checkout in checkouts.items():
            if not (checkout / "torchcmgnd").is_dir():
                raise SystemExit(f"{checkout} is not a checkout of torchcmgnd")
            words = [sys.executable, __file__, "--evenings-in", folder]
            own = os.environ | {"PYTHONPATH": str(checkout.resolve())}
            done = subprocess.run(words, env=own, capture_output=True, text=True, check=False)
            if done.returncode:
                raise SystemExit(done.stderr)
            columns[name] = json.loads(done.stdout)
    table = pd.DataFrame(columns).eval("ratio = this / older")
    print(f"load, update, risk table and save, {n_series} x {n_days}\n{table.round(3).to_string()}")


def known_quantile(_, n_panels=5):
    """Set the walk-forward VaR of portfolios beside the true one."""
    books = {"equal weights": np.full(10, 0.1), "long and short": np.resize([0.2, -0.2], 10)}
    rows = []
    for seed in range(n_panels):
        panel = garch_panel(10, WINDOW + 4 * STEP, seed)
        walk = tc.risk.walk_forward(panel.returns, tc.fit_panel, window=WINDOW, step=STEP, **OURS)
        for name, weights in books.items():
            days = walk.portfolio_risk(weights, VAR_LEVEL).dropna()
            truth = panel.value_at_risk(weights, VAR_LEVEL)[days.index]
            ratio = days["value_at_risk"] / truth
            chance = stats.t.cdf(ratio * stats.t.ppf(VAR_LEVEL, TAILS), TAILS)
            rows.append((name, ratio.mean(), (ratio - 1).abs().mean(), 100 * chance.mean()))
    table = pd.DataFrame(rows, columns=["book", "VaR / true", "daily error", "breach chance, %"])
    print(table.groupby("book").agg(["mean", "min", "max"]).round(3).to_string())


class Forecasts(NamedTuple):
    """By day: the value at risk at both levels, and the expected shortfall."""

    var: pd.DataFrame
    var_at_es_level: pd.DataFrame
    es: pd.DataFrame


def garch(returns, **volatility):
    """Refit one of arch's models with a skewed t on the same windows, and filter between refits."""
    from arch import arch_model

    calendar, tables = returns.dropna(how="all").index, [returns * np.nan for _ in range(3)]
    for end in range(WINDOW, len(calendar), STEP):
        for name, x in returns.loc[calendar[end - WINDOW : end + STEP]].items():
            x = x.dropna()
            n = (x.index < calendar[end]).sum()
            if n < 250 or n == len(x):
                continue
            model = arch_model(x.to_numpy(), o=1, dist="skewt", rescale=False, **volatility)
            fit = model.fit(last_obs=n, disp="off", show_warning=False)
            sigma = np.sqrt(fit.forecast(start=n - 1).variance.to_numpy()[:-1, 0])
            law, shapes = model.distribution, fit.params.to_numpy()[-2:]
            quantiles = law.ppf(np.array([VAR_LEVEL, ES_LEVEL]), shapes)
            tail = law.partial_moment(1, quantiles[1], shapes) / ES_LEVEL
            for table, z in zip(tables, (*quantiles, tail), strict=True):
                table.loc[x.index[n:], name] = -(fit.params["mu"] + sigma * z)
    return Forecasts(*tables)


def historical(returns, window):
    """Take the figures from each series' last ``window`` returns, afresh every day."""

    def tail_mean(x):
        return x[x <= np.quantile(x, ES_LEVEL)].mean()

    figures = (
        lambda past: past.quantile(VAR_LEVEL),
        lambda past: past.quantile(ES_LEVEL),
        lambda past: past.apply(tail_mean, raw=True),
    )
    pasts = {name: x.dropna().rolling(window, min_periods=250) for name, x in returns.items()}
    by_series = ({name: -f(past).shift() for name, past in pasts.items()} for f in figures)
    return Forecasts(*(pd.DataFrame(columns, returns.index) for columns in by_series))


def report(returns, models):
    """Backtest the models on the days that all of them forecast. The first one is ours."""
    returns = returns.where(np.all([own.var.notna() for own in models.values()], 0))
    returns, rows, ours = returns.dropna(axis=1, how="all"), {}, None
    print(f"{returns.count().sum()} forecasts of {returns.shape[1]} series")
    for name, own in models.items():
        var, wider, es = (table[returns.columns] for table in own)
        of_var = tc.risk.backtest(returns, var, VAR_LEVEL)
        of_es = tc.risk.backtest(returns, wider, ES_LEVEL, expected_shortfall=es)
        losses = tc.risk.losses(returns, wider, ES_LEVEL, expected_shortfall=es)
        ours = losses if ours is None else ours
        each = tc.risk.compare(ours, losses)
        rows[name] = {
            "1% breaches, %": 100 * of_var["n_breaches"].sum() / of_var["n_obs"].sum(),
            "Kupiec rejects": (of_var["kupiec_p"] < 0.05).sum(),
            "independence rejects": (of_var["independence_p"] < 0.05).sum(),
            "not green": (of_var["traffic_light"] != "green").sum(),
            "quantile loss": tc.risk.losses(returns, var, VAR_LEVEL).stack().mean(),
            "2.5% breaches, %": 100 * of_es["n_breaches"].sum() / of_es["n_obs"].sum(),
            "shortfall test rejects": (of_es["acerbi_szekely_p"] < 0.05).sum(),
            "joint loss": losses.stack().mean(),
            "joint loss, median series": losses.mean().median(),
            "series on which ours is lower": (each["difference"] < 0).sum(),
            "p of the days' mean losses": tc.risk.compare(ours.mean(axis=1), losses.mean(axis=1))[
                "p_value"
            ].item(),
        }
    print(pd.DataFrame(rows).round(4).to_string())


def walk_forward(returns):
    """Forecast the stocks, and then equal weights on those that have a forecast."""
    walk = tc.risk.walk_forward(returns, tc.fit_panel, window=WINDOW, step=STEP, **OURS)
    print(walk)
    levels = VAR_LEVEL, ES_LEVEL
    ours = Forecasts(*map(walk.value_at_risk, levels), walk.expected_shortfall(ES_LEVEL))

    def rivals(x):
        past = {f"historical, {n}": historical(x, n) for n in (250, WINDOW)}
        return {"EGARCH": garch(x, vol="EGARCH"), "TARCH": garch(x, power=1.0), **past}

    report(returns, {"fit_panel": ours, **rivals(returns)})

    def equal_weights(held):
        return held.div(held.sum(axis=1), axis=0)

    rare, wider = (walk.portfolio_risk(equal_weights(ours.var.notna()), a) for a in levels)
    figures = rare["value_at_risk"], wider["value_at_risk"], wider["expected_shortfall"]
    portfolio = rare["return"].fillna(returns.mean(axis=1)).to_frame("portfolio")
    ours = Forecasts(*(figure.to_frame("portfolio") for figure in figures))
    print("The equal-weight portfolio; the rivals model its own return")
    report(portfolio, {"fit_panel": ours, **rivals(portfolio)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--against")
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--evenings-in", type=Path)
    args, sys.argv[1:] = parser.parse_known_args()
    if args.evenings_in:
        evenings(args.evenings_in)
    elif args.against:
        against(args.against, args.series)
    else:
        sections = {f.__name__: f for f in (day, known_quantile, walk_forward)}
        returns, chosen = start(__doc__, sections)
        for name in chosen:
            print(f"\n== {name}", flush=True)
            sections[name](returns)
