"""Speed, likelihood and memory, beside the peers: python tests/benchmarks/speed.py [PRICES]"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from measure import DEVICE, SHARED, columns, race, start
from scipy import optimize, special
from sklearn.mixture import GaussianMixture

import torchcmgnd as tc
from torchcmgnd.dynamics import ScoreDriven
from torchcmgnd.example import simulated_prices
from torchcmgnd.model.relabelling import PAPER_CODES

OURS = {"device": DEVICE, "progress": False}
PLAIN = {"nu_penalty": 0, "ties": "none", **OURS}


def scikit_learn(x):
    model = GaussianMixture(2, n_init=5, tol=1e-6, max_iter=1000, random_state=0).fit(x[:, None])
    return model.score(x[:, None]) * len(x)


def scipy_optimize(x, code):
    """One L-BFGS-B search from a start that suits returns."""
    sizes = [1, *(1 + (letter == "U") for letter in code)]

    def loss(p):
        odds, loc, scale, nu = np.split(p, np.cumsum(sizes)[:-1])
        log_weights, nu = special.log_softmax([0, odds[0]]), np.exp(nu)
        joint = log_weights - scale - special.gammaln(1 + 1 / nu) - np.log(2)
        joint = joint - np.abs((x[:, None] - loc) / np.exp(scale)) ** nu
        return -np.logaddexp(*joint.T).sum()

    first = (
        [-1.5, -1.5],
        np.median(x) + np.array([0.05, -0.05]),
        np.log(x.std()) + np.array([-0.3, 0.2]),
        [0.4, -0.1],
    )
    start = np.concatenate([values[:n] for values, n in zip(first, sizes, strict=True)])
    bounds = [(None, None)] * (len(start) - sizes[-1]) + [np.log([0.2, 50])] * sizes[-1]
    with np.errstate(all="ignore"):
        return -optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun


def peers(returns):
    series = columns(returns)
    contenders = {
        "select": lambda: tc.select(returns, **OURS).table,
        "select, plain": lambda: tc.select(returns, **PLAIN).table,
        "scikit-learn": lambda: sum(map(scikit_learn, series)),
    }
    # gmm-gpu takes series of one length, so it gets the long ones, cut to the shortest of them.
    long = [x for x in series if len(x) > 0.9 * max(map(len, series))]
    cube = torch.tensor(np.array([x[: min(map(len, long))] for x in long]), dtype=torch.float32)[
        ..., None
    ]
    try:
        from gmm_gpu.gmm import GMM

        contenders["gmm-gpu"] = lambda: GMM(
            2, device=DEVICE, tol=1e-6, max_iter=1000, random_seed=0
        ).fit(cube.to(DEVICE))
    except ImportError:
        print("gmm-gpu is left out: pip install --no-deps gmm-gpu")
    seconds, results = race(contenders)
    print(pd.Series(seconds, name="seconds").round(3).to_string())
    for name in ("select", "select, plain"):
        best = results[name].groupby("series")["log_likelihood"].max().sum()
        print(
            f"{name}: {seconds['scikit-learn'] / seconds[name]:.1f} times as fast as scikit-learn,"
        )
        print(f"  {(best - results['scikit-learn']) / len(series):+.1f} in log-likelihood a series")
        if "gmm-gpu" in seconds:
            ratio = seconds["gmm-gpu"] / len(long) / (seconds[name] / len(series) / 7)
            print(f"  per model and series {ratio:.1f} times as fast as gmm-gpu")


def slow_peers(returns):
    few = returns.iloc[:, :3]

    def ours(**keywords):
        table = tc.select(few, **PLAIN, **keywords).table.set_index(["series", "constraints"])
        return table["log_likelihood"].loc[[(s, c) for s in few for c in PAPER_CODES]].to_numpy()

    contenders = {
        "accelerated": ours,
        "scipy.optimize": lambda: np.array(
            [scipy_optimize(x, c) for x in columns(few) for c in PAPER_CODES]
        ),
        "ecm": lambda: ours(method="ecm"),
    }
    ours()
    seconds, results = race(contenders, repeats=0)
    best = np.max(list(results.values()), axis=0)
    for name, own in results.items():
        ratio, reached = seconds[name] / seconds["accelerated"], np.mean(own > best - 0.1)
        print(
            f"{name}, {len(own)} fits: {seconds[name]:.2f} s ({ratio:.0f} x); "
            f"{reached:.0%} within 0.1 of the best"
        )


def likelihoods(returns):
    table = tc.select(returns, **PLAIN).table
    single = tc.select(returns, **PLAIN, dtype=torch.float32).table
    wide, narrow = (
        t.pivot(index="series", columns="constraints", values="log_likelihood")
        for t in (table, single)
    )
    close = (wide - narrow).abs() < 0.1
    print(f"float32 within 0.1 of float64: {close.to_numpy().mean():.1%} of fits; by model")
    print("  " + ", ".join(f"{code} {share:.0%}" for code, share in close.mean().items()))
    nested = [
        (a, b)
        for a in wide
        for b in wide
        if a != b and all(x == "U" or y == "C" for x, y in zip(a, b, strict=True))
    ]
    print(
        f"worst shortfall from a nested model: "
        f"{max((wide[b] - wide[a]).max() for a, b in nested):.4f}"
    )
    print(f"statuses: {table['status'].value_counts().to_dict()}")
    path = SHARED / "reference/sx5e_cmgnd.csv"
    table = (
        table.merge(pd.read_csv(path), on=["series", "constraints", "n_obs"])
        if path.exists()
        else table[:0]
    )
    if table.empty:
        print("there are no reference likelihoods for these series")
        return
    for column, margin in (("r_log_likelihood", 0.05), ("best_known", 0.1)):
        print(
            f"reach {column} less {margin}: "
            f"{(table['log_likelihood'] > table[column] - margin).mean():.1%} of {len(table)}"
        )


def one_series(returns):
    x = columns(returns)[0]
    fit = tc.fit(x, 2, "CCU", **OURS)
    contenders = {
        "scikit-learn": lambda: scikit_learn(x),
        "CCU": lambda: tc.fit(x, 2, "CCU", **OURS),
        "UUU": lambda: tc.fit(x, 2, "UUU", **OURS),
        "seven models": lambda: tc.select(x, **OURS),
        "500 bootstrap replicates": lambda: fit.standard_errors("bootstrap", progress=False),
    }
    seconds = race(contenders)[0]
    for name, own in seconds.items():
        print(f"{name}: {own:.3f} s, or {own / seconds['scikit-learn']:.2f} of scikit-learn's fits")


def growth(_):
    sizes = [(50, 3800), (500, 3800), (50, 38000)]
    panels = {size: tc.log_returns(simulated_prices(*size)) for size in sizes}
    seconds = race({size: lambda p=p: tc.select(p, **OURS) for size, p in panels.items()}, 3)[0]
    for size, own in seconds.items():
        print(f"{size[0]} series of {size[1]} days: {own:.2f} s ({own / seconds[sizes[0]]:.1f} x)")


def python(code):
    return subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], text=True).strip()


def memory(_):
    """Peak resident memory of a whole process, imports and data included (Linux)."""
    jobs = [("select", (3800, 5000)), ("select", (1_000_000,))]
    jobs += [("fit_dynamic", (n,)) for n in (10_000, 100_000, 1_000_000)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "x.npy"
        for call, shape in jobs:
            if call == "select":
                x = np.random.default_rng(0).standard_t(4, shape)
            else:
                model = ScoreDriven(
                    [0.8, 0.2], 0.0, 1.4, [1.8, 1.0], alpha=0.04, beta=0.97, leverage=0.04
                )
                x = model.simulate(2000, shape[0] // 2000).T.flatten().numpy()
            np.save(path, x)
            code = f"""
import re, time, numpy, torchcmgnd as tc
x, began = numpy.load({str(path)!r}), time.perf_counter()
tc.{call}(x, 2, {"CCU" if call == "fit_dynamic" else None!r}, **{OURS}).to_frame()
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
print(f"{{time.perf_counter() - began:.1f}} s, {{peak * 1024 / 1e9:.2f}} GB")"""
            print(f"{call} on {shape}: {python(code)}")


def importing(_):
    names = "torch, pandas", "torchcmgnd"
    for name, own in race({n: lambda n=n: python(f"import {n}") for n in names})[0].items():
        print(f"import {name}: {own:.2f} s")


if __name__ == "__main__":
    sections = {
        f.__name__: f
        for f in (peers, slow_peers, likelihoods, one_series, growth, memory, importing)
    }
    returns, chosen = start(__doc__, sections)
    for name in chosen:
        print(f"\n== {name}", flush=True)
        sections[name](returns)
