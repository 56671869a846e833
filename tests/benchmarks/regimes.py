"""Hidden Markov models: their optima, their time beside hmmlearn's, and their forecasts.

python tests/benchmarks/regimes.py [optima] [speed] [length] [coverage] [forecasts]
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import torchcmgnd as tc

SHARED = Path(__file__).resolve().parents[3] / "shared"
PLAIN = {"nu_penalty": 0, "ties": "none", "progress": False}
STAYS = np.array([[0.98, 0.02], [0.05, 0.95]])


def stocks():
    return tc.log_returns(tc.read_prices(SHARED / "data" / "sx5e_prices.csv"))


def timed(job):
    start = time.perf_counter()
    return job(), time.perf_counter() - start


def simulated(n_days, rng):
    """Two t states with the scales 1 and 2.5, six degrees of freedom, and the transitions STAYS."""
    stays = rng.geometric(1 - STAYS.diagonal(), (n_days // 20 + 50, 2)).ravel()
    states = np.repeat(np.arange(len(stays)) % 2, stays)[300 : 300 + n_days]
    return np.where(states, 2.5, 1.0) * rng.standard_t(6, n_days)


def optima():
    returns, rows = stocks(), pd.read_csv(SHARED / "reference" / "sx5e_regimes.csv")
    for (family, k, code), own in rows.groupby(["family", "n_states", "constraints"]):
        fits = tc.fit_regimes(returns[own["series"]], k, code.ljust(3, "U"), family=family, **PLAIN)
        gaps = fits.log_likelihood.numpy() - own["best_known"].to_numpy()
        print(f"{k} {family} states: {(gaps > -0.1).sum()} of {len(own)}; worst {gaps.min():.2f}")


def speed():
    from hmmlearn.hmm import GaussianHMM

    returns = stocks()
    columns = [series.dropna().to_numpy()[:, None] for _, series in returns.items()]

    def theirs():
        models = (GaussianHMM(2, n_iter=1000, tol=1e-4, random_state=0).fit(x) for x in columns)
        return np.array([model.monitor_.history[-1] for model in models])

    def ours():
        return tc.fit_regimes(returns, 2, "UUU", family="normal", **PLAIN).log_likelihood.numpy()

    runs = [(timed(ours), timed(theirs)) for _ in range(3)]
    our_time, their_time = (np.median([run[i][1] for run in runs]) for i in (0, 1))
    gaps = runs[0][0][0] - runs[0][1][0]
    print(f"ours {our_time:.2f} s, hmmlearn {their_time:.2f} s: {their_time / our_time:.1f} times")
    print(f"our log-likelihood less theirs: median {np.median(gaps):.1f}, least {gaps.min():.1f}")


def length():
    for n_days in (10_000, 100_000, 1_000_000):
        x = simulated(n_days, np.random.default_rng(0))
        fit, seconds = timed(lambda x=x: tc.fit_regimes(x))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{n_days} days: {seconds:.2f} s, {peak:.2f} GB at the peak, {fit.status}")


def coverage():
    rng, wild = np.random.default_rng(1), STAYS[0, 1] / (STAYS[0, 1] + STAYS[1, 0])
    table = tc.fit_regimes([simulated(2500, rng) for _ in range(1000)]).standard_errors()
    truth = np.tile(np.r_[1 - wild, wild, 0, 0, 1, 2.5, 6, 6, STAYS.ravel()], 1000)
    covered = (table["lower"] < truth) & (truth < table["upper"])
    print(covered.groupby([table["parameter"], table["component"]], sort=False).mean().to_string())


def forecasts():
    """Fit the first 70% of the days, and score the rest."""
    returns = stocks()
    cut = int(0.7 * len(returns))
    returns = returns.loc[:, returns[:cut].count() > 1000]
    past, later = returns[:cut], returns[cut:]
    fits = {
        "static t": tc.fit(past, 1, family="t"),
        "2 normal states": tc.fit_regimes(past, 2, "UUU", family="normal"),
        "2 t states": tc.fit_regimes(past),
        "3 t states": tc.fit_regimes(past, 3),
        "fit_dynamic, t": tc.fit_dynamic(past, 1, family="t"),
        "fit_panel": tc.fit_panel(past),
    }
    scores = {name: fit.filter(later).log_density.mean() for name, fit in fits.items()}
    for name, fit in fits.items():
        gain, beaten = scores[name] - scores["static t"], scores[name] < scores["fit_panel"]
        stays = fit.durations.median(0).values.round().tolist() if "states" in name else ""
        print(
            f"{name}: {gain.mean():.4f} a day; below fit_panel on {beaten.sum()}/{len(gain)}", stays
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", tc.FitWarning)
    for part in (optima, speed, length, coverage, forecasts):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
