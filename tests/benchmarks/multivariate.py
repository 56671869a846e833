"""Several variables: times beside scikit-learn, the R packages' optima, clusters and returns.

    python tests/benchmarks/multivariate.py [prices.csv] [--only speed scaling ...]

``reference`` and ``labelled`` need ../shared.
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from measure import DEVICE, SHARED, race, start
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import torchcmgnd as tc
from torchcmgnd.sklearn import MultivariateMixture

LABELLED = ["banknote", "crabs", "diabetes", "iris", "thyroid", "wine"]
MOST_MISSING = 100  # days that a stock may lack
MARGIN = 0.1  # by which a log-likelihood may fall short of the reference
SPREADS = {"separated": 1, "touching": 4, "overlapping": 6}  # of blobs centred in [-10, 10]
TIGHT = 1e-4  # our default tolerance on the total log-likelihood
LOOSER = 1e-5  # on the mean log-likelihood
LOOSE_PER_ROW = 1e-3  # scikit-learn's default, on the mean log-likelihood


def stocks(table, count):
    """The first columns that are nearly complete."""
    return table.loc[:, table.isna().sum() <= MOST_MISSING].iloc[:, :count]


def shared_table(name):
    """Return a data set of the reference, and its true classes if it has any."""
    if name.startswith("returns"):
        prices = pd.read_csv(SHARED / "data" / "sx5e_prices.csv", index_col=0)
        return 100 * np.log(stocks(prices, int(name.removeprefix("returns")))).diff().dropna(), None
    table = pd.read_csv(SHARED / "data" / "multivariate" / f"{name}.csv")
    return table.drop(columns="label", errors="ignore"), table.get("label")


def speed(returns):
    X = stocks(returns, 10).dropna().to_numpy()
    print(f"two full components, {X.shape[0]} x {X.shape[1]}: seconds (log-likelihood)")
    for tol in (TIGHT, LOOSE_PER_ROW * len(X)):
        for n_starts in (1, 5, 24):
            rival = GaussianMixture(
                2, tol=tol / len(X), n_init=n_starts, max_iter=500, random_state=0
            )
            ours = partial(tc.multivariate.fit, X, 2, tol=tol, n_starts=n_starts, device=DEVICE)
            seconds, fits = race(
                {
                    "GaussianMixture": partial(rival.fit, X),
                    "normal": partial(ours, family="normal"),
                    "gnd": partial(ours, family="gnd"),
                }
            )
            totals = {name: float(fits[name].log_likelihood) for name in ("normal", "gnd")}
            totals["GaussianMixture"] = len(X) * rival.score(X)
            cells = [f"{name} {seconds[name]:.3f} ({totals[name]:.1f})" for name in seconds]
            print(f"  tol {tol:.2g}, {n_starts} starts: {', '.join(cells)}")


def clusters(_):
    """At the defaults, beside ten of scikit-learn's starts. Long tables are timed once."""
    print("blobs of ten variables: seconds, and ours as a multiple (gain in log-likelihood)")
    for family in ("normal", "gnd"):
        MultivariateMixture(2, family=family, device=DEVICE).fit(two_regimes(2000, 3))  # a warm-up
    for n, k, (name, spread) in product((5_000, 50_000), (3, 10), SPREADS.items()):
        X, _ = make_blobs(n, 10, centers=k, cluster_std=spread, random_state=0)
        models = {f: MultivariateMixture(k, family=f, device=DEVICE) for f in ("normal", "gnd")}
        models[f"normal at tol={LOOSER:g}"] = clone(models["normal"]).set_params(tol=LOOSER)
        rival = GaussianMixture(k, n_init=10, random_state=0)
        runs = {key: partial(model.fit, X) for key, model in {"rival": rival, **models}.items()}
        seconds, _ = race(runs, repeats=3 if n <= 5_000 else 0)
        gains = {f: n * (model.score(X) - rival.score(X)) for f, model in models.items()}
        cells = [f"{f} {seconds[f] / seconds['rival']:.2f} ({gains[f]:+.1f})" for f in models]
        case = f"{n} rows, {k} components, {name}"
        print(f"  {case}: GaussianMixture {seconds['rival']:.2f} s, {', '.join(cells)}", flush=True)


def two_regimes(n, p):
    """Calm and wild days, with heavy tails, and with different means and correlations."""
    rng = np.random.default_rng(0)
    wild = rng.uniform(size=(n, 1)) < 0.25
    market = np.where(wild, 2.0, 0.5) * rng.normal(size=(n, 1))
    own = np.where(wild, 1.5, 1.0) * rng.normal(size=(n, p))
    return (market + own) * np.sqrt(rng.gamma(8, 1 / 8, (n, 1))) + wild * np.resize([0.8, -0.8], p)


def scaling(_):
    print("two full GND components at the defaults, simulated")
    sizes = [(4_000, 10), (40_000, 10), (400_000, 10), (10_000, 100)]
    tables = {size: two_regimes(*size) for size in sizes}
    runs = {size: partial(tc.multivariate.fit, X, 2, device=DEVICE) for size, X in tables.items()}
    seconds, fits = race(runs, repeats=1)
    for (n, p), fit in fits.items():
        print(f"  {n} x {p}: {seconds[n, p]:.2f} s, {fit.status}, {int(fit.n_iter)} iterations")


def refitted(row, X, **options):
    return tc.multivariate.fit(
        X,
        row.n_components,
        row.constraints,
        structure=row.structure,
        scatter=row.scatter,
        family=row.family,
        nu_penalty=0,
        **options,
    )


def reference(_):
    rows = pd.read_csv(SHARED / "reference" / "multivariate.csv")
    tables = {name: shared_table(name)[0] for name in rows["dataset"].unique()}
    fits = [refitted(row, tables[row.dataset]) for row in rows.itertuples()]
    rows["gain"] = [float(fit.log_likelihood) for fit in fits] - rows["log_likelihood"]
    rows["status"] = [str(fit.status) for fit in fits]
    rows["sound"] = [bool(fit.converged) for fit in fits]
    rows["reached"] = rows["sound"] & (rows["gain"] >= -MARGIN)
    rows["beaten"] = rows["reached"] & (rows["gain"] > 1)
    same = (rows["n_params"] == [fit.n_params for fit in fits]).sum()
    print(f"{rows['reached'].sum()} of {len(rows)} reached; {same} with the same parameter count")
    print(rows.groupby("program")[["reached", "beaten"]].agg(["sum", "size"]))
    shown = ["dataset", "program", "model", "n_components", "gain", "status"]
    print(rows.loc[~rows["reached"], shown].round(2).to_string(index=False))


def labelled(_):
    """Each family's choice by BIC at the true number of classes, beside the R packages' choices."""
    rivals, lines = pd.read_csv(SHARED / "reference" / "multivariate.csv"), []
    for name in LABELLED:
        X, classes = shared_table(name)
        k = classes.nunique()
        for family in ("normal", "t", "gnd"):
            structures = ["spherical", "diagonal", "full"]
            best = tc.multivariate.select(X, k, structures=structures, families=family).best
            ari = adjusted_rand_score(classes, best.predict(X))
            lines.append((name, "ours", best.title, float(best.bic), ari))
        own = rivals[(rivals["dataset"] == name) & (rivals["n_components"] == k)]
        own = own.assign(bic=own["n_params"] * np.log(len(X)) - 2 * own["log_likelihood"])
        for row in own.sort_values("bic").groupby("program").head(1).itertuples():
            lines.append((name, row.program, row.model, row.bic, row.ari))
    table = pd.DataFrame(lines, columns=["data", "program", "model", "bic", "ari"])
    print(table.round({"bic": 1, "ari": 2}).to_string(index=False))


def on_returns(returns):
    models = {
        "one t": (1, None, "C", "t"),
        "one GND": (1, None, "C", "gnd"),
        "two normals": (2, None, "U", "normal"),
        "three normals, one location and scatter": (3, "CUU", "C", "normal"),
        "two GNDs, one location and scatter": (2, "CUU", "C", "gnd"),
        "two GNDs": (2, None, "U", "gnd"),
        "two ts, one location and scatter": (2, "CUU", "C", "t"),
    }
    columns = {}
    for count in (5, 10, returns.shape[1]):
        X = stocks(returns, count).dropna()
        X = X[X.ne(0).any(axis=1)]
        fits = {
            name: tc.multivariate.fit(X, k, code, scatter=scatter, family=family)
            for name, (k, code, scatter, family) in models.items()
        }
        columns["{} x {}".format(*X.shape)] = {
            name: f"{fit.bic - fits['one t'].bic:+.0f}" + f" ({fit.status})" * (not fit.converged)
            for name, fit in fits.items()
        }
    print("BIC less that of one t; smaller is better")
    print(pd.DataFrame(columns).to_string())


SECTIONS = {
    "speed": speed,
    "clusters": clusters,
    "scaling": scaling,
    "reference": reference,
    "labelled": labelled,
    "returns": on_returns,
}

if __name__ == "__main__":
    panel, wanted = start(__doc__, SECTIONS)
    warnings.simplefilter("ignore", ConvergenceWarning)
    for section in wanted:
        if section in ("reference", "labelled") and not SHARED.is_dir():
            print(f"{section}: skipped, since it needs ../shared")
        else:
            SECTIONS[section](panel)
