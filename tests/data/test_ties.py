import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import STOCK, cdf, log_density, parameters_of, stock_like

import torchcmgnd as tc
from torchcmgnd.data.ties import Ties, treat, warn_about_repeats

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
    assert report == Ties("spread", 0.0, (x == 0).sum(), n_spread=0, n_discounted=(x == 0).sum())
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


def treated(x, mode="auto"):
    return treat(x, np.ones(len(x)), mode)


def with_repeats(rng, x, value=0.0):
    return np.where(rng.random(len(x)) < rng.uniform(0.05, 0.3), value, x)


def ticked_returns(rng, n=1500):
    """Return log-returns of prices in whole cents, and each day's largest possible tick."""
    cents = np.round(rng.uniform(400, 800) * np.exp(rng.normal(0, 0.01, n + 1).cumsum()))
    return 100 * np.diff(np.log(cents)), 100 / (cents.min() - 1)


def steps(rng, step):
    return np.round(rng.standard_t(4, 1500) / step) * step


# Each design gives a sample and its rounding step.
ROUNDED = {
    "counts": lambda rng: (rng.poisson(rng.uniform(0.7, 30), 800).astype(float), 1),
    "inflated counts": lambda rng: (with_repeats(rng, rng.poisson(2, 800)), 1),
    "ratings": lambda rng: (rng.choice(5, 800, p=rng.dirichlet([3] * 5)) + 1.0, 1),
    "neutral ratings": lambda rng: (rng.choice(5, 800, p=[0.05, 0.1, 0.7, 0.1, 0.05]) - 2.0, 1),
    "wide ratings": lambda rng: (with_repeats(rng, rng.integers(-5, 6, 800)), 1),
    "lengths": lambda rng: (rng.gamma(2, 0.5, 300).round(1), 0.1),
    "coarse returns": lambda rng: (steps(rng, 1.0), 1),
    "fine returns": lambda rng: (steps(rng, 0.2), 0.2),
    "differences": lambda rng: (np.diff(100 + steps(rng, 0.25).cumsum() / 2.5), 0.1),
}
STALE = {
    "no tick": lambda rng: (with_repeats(rng, rng.standard_t(4, 4000)), 0),
    "grid": lambda rng: (with_repeats(rng, steps(rng, 0.01)), 0.01),
    "tick": lambda rng: (with_repeats(rng, (found := ticked_returns(rng))[0]), found[1]),
}
HEAVY = {
    "cap": lambda rng: (np.maximum(rng.normal(0, 6, 1000), -9), 0),
    "rounded caps": lambda rng: (np.clip(rng.normal(0, 6, 2000), -10, 10).round(2), 0.01),
    "code": lambda rng: (with_repeats(rng, rng.normal(100, 2, 1000)), 0),
    "dry days": lambda rng: (with_repeats(rng, rng.gamma(2, 1, 1000)), 0),
    "imputed": lambda rng: (with_repeats(rng, rng.normal(5, 1, 1000), 5.0), 0),
    "off centre": lambda rng: (with_repeats(rng, rng.normal(0, 1, 1000), 0.5), 0),
    "gap": lambda rng: (with_repeats(rng, rng.normal(rng.choice([-5, 5], 1000), 1)), 0),
    "far gap": lambda rng: (with_repeats(rng, rng.normal(rng.choice([-99, 99], 1000), 1)), 0),
}
DESIGNS = {**ROUNDED, **STALE, **HEAVY}


def drawn(design, count=10):
    return [DESIGNS[design](np.random.default_rng(seed)) for seed in range(count)]


@pytest.mark.parametrize("mode", ["auto", "spread"])
@pytest.mark.parametrize("design", DESIGNS)
def test_nothing_leaves_its_step_and_only_unchanged_prices_are_discounted(design, mode):
    for x, step in drawn(design):
        moved, w, report = treated(x, mode)
        assert np.abs(moved - x).max() <= step
        assert (w[x != 0] == 1).all()
        assert (w.min() < 1) == (design in STALE)
        assert_allclose(report.n_discounted, len(x) - w.sum(), atol=1e-9)
        assert (moved != x).sum() <= report.n_spread


@pytest.mark.parametrize("design", DESIGNS)
def test_mirrored_and_rescaled_samples_are_treated_alike(design):
    for x, _ in drawn(design, 4):
        moved, w, report = treated(x)
        for factor in (-1, 0.01):
            other, other_w, other_report = treated(factor * x)
            assert_allclose(other / factor, moved, atol=1e-9)
            assert_allclose(other_w, w)
            assert other_report.n_spread == report.n_spread


@pytest.mark.parametrize("design", ["counts", "no tick", "tick", "cap"])
def test_whole_weights_are_repeats(design):
    ((x, _),) = drawn(design, 1)
    repeats = np.random.default_rng(0).integers(1, 4, len(x))
    weighted, expanded = treat(x, repeats.astype(float), "auto"), treated(np.repeat(x, repeats))
    sums = [[w.sum(), w @ np.cos(values)] for values, w, _ in (weighted, expanded)]
    assert_allclose(*sums)


def test_a_table_of_frequencies_is_discounted_as_its_observations_are():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(1500) < 0.08, 0, rng.normal(0, 12, 1500).round() / 8)
    values, counts = np.unique(x, return_counts=True)
    discounted = treat(values, counts.astype(float), "auto")[2].n_discounted
    assert discounted == pytest.approx(treated(x)[2].n_discounted)
    assert discounted == pytest.approx(0.08 * 1500, rel=0.2)


@pytest.mark.parametrize("step", [1, 8])
def test_whole_numbers_keep_the_weight_of_their_zeros(step):
    rng = np.random.default_rng(0)
    x = step * rng.laplace(0, np.where(rng.random(3000) < 0.2, 0.3, 6)).round()
    fit = tc.fit(x, 2)
    assert fit.ties.n_discounted == 0
    mass = fit.distribution.cdf(step / 2) - fit.distribution.cdf(-step / 2)
    assert mass == pytest.approx(np.mean(x == 0), abs=0.02)


def test_selections_and_rolling_fits_report_what_was_discarded_once():
    x = {"clean": stock_like(400), "stale": stale(0, 0.2)[:400]}
    share = np.mean(x["stale"] == 0)
    with pytest.warns(tc.DataWarning, match=f"^{share:.1%} of series 'stale' was disc") as caught:
        selection = tc.select(x, 1, families=["normal", "t"])
    assert len(caught) == 1
    assert selection.table.columns[-1] == "discarded"
    assert_allclose(selection.to_frame()["discarded"], [0, share])
    assert f"{share:.1%} of series 'stale'" in selection.summary()
    assert f"{share:.1%} of series" in selection._repr_html_()
    with pytest.warns(tc.DataWarning, match="series 'stale' was discarded") as caught:
        windows = tc.risk.rolling(x, 1, family="normal", window=300, step=50).table
    assert len(caught) == 1
    assert windows["discarded"].gt(0.1).tolist() == [False, False, True, True]


def test_short_series_without_a_tick_seldom_get_one():
    rng = np.random.default_rng(0)
    samples = [np.where(rng.random(150) < 0.3, 0, rng.standard_t(4, 150)) for _ in range(100)]
    assert sum((treated(x)[0] != x).any() for x in samples) <= 5
    halted = np.r_[np.zeros(200), 1.3, -0.7]
    assert (treated(halted)[0] == halted).all()


@pytest.mark.parametrize("design", ROUNDED)
def test_rounded_data_are_spread(design):
    for x, _ in drawn(design):
        moved, _, report = treated(x)
        assert len(np.unique(moved)) == report.n_spread == len(x)
        assert report.heavy == ()


@pytest.mark.parametrize("design", HEAVY)
def test_other_heavy_repeats_stay_and_are_reported(design):
    for x, _ in drawn(design):
        values, counts = np.unique(x, return_counts=True)
        heavy = counts >= 0.025 * len(x)
        *_, report = treated(x)
        assert report.treatment == "none"
        assert sorted(report.heavy) == list(zip(values[heavy], counts[heavy], strict=True)) != []


@pytest.mark.parametrize("design", STALE)
def test_a_cap_stays_while_stale_days_are_discounted(design):
    ((x, _),) = drawn(design, 1)
    x[::20] = floor = -10.0
    moved, w, report = treated(x)
    assert report.heavy == ((floor, (x == floor).sum()),)
    assert (moved[x == floor] == floor).all()
    assert (w < 1).tolist() == (x == 0).tolist()
    assert "stale" in str(report) and "left as they are" in str(report)


def test_a_code_stays_while_rounded_readings_are_spread():
    x = np.r_[np.random.default_rng(0).normal(100, 2, 900).round(), np.zeros(100)]
    moved, _, report = treated(x)
    assert (report.n_spread, report.heavy) == (900, ((0, 100),))
    assert (moved[x == 0] == 0).all()


def test_zeros_that_a_tick_explains_are_kept():
    for seed in range(5):
        x, _ = ticked_returns(np.random.default_rng(seed))
        for variant in (x, x.round(2), x - x.mean()):
            *_, report = treated(variant)
            assert report.n_spread == len(x)
            assert report.n_discounted < 0.3 * report.n_tied


def test_a_penny_stock_has_a_tick():
    cents = np.round(12 * np.exp(np.random.default_rng(0).normal(0, 0.015, 1000).cumsum()))
    *_, report = treated(100 * np.diff(np.log(cents)))
    assert (report.n_spread, report.n_discounted, report.heavy) == (999, 0, ())


def test_no_cusp_is_left_where_prices_have_no_tick():
    for seed in range(20):
        x = stale(seed)
        moved, w, _ = treated(x)
        assert moved[w > 0].tolist() == x[x != 0].tolist()


def test_rounding_noise_in_adjusted_prices_is_stale_too():
    x = stale(0)
    noise = np.random.default_rng(0).normal(0, 1e-6, len(x)) * (np.arange(len(x)) % 2)
    _, w, _ = treated(x + noise)
    assert (w[x == 0] == 0).all()


def test_one_warning_names_series_values_and_counts():
    x = np.r_[np.random.default_rng(0).normal(0, 1, 500), [-9.5] * 40, [9.0] * 20]
    reports = [treated(x)[2], treated(stale(0))[2]]
    with pytest.warns(tc.DataWarning, match="'A' has 40 at -9.5, 20 at 9. ") as caught:
        warn_about_repeats("AB", reports)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.warns(tc.DataWarning, match="95 more series"):
        warn_about_repeats(range(100), reports[:1] * 100)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_about_repeats("A", [treated(x, "none")[2]])


def test_a_fit_warns_of_a_cap_and_saves_the_report(tmp_path):
    x = np.maximum(stale(0), -2)
    with pytest.warns(tc.DataWarning, match=f"{(x == -2).sum()} at -2") as caught:
        fit = tc.fit(x, 1)
    assert caught[0].filename == __file__
    fit.save(tmp_path / "fit.json")
    assert fit.ties.heavy
    assert tc.load(tmp_path / "fit.json").ties == fit.ties


def test_a_dynamic_fit_skips_stale_days():
    x = stale(0)[:1000]
    fit = tc.fit_dynamic(x, 1)
    assert fit.converged
    assert_allclose(fit.log_likelihood, tc.fit_dynamic(x[x != 0], 1).log_likelihood, atol=3)
