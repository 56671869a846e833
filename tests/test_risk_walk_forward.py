"""Refits as time passes."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchcmgnd as tc
from torchcmgnd.risk import rolling, walk_forward

WINDOWS = {"window": 400, "step": 200}
SINGLE_T = partial(tc.fit, n_components=1, family="t")
DYNAMIC_T = partial(tc.fit_dynamic, n_components=1, family="t")


@pytest.fixture(scope="module")
def clustered(panel):
    model = tc.dynamics.ScoreDriven(1.0, 0.0, 1.0, 6.0, alpha=0.08, beta=0.97, family="t")
    return pd.DataFrame(model.simulate(900, 2).numpy(), panel.index, ["A", "B"])


def test_a_static_model_answers_like_rolling(panel):
    x = panel["A"].mask(np.arange(900) % 50 == 0)
    ours, theirs = walk_forward(x, SINGLE_T, **WINDOWS), rolling(x, 1, family="t", **WINDOWS)
    assert isinstance(ours, tc.risk.Rolling)
    pd.testing.assert_series_equal(ours.log_density, theirs.log_density, rtol=1e-3, atol=1e-3)
    for name in ("value_at_risk", "expected_shortfall"):
        assert_allclose(getattr(ours, name)(0.01), getattr(theirs, name)(0.01), rtol=2e-3)
    pd.testing.assert_frame_equal(ours.table[theirs.table.columns], theirs.table, atol=0.02)
    assert "3 converged" in ours._repr_html_()
    assert pickle.loads(pickle.dumps(ours)).log_density.equals(ours.log_density)


@pytest.mark.parametrize("expanding", [False, True])
def test_each_refit_gets_its_window_and_the_last_fit(panel, expanding):
    calls = []

    def fit(data, init=None):
        calls.append((data.index[0], data.index[-1], init))
        return SINGLE_T(data, init=init)

    walk_forward(panel, fit, expanding=expanding, **WINDOWS)
    firsts, lasts, starts = zip(*calls, strict=True)
    assert list(firsts) == list(panel.index[[0, 0, 0] if expanding else [0, 200, 400]])
    assert list(lasts) == list(panel.index[[399, 599, 799]])
    assert starts[0] is None
    assert_allclose(starts[1].scale, SINGLE_T(panel.iloc[:400]).scale)


def test_a_dynamic_model_is_filtered_between_refits(clustered):
    forecasts = walk_forward(clustered, DYNAMIC_T, warm_start=False, **WINDOWS)
    filtered = DYNAMIC_T(clustered.iloc[200:600]).filter(clustered.iloc[600:800])
    assert_allclose(forecasts.value_at_risk(0.01).iloc[600:800], filtered.value_at_risk(0.01))
    assert_allclose(forecasts.log_density.iloc[600:800], filtered.log_density)


def test_a_selection_forecasts_by_each_series_choice(panel):
    data = panel.assign(B=np.random.default_rng(1).normal(size=900))
    choose = partial(tc.select, n_components=1, families=["normal", "t"])
    forecasts, chosen = walk_forward(data, choose, **WINDOWS), choose(data.iloc[200:600])
    assert_allclose(forecasts.value_at_risk(0.01).iloc[650], chosen.risk(0.01)["value_at_risk"])
    assert set(forecasts.table["family"]) == {"normal", "t"}
    portfolio = forecasts.portfolio_risk([1, -1, 2])["value_at_risk"].iloc[650]
    assert_allclose(portfolio, chosen.portfolio_risk([1, -1, 2])["value_at_risk"], rtol=1e-6)


def test_new_dead_and_bad_series_cost_the_others_nothing(panel):
    data = panel.assign(B=panel["B"].iloc[350:], C=panel["C"].iloc[:500], flat=0.0, text="x")
    data.iloc[850, 0] = np.inf
    with pytest.warns(tc.FitWarning, match="'text'.*constant.*'B' were too short") as caught:
        forecasts = walk_forward(data, SINGLE_T, **WINDOWS)
    assert len(caught) == 1
    var = forecasts.value_at_risk(0.01)
    assert var.count().tolist() == [500, 300, 100, 0, 0]
    assert_allclose(
        var["B"].iloc[600], SINGLE_T(panel["B"].iloc[350:600]).value_at_risk(0.01), 1e-3
    )
    assert forecasts.portfolio_risk({"A": 1, "B": 1})["value_at_risk"].count() == 300
    by_day = forecasts.portfolio_risk(var.notna().astype(float)[["C", "A", "B"]])
    assert by_day["value_at_risk"].count() == 500
    assert_allclose(
        by_day["return"].iloc[[450, 550]], [data.iloc[450, [0, 2]].sum(), data.iloc[550, 0]]
    )
    assert_allclose(by_day["value_at_risk"].iloc[550], var["A"].iloc[550], rtol=0.01)


def test_mistakes_are_named(panel):
    with pytest.raises(TypeError, match="must be a function"):
        walk_forward(panel, "CCU")
    with pytest.raises(TypeError, match="must return a Fit"):
        walk_forward(panel, lambda data: data.std(), **WINDOWS)
    with pytest.raises(ValueError, match="900 days"):
        walk_forward(panel, SINGLE_T, window=900)
    with pytest.raises(ValueError, match="must ascend"):
        walk_forward(panel[::-1], SINGLE_T)


@pytest.mark.parametrize("dynamic", ["scale", ["scale", "nu"]])
def test_a_portfolio_day_is_that_of_the_updated_fit(clustered, dynamic):
    fit, weights = partial(DYNAMIC_T, dynamic=dynamic), {"A": 1.0, "B": -0.5}
    data = clustered.iloc[:820]
    days = walk_forward(data, fit, window=800).portfolio_risk(weights, 0.05).dropna()
    fits = fit(data.iloc[:800])
    first, later = (f.portfolio_risk(weights, 0.05) for f in (fits, fits.update(data.iloc[:815])))
    assert_allclose(days["value_at_risk"].iloc[0], first["value_at_risk"], rtol=1e-4)
    assert_allclose(days["value_at_risk"].iloc[15], later["value_at_risk"], rtol=0.03)


def test_no_forecast_of_a_panel_sees_its_own_day(clustered):
    changed, level = clustered.copy(), clustered["B"].abs().rename("level")
    changed.iloc[650:, 0] *= -3
    fit = partial(tc.fit_panel, timescales=1, covariates=["market", level])
    before, after = (
        walk_forward(data, fit, window=600, step=150).value_at_risk(0.01)
        for data in (clustered, changed)
    )
    assert before.count().tolist() == [300, 300]
    assert_allclose(after.iloc[:651], before.iloc[:651], rtol=1e-9)
    assert (after.iloc[651] != before.iloc[651]).all()


@pytest.mark.parametrize("keyword", ["covariates", "regressors", "sample_weight"])
@pytest.mark.parametrize("by_series", [False, True])
def test_arrays_for_all_days_are_cut_to_each_window(clustered, keyword, by_series):
    x = clustered[:600]
    table = pd.DataFrame(np.random.default_rng(0).integers(1, 4, x.shape), x.index, x.columns)
    given = table if by_series else table["A"].rename("own")
    right = walk_forward(x, DYNAMIC_T, window=400, step=100, **{keyword: given})
    function = partial(DYNAMIC_T, **{keyword: given.to_numpy()})
    found = walk_forward(x.to_numpy(), function, window=400, step=100)
    assert found.value_at_risk(0.01)[400:].notna().all(axis=None)
    assert_allclose(found.value_at_risk(0.01), right.value_at_risk(0.01))
    assert isinstance(function.keywords[keyword], np.ndarray)


def test_text_among_the_numbers_is_named_as_the_cause(clustered):
    x = clustered.astype({"B": object})
    x.iloc[470, 1] = "n/a"
    with pytest.warns(tc.FitWarning, match="'B' has no forecast: it holds text"):
        walk = walk_forward(x, SINGLE_T, **WINDOWS)
    assert walk.value_at_risk(0.01).count().tolist() == [500, 0]
