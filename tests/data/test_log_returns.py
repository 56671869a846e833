import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose

import torchcmgnd as tc
from torchcmgnd.data.calendar import as_dates
from torchcmgnd.data.samples import as_samples

DAYS = pd.bdate_range("2023-12-20", periods=300)
WALK = pd.Series(100 * np.exp(np.random.default_rng(0).normal(0, 0.015, 300).cumsum()), DAYS)
ZONES = [datetime.timezone(datetime.timedelta(hours=hours)) for hours in (1, 2)]
INDEXES = {
    "timestamps": DAYS,
    "periods": DAYS.to_period("D"),
    "dates": pd.Index(DAYS.date),
    "objects": DAYS.astype(object),
    "object periods": DAYS.to_period("D").astype(object),
    "several zones": pd.Index([day.tz_localize(ZONES[i % 2]) for i, day in enumerate(DAYS)]),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "arrow timestamps": pd.Index(DAYS, dtype="timestamp[us][pyarrow]"),
    "categories": pd.CategoricalIndex(DAYS, categories=DAYS[::-1]),
    "one level": pd.MultiIndex.from_arrays([DAYS]),
    "iso text": DAYS.strftime("%Y-%m-%d"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "day first": DAYS.strftime("%d.%m.%Y"),
    "month's name": DAYS.strftime("%d-%b-%Y"),
    "month's name first": DAYS.strftime("%B %d, %Y"),
    "year first with dots": DAYS.strftime("%Y.%m.%d"),
    "with a time": DAYS.strftime("%m/%d/%Y 04:00:00 PM"),
    "no century": DAYS.strftime("%d/%m/%y"),
    "first of the month": pd.date_range("1990", periods=300, freq="MS").strftime("%d/%m/%Y"),
    "quarters": pd.period_range("1940", periods=300, freq="Q").astype(str),
    "durations": DAYS - DAYS[0],
    "one ticker": pd.MultiIndex.from_product([["A"], DAYS]),
    "whole numbers": DAYS.strftime("%Y%m%d").astype(int),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_dates_of_any_type_are_put_in_order(kind):
    newest_first = WALK.set_axis(INDEXES[kind]).iloc[::-1]
    expected = 100 * np.diff(np.log(WALK))
    assert_allclose(tc.log_returns(newest_first), expected)
    assert_allclose(tc.log_returns(newest_first.to_frame("A"))["A"], expected)
    assert tc.log_returns({"A": newest_first})["A"].index.equals(INDEXES[kind][1:])
    with pytest.raises(ValueError, match="must ascend"):
        as_samples(newest_first.to_frame("A"), in_time_order=True)
    assert as_samples(newest_first.iloc[::-1], in_time_order=True)[0][0].problem is None


@pytest.mark.parametrize(
    "labels",
    [[3, 2, 1], ["b", "a"], [2.5, 1.5], ["02/01/2024", "01/01/2024"], [DAYS[0], 7], [20241399], []],
)
def test_other_labels_are_not_dates(labels):
    assert as_dates(pd.Index(labels)) is None


@pytest.mark.parametrize("label", ["day {}", "{}.2024", "1-{}", "a b {}", "{}-1-1 x", "{}"])
def test_other_text_keeps_its_order(label):
    prices = pd.Series([121.0, 110.0, 100.0], [label.format(i) for i in (3, 2, 1)])
    assert (tc.log_returns(prices) < 0).all()


@pytest.mark.parametrize("ratio", [1.5, 2, 3, 7, 20, 1 / 2, 1 / 10])
def test_an_unadjusted_split_is_named_and_left(ratio):
    prices = pd.DataFrame({"A": WALK, "B": WALK.where(DAYS[100] > DAYS, WALK / ratio)})
    with pytest.warns(tc.DataWarning, match=f"split.*: series 'B' on {DAYS[100]:%Y-%m-%d} "):
        returns = tc.log_returns(prices)
    assert_allclose(returns, 100 * np.diff(np.log(prices), axis=0))
    with pytest.warns(tc.DataWarning, match="position 100"):
        tc.log_returns(prices["B"].to_numpy())


@pytest.mark.parametrize("factor", [0.01, 0.37, 0.5, 0.75, 1.4, 10])
def test_a_misprint_is_named_and_not_called_a_split(factor):
    prices = WALK.where(DAYS[100] != DAYS, WALK * factor).mask(DAYS[101] == DAYS)
    with pytest.warns(tc.DataWarning, match=f"misprint.* on {DAYS[100]:%Y-%m-%d} ") as caught:
        returns = tc.log_returns(prices)
    assert len(caught) == 1
    assert_allclose(returns.dropna(), 100 * np.diff(np.log(prices.dropna())))


@pytest.mark.filterwarnings("error")
def test_a_rebound_in_turbulent_weeks_is_no_misprint():
    moves = np.random.default_rng(0).normal(0, 0.01, 300)
    moves[90:115] *= 5
    moves[100:102] = -0.2, 0.19
    tc.log_returns(np.exp(moves.cumsum()))


def test_crashes_ticks_and_long_gaps_are_not_splits():
    crash = WALK.where(DAYS[100] > DAYS, WALK * 0.59)
    halted = WALK.where(DAYS[20] > DAYS, WALK * WALK.iloc[19] / WALK.iloc[250] / 2)
    halted.iloc[20:250] = np.nan
    pennies = (WALK / 70).round().clip(lower=1) / 100
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tc.log_returns(pd.DataFrame({"crash": crash, "halted": halted, "pennies": pennies}))


def test_a_tensor_keeps_its_floating_type():
    for dtype, expected in {torch.float32: torch.float32, torch.int64: torch.float64}.items():
        returns = tc.log_returns(torch.tensor([100, 101], dtype=dtype))
        assert returns.dtype == expected
        assert_allclose(returns, [100 * np.log(1.01)], rtol=1e-6)


def test_returns_span_each_series_own_trading_days():
    prices = pd.DataFrame({"A": WALK, "B": WALK.drop(DAYS[[3, 50, 51]])})
    returns = tc.log_returns(prices[::-1])
    for name, own in prices.items():
        assert_allclose(returns[name].dropna(), 100 * np.diff(np.log(own.dropna())))


def test_prices_and_returns_are_told_apart(panel):
    with pytest.warns(tc.DataWarning, match="looks like prices"):
        tc.fit(100 * np.exp(panel["A"].cumsum() / 100), 1)
    with pytest.warns(tc.DataWarning, match="looks like returns"):
        tc.log_returns(1 + panel["A"] / 100)
