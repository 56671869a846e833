import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import torchcmgnd as tc
from torchcmgnd.risk import backtest, rolling

WINDOWS = {"window": 400, "step": 100}


def test_each_forecast_is_the_fit_of_the_days_before(panel):
    gappy = panel.mask(np.arange(2700).reshape(900, 3) % 50 == 0)
    forecasts, own = rolling(gappy, 2, "CCU", **WINDOWS), gappy["B"].dropna()
    fit, day = tc.fit(own.iloc[100:500], 2, "CCU"), own.index[550]
    assert forecasts.value_at_risk(0.01)["B"].first_valid_index() == own.index[400]
    assert_allclose(forecasts.value_at_risk(0.01).loc[day, "B"], fit.value_at_risk(0.01), rtol=1e-3)
    assert_allclose(
        forecasts.expected_shortfall(0.05).loc[day, "B"], fit.expected_shortfall(0.05), rtol=1e-3
    )
    assert_allclose(
        forecasts.log_density.loc[day, "B"], fit.distribution.log_prob(own[day]), rtol=1e-3
    )
    assert len(forecasts.table) == 15


def test_a_later_return_changes_no_earlier_forecast(panel):
    changed = panel.copy()
    changed.iloc[600:, 0] = [-40, *[0] * 50, *changed.iloc[651:, 0] * 3]
    before, after = (
        rolling(data, 2, "CCU", **WINDOWS).value_at_risk(0.01) for data in (panel, changed)
    )
    assert_allclose(after.iloc[:700], before.iloc[:700], rtol=1e-9)
    assert (after["A"].iloc[700:] > 1.05 * before["A"].iloc[700:]).all()


def test_short_and_bad_windows_are_announced(panel):
    with pytest.warns(tc.FitWarning, match="'short'.*constant"):
        forecasts = rolling(
            {"short": panel["A"].iloc[:50], "flat": panel["A"] * 0, "B": panel["B"]}, 1, **WINDOWS
        )
    assert forecasts.value_at_risk(0.01).count().tolist() == [0, 0, 500]
    with pytest.raises(ValueError, match="must ascend"):
        rolling(panel[::-1])


def test_backtest_against_the_formulas():
    x = np.zeros(250)
    x[[10, 11, 50, 120, 121, 122, 200]] = -3
    row = backtest(x, np.full(250, 2.0), 0.01).iloc[0]
    kupiec = 2 * (stats.binom.logpmf(7, 250, 7 / 250) - stats.binom.logpmf(7, 250, 0.01))
    independence = stats.chi2_contingency([[238, 4], [4, 3]], False, "log-likelihood")
    assert (row["n_obs"], row["n_breaches"]) == (250, 7)
    assert_allclose([row["kupiec"], row["kupiec_p"]], [kupiec, stats.chi2.sf(kupiec, 1)])
    assert_allclose([row["independence"], row["independence_p"]], independence[:2])
    assert_allclose(row["christoffersen_p"], stats.chi2.sf(kupiec + independence[0], 2))
    assert_allclose(row["quantile_loss"], (7 * 0.99 * 1 + 243 * 0.01 * 2) / 250)


def test_backtest_aligns_and_survives_no_breach(panel):
    var = pd.DataFrame({"C": 1e3, "B": -1.0, "A": 2.0}, panel.index[100:])
    table = backtest(panel, var, 0.05)
    assert table["n_breaches"].tolist() == [
        (panel["A"][100:] < -2).sum(),
        (panel["B"][100:] < 1).sum(),
        0,
    ]
    assert_allclose(table["kupiec"][2], -1600 * np.log(0.95))
    assert "positive loss" in table["note"][1]
    assert backtest(panel["A"].iloc[:100], var["A"].iloc[:100], 0.05)["n_obs"][0] == 0
    with pytest.raises(ValueError, match="900 returns but 2 forecasts"):
        backtest(panel["A"], [1.0, 2.0], 0.05)
