"""How often each test rejects at 5%: python tests/benchmarks/size_and_power.py [SECTION ...]"""

import sys
import warnings

import numpy as np
from scipy import signal, stats

import torchcmgnd as tc
from torchcmgnd.inference import clustering_test, goodness_of_fit, likelihood_ratio_test
from torchcmgnd.risk import backtest, compare, losses

HEAVY, THIN = stats.t(4, scale=0.5**0.5), stats.norm  # both of variance one
N_REPLICATES = 19  # the fewest with which a bootstrap test has the level 5%


def show(test, case, p_values):
    p_values = p_values.dropna()
    print(f"{test}, {case}: {(p_values <= 0.05).mean():.1%} of {len(p_values)}", flush=True)


def risk_of(law, alpha):
    return -law.ppf(alpha), -law.expect(ub=law.ppf(alpha)) / alpha


def wandering(rng, shape, spread, persistence=0.95):
    """Positive factors whose logs are a stationary autoregression with this standard deviation."""
    noise = rng.normal(0, spread, shape)
    noise[1:] *= np.sqrt(1 - persistence**2)
    return np.exp(signal.lfilter([1], [1, -persistence], noise, axis=0))


def backtests(n_series=2000, alpha=0.025):
    """The returns are a t with a known volatility. The thin model takes them to be normal."""
    rng = np.random.default_rng(0)
    for n_days in (250, 1000, 2500):
        shape = n_days, n_series
        volatility = wandering(rng, shape, 0.4)
        x, right = volatility * HEAVY.rvs(shape, random_state=rng), None
        for name, law in (("right", HEAVY), ("thin", THIN)):
            case = f"{n_days} days, {name}"
            var, es = (volatility * figure for figure in risk_of(law, alpha))
            table = backtest(x, var, alpha, expected_shortfall=es)
            show("shortfall", case, table["acerbi_szekely_p"])
            lights = backtest(x, -volatility * law.ppf(0.01), 0.01)["traffic_light"]
            print(f"traffic light, {case}: {(lights != 'green').mean():.1%} not green")
            if right is None:
                right = var, es

        def joint_loss(var, es, error=1.0, x=x):
            return losses(x, error * var, alpha, expected_shortfall=error * es)

        equals = (joint_loss(*right, wandering(rng, shape, 0.2)) for _ in range(2))
        show("compare", f"{n_days} days, equally good", compare(*equals)["p_value"])
        rare = (losses(x, -volatility * law.ppf(0.01), 0.01) for law in (HEAVY, THIN))
        show("compare", f"{n_days} days, right and thin, 1% VaR", compare(*rare)["p_value"])
        scores = (-law.logpdf(x / volatility) for law in (HEAVY, THIN))
        show("compare", f"{n_days} days, right and thin, log score", compare(*scores)["p_value"])


def diagnostics(n_series=1000, n_days=1000):
    """The returns come from a score-driven GND of shape 1.3, or from a normal one."""

    def simulated(nu, seed):
        model = tc.dynamics.ScoreDriven(1.0, 0.0, 1.0, nu, alpha=0.06, beta=0.97, leverage=0.03)
        return model.simulate(n_days, n_series, seed)

    def fitted(x, family, **keywords):
        return tc.fit_dynamic(x, 1, family=family, progress=False, **keywords)

    heavy, normal = simulated(1.3, 0), simulated(2.0, 1)
    right, thin = fitted(heavy, "gnd"), fitted(heavy, "normal")
    nested = fitted(normal, "normal"), fitted(normal, "gnd")
    show("likelihood ratio", "right", likelihood_ratio_test(*nested)["p_value"])
    show("likelihood ratio", "thin", likelihood_ratio_test(thin, right)["p_value"])
    show("clustering", "right", clustering_test(right)["p_value"])
    static = tc.fit(heavy, 1, progress=False)
    show("clustering", "static", clustering_test(static)["p_value"])
    pooled = fitted(heavy, "gnd", pool="all")
    for case, fit in (("right", right), ("right and pooled", pooled), ("thin", thin)):
        for test, rows in goodness_of_fit(fit, N_REPLICATES, progress=False).groupby("test"):
            show(test, case, rows["p_value"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", tc.FitWarning)
    sections = {f.__name__: f for f in (backtests, diagnostics)}
    for name in sys.argv[1:] or sections:
        sections[name]()
