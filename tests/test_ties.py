import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import STOCK, cdf, log_density, parameters_of, stock_like

import torchcmgnd as tc

GRID = np.linspace(-8, 8, 801)


def stale(seed, share=0.08):
    return np.where(
        np.random.default_rng([seed, 1]).random(3000) < share, 0.0, stock_like(3000, seed)
    )


def on_a_tick(seed):
    """Prices are rounded to the tick at which a tenth of the returns are zero."""
    prices = 100 * np.exp(stock_like(3001, seed).cumsum() / 100)
    options = [np.diff(np.log(np.ceil(prices / tick))) * 100 for tick in np.geomspace(0.01, 3, 200)]
    return min(options, key=lambda r: abs(np.mean(r == 0) - 0.1))


def cdf_errors(make, count=9, **keywords):
    best = tc.select([make(seed) for seed in range(count)], **keywords).best.values()
    return np.array(
        [np.abs(fit.distribution.cdf(GRID).numpy() - cdf(GRID, *STOCK)).max() for fit in best]
    )


@pytest.mark.parametrize("make", [stale, on_a_tick])
def test_the_true_cdf_is_recovered(make):
    assert np.median(cdf_errors(make)) < 0.025


def test_the_report_says_what_was_done_to_every_model():
    x = stale(0)
    selection = tc.select(x, [1, 2], "CUU", families=["gnd", "t"])
    (report,) = {fit.ties for fit in selection.fits}
    assert report[:4] == ("spread", 0.0, (x == 0).sum(), 3000)
    assert 0.8 * report.n_tied < report.n_discounted <= report.n_tied
    assert "discounted" in selection.best.summary()


@pytest.mark.parametrize(("share", "ties"), [(0.015, "auto"), (0.08, "none")])
def test_the_plain_likelihood_is_kept(share, ties):
    x = stale(0, share)
    fit = tc.fit(x, 1, ties=ties)
    assert fit.ties.treatment == "none"
    assert_allclose(fit.log_likelihood, log_density(x, *parameters_of(fit)).sum())


def test_coarse_rounding_gives_a_sound_fit():
    fit = tc.select(stock_like(3000).round()).best
    edges = np.arange(-5.5, 6)
    assert fit.status == "converged"
    assert_allclose(fit.distribution.cdf(edges), cdf(edges, *STOCK), atol=0.03)
