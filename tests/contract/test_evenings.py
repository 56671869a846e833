"""A state is a function of the estimates and the history, whatever the kind of model."""

import numpy as np
import pandas as pd
import pytest
from kinds import KINDS, NEW, OF_ONE_VARIABLE, PAST, fitted
from numpy.testing import assert_allclose

import torchcmgnd as tc

WITH_A_STATE = [name for name in OF_ONE_VARIABLE if name != "static"]

strict = pytest.mark.filterwarnings("error::torchcmgnd.DataWarning")
quiet = pytest.mark.filterwarnings("ignore::torchcmgnd.DataWarning")


@pytest.fixture(params=OF_ONE_VARIABLE)
def fits(request):
    return fitted(request.param)


@pytest.fixture(params=WITH_A_STATE)
def moving(request):
    return fitted(request.param)


def notes(fits):
    return fits.risk(0.01).set_index("series")["note"].to_dict()


def with_values(days, name, where, value):
    days = days.copy()
    days.loc[days.index[where], name] = value
    return days


@pytest.mark.parametrize("frequency", ["W", "h"])
def test_new_days_of_another_frequency_are_doubted(fits, frequency):
    days = NEW.set_axis(pd.date_range(NEW.index[0], periods=len(NEW), freq=frequency))
    with pytest.warns(tc.DataWarning) as caught:
        fits.update(days)
    assert any("another frequency" in str(one.message) for one in caught)


def deliveries(days, rng):
    """Deal a table's cells into a few tables, in any order, and some first with wrong values."""
    group = rng.integers(5, size=days.shape)
    for number in range(5):
        too_early = (group > number) & (rng.random(days.shape) < 0.1)
        wrong = days.where(~too_early, rng.choice([0.0, 3.0, -70.0], days.shape))
        yield wrong.where((group == number) | too_early).dropna(how="all").dropna(axis=1, how="all")


@quiet
@pytest.mark.parametrize("seed", range(2))
def test_any_order_and_grouping_gives_one_clean_update(fits, seed, tmp_path):
    rng, stepwise = np.random.default_rng(seed), fits
    days = with_values(NEW[:16], "A", slice(2, 8), 0.0)
    days = with_values(with_values(days, "C", slice(-3, None), 0.0), "B", [9], -69.0)
    for part in deliveries(days, rng):
        stepwise = stepwise.update(part, revise=True)
        if rng.random() < 0.5:
            stepwise.save(tmp_path / "state.json")
            stepwise = tc.load(tmp_path / "state.json")
    clean = fits.update(days)
    pd.testing.assert_frame_equal(stepwise.risk(), clean.risk(), rtol=1e-9)
    pd.testing.assert_frame_equal(stepwise.paths, clean.paths, rtol=1e-9, check_freq=False)
    assert_allclose(clean.filtered.next_distribution.stddev, clean.distribution.stddev)


@quiet
def test_a_filter_takes_a_late_series_as_an_update_does(moving):
    ahead = moving.update(NEW[:3][["A"]])
    rest = with_values(NEW[:6], "A", slice(3), np.nan)
    found = ahead.filter(rest).next_distribution.stddev
    assert_allclose(found, moving.update(NEW[:6]).distribution.stddev, rtol=1e-9)


@strict
def test_a_correction_is_counted_and_measured(fits):
    known = fits.update(with_values(NEW[:5], "C", [1, 3], NEW["C"].iloc[[1, 3]] + [0.5, -2.0]))
    with pytest.raises(ValueError, match="'C' had .*revise=True"):
        known.update(NEW[:6])
    with pytest.warns(
        tc.DataWarning, match=f"2 known values, by at most 2: .*'C'.*{NEW.index[3]:%F}"
    ):
        revised = known.update(NEW[:6], revise=True)
    pd.testing.assert_frame_equal(revised.risk(), fits.update(NEW[:6]).risk(), rtol=1e-9)


def test_a_blank_among_the_fitted_days_is_filled_with_a_warning(moving):
    day = PAST.index[PAST["B"].isna()][-1]
    with pytest.warns(tc.DataWarning, match="fill blanks among the fitted days of series 'B'"):
        filled = moving.update(pd.DataFrame({"A": np.nan, "B": -8.0, "C": np.nan}, [day]))
    assert np.isfinite(filled.filtered.log_density["B"][day])
    assert_allclose(filled.filtered.next_distribution.stddev, filled.distribution.stddev)


def test_the_history_at_another_hour_is_not_taken_for_late_days(fits):
    with pytest.raises(ValueError, match="one value a day"):
        fits.update(PAST[-9:-4].shift(freq="17h"))


@pytest.mark.parametrize("method", ["filter", "update"])
@pytest.mark.parametrize("jump", [-40.9, -68.0, 230.0, -460.5])
def test_one_day_is_enough_to_doubt_a_split_or_other_units(fits, method, jump):
    with pytest.warns(tc.DataWarning, match=f"split.*'B' on {NEW.index[0]:%F}"):
        getattr(fits, method)(NEW[:1].assign(B=jump))


@strict
def test_a_crash_is_news(fits):
    assert set(notes(fits.update(NEW[:1].assign(A=-12.0, B=-20.0, C=0.0))).values()) == {""}


@strict
def test_a_row_in_which_no_series_moved_is_doubted(fits):
    days = NEW[:3].mul([1, 0, 1], axis=0)
    with pytest.warns(
        tc.DataWarning, match=f"none of series 'A', 'B', 'C' moved on {NEW.index[1]:%F}"
    ):
        updated = fits.update(days)
    assert notes(updated)["A"] == f"doubtful day {NEW.index[1]:%F}: no series moved"


@quiet
def test_each_row_says_how_far_to_trust_it(fits):
    days = with_values(with_values(NEW[:8], "A", slice(2, None), 0.0), "B", [-1], np.nan)
    assert notes(fits.update(with_values(days, "C", [4], -69.0))) == {
        "A": f"halted since {NEW.index[2]:%F}",
        "B": "behind the other series",
        "C": f"doubtful day {NEW.index[4]:%F}: a move of -69",
    }


@pytest.mark.parametrize("method", ["filter", "update"])
@strict
def test_a_halt_leaves_the_risk_as_blanks_do(moving, method):
    def risk(days):
        result = getattr(moving, method)(days)
        return result.next_distribution if method == "filter" else result.distribution

    with pytest.warns(tc.DataWarning, match="'A' are zero.*halt"):
        halted = risk(NEW.assign(A=0.0))
    assert_allclose(halted.stddev[0], risk(NEW.assign(A=np.nan)).stddev[0], rtol=1e-9)


@quiet
def test_no_forecast_knows_of_a_halt_before_the_days_do(moving):
    days = with_values(with_values(NEW[:9], "A", slice(1, 7), 0.0), "A", [2], np.nan)
    at_once, fit = moving.filter(days).value_at_risk(0.01), moving
    for day in range(len(days)):
        assert_allclose(fit.value_at_risk(0.01), at_once.iloc[day], rtol=1e-9)
        assert_allclose(fit.filter(days[day:]).value_at_risk(0.01), at_once[day:], rtol=1e-9)
        fit = fit.update(days[day : day + 1])
    assert_allclose(fit.filtered.value_at_risk(0.01)[len(PAST) :], at_once, rtol=1e-9)


@pytest.mark.parametrize("kind", ["dynamic", "regimes", "smoothed"])
@strict
def test_a_fit_takes_a_halt_for_blanks(kind):
    halted, blank = (
        KINDS[kind].fit(with_values(PAST, "A", slice(-8, None), value)["A"], progress=False)
        for value in (0.0, np.nan)
    )
    assert halted.n_obs == blank.n_obs == len(PAST) - 8
    assert_allclose(halted.value_at_risk(0.01), blank.value_at_risk(0.01), rtol=5e-3)
    assert_allclose(halted.filtered.log_likelihood, halted.log_likelihood)
    assert "8 zeros left out" in halted.summary()
    assert notes(halted) == {"A": f"halted since {PAST.index[-8]:%F}"}


@quiet
def test_a_walk_forward_takes_a_halt_that_spans_two_windows():
    x = pd.concat([PAST, NEW])[["A"]]
    halted = with_values(x, "A", slice(len(PAST) - 1, None), 0.0)
    walk = tc.risk.walk_forward(halted, KINDS["dynamic"].fit, window=len(PAST), step=60)
    var = walk.value_at_risk(0.01)["A"].dropna()
    assert var.iloc[2:].nunique() == 1
    assert var.iloc[-1] > var.iloc[0] > var.iloc[1]
