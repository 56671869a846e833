"""Every kind reads the same tables, matches the same dates and has the same limits."""

import numpy as np
import pandas as pd
import pytest
from kinds import KINDS, NEW, OF_ONE_VARIABLE, PAST, fitted
from numpy.testing import assert_allclose

import torchcmgnd as tc

pl, pa, xr = map(pytest.importorskip, ("polars", "pyarrow", "xarray"))

every_kind = pytest.mark.parametrize("name", KINDS)
one_variable = pytest.mark.parametrize("name", OF_ONE_VARIABLE)
LIBRARIES = {
    "polars": lambda table: pl.from_pandas(table.reset_index()),
    "arrow": pa.Table.from_pandas,
    "xarray": lambda table: xr.DataArray(table).T,
}
QUICKLY = {"max_iter": 2, "n_starts": 1}


def once(record, text):
    return sum(text in str(one.message) for one in record) == 1


@every_kind
def test_other_libraries_tables_and_weights_dated_by_text_give_the_same_fit(name):
    case = KINDS[name]
    weights = pd.Series(np.repeat([1.0, 3.0], len(PAST) // 2), PAST.index)
    right = case.fit(case.batch(), sample_weight=weights, **QUICKLY)
    converted = zip(case.batch().items(), LIBRARIES.values(), strict=True)
    data = {series: convert(pd.DataFrame(own)) for (series, own), convert in converted}
    as_text = pl.DataFrame({"day": list(PAST.index.strftime("%d/%m/%y")), "w": weights.to_numpy()})
    found = case.fit(data, sample_weight=as_text.reverse(), **QUICKLY)
    assert found.names == right.names
    assert_allclose(found.log_likelihood, right.log_likelihood, rtol=1e-9)
    assert all((sample.index == PAST.index).all() for sample in found.record.samples)


@one_variable
@pytest.mark.parametrize("library", LIBRARIES)
def test_new_days_in_any_table_are_matched_by_name_and_date(name, library):
    fit, convert = fitted(name), LIBRARIES[library]
    found, right = (fit.filter(days).log_density for days in (convert(NEW[["C", "A", "B"]]), NEW))
    pd.testing.assert_frame_equal(found, right, check_names=False, check_freq=False)
    moved = fit.update(convert(pd.concat([PAST[-5:], NEW])))
    assert_allclose(moved.value_at_risk(0.01), fit.update(NEW).value_at_risk(0.01))


@one_variable
def test_the_rows_of_an_undated_table_are_all_new(name):
    fit = KINDS[name].fit(pl.from_pandas(PAST[:200]), max_iter=2)
    moved = fit.update(pl.from_pandas(NEW))
    assert len(moved.filtered.log_density) == 200 + len(NEW)


@every_kind
def test_a_fit_names_a_repeated_date(name):
    case = KINDS[name]
    twice = pd.concat([PAST[:200], PAST[199:]])
    with pytest.warns(tc.DataWarning) as record:
        case.fit(case.batch(twice), **QUICKLY)
    assert once(record, f"one date, such as {PAST.index[199]:%F},")


@one_variable
def test_new_days_name_a_repeated_date(name):
    fit, day = fitted(name), f"{NEW.index[9]:%F}"
    with pytest.warns(tc.DataWarning, match=day):
        fit.filter(pd.concat([NEW[:10], NEW[9:]]))
    for door in (fit.filter, fit.update):
        with pytest.raises(ValueError, match=f"{day} twice"):
            door(pd.concat([NEW[:15], NEW[9:]]))


@one_variable
def test_discarded_weight_is_stated_above_one_percent_and_warned_of_above_five(name):
    x = PAST.copy()
    x.iloc[::25, 0], x.iloc[::8, 2] = 0.0, 0.0
    with pytest.warns(tc.DataWarning) as record:
        fits = KINDS[name].fit(x, **QUICKLY)
    shares = fits.to_frame().set_index("series").iloc[:, -1]
    assert shares.name == "discarded"
    assert_allclose(shares, [0.04, 0, 0.125], atol=0.012)
    assert once(record, "discarded") and once(record, "of series 'C' was discarded")
    assert f"{shares['A']:.1%} of series 'A'" in " ".join(fits.summary().split())
    assert f"discarded {shares['A']:.1%} of the weight" in fits["A"]._repr_html_()
    assert "discarded" not in fitted(name).summary() + fits["B"]._repr_html_()


@every_kind
@pytest.mark.parametrize("size", [{"n_starts": 10**9}, {"n_components": 10**6}], ids=str)
def test_an_absurd_fit_is_refused(name, size):
    case = KINDS[name]
    with pytest.raises(ValueError, match=f"{next(iter(size))} must be at most"):
        case.fit(case.batch(), **size)


@one_variable
def test_an_absurd_simulation_is_refused(name):
    fit = fitted(name)
    for call in (
        lambda: fit.forecast(10**7),
        lambda: fit.simulate(10**10),
        lambda: fit.simulate(1, 10**10),
        lambda: fit.portfolio_risk([1, 1, 1], n_paths=10**11),
        lambda: fit.standard_errors("bootstrap", n_replicates=10**9),
        lambda: tc.inference.goodness_of_fit(fit, 10**9),
        lambda: tc.inference.clustering_test(fit, 10**9),
    ):
        with pytest.raises(ValueError, match="must be at most"):
            call()


@one_variable
def test_one_new_day_may_be_a_row_of_an_xarray_or_dated_by_text(name):
    fit, day = fitted(name), NEW[:1]
    row = xr.DataArray(day[["C", "A", "B"]])[0]
    for given in (row, day.set_axis(day.index.strftime("%d/%m/%y"))):
        pd.testing.assert_frame_equal(fit.update(given).risk(), fit.update(day).risk())


@one_variable
def test_holdings_may_be_a_table(name):
    fit, table = fitted(name), pl.DataFrame({"ticker": ["C", "A"], "weight": [0.7, 0.3]})
    found, right = (fit.portfolio_risk(w, n_paths=1000) for w in (table, {"A": 0.3, "C": 0.7}))
    pd.testing.assert_frame_equal(found, right)


def test_a_walk_takes_undated_tables_and_warns_once_of_discarded_weight():
    x, weights = PAST.copy(), np.arange(len(PAST)) % 2 + 1.0
    x.iloc[::7, 0] = 0.0
    keywords = {"n_components": 1, "family": "normal", "window": 200, "step": 90}
    with pytest.warns(tc.DataWarning) as record:
        found = tc.risk.walk_forward(x, tc.fit, sample_weight=pl.Series(weights), **keywords)
    assert once(record, "series 'A' was discarded")
    with pytest.warns(tc.DataWarning):
        right = tc.risk.walk_forward(x, tc.fit, sample_weight=weights, **keywords)
    assert_allclose(found.value_at_risk(0.01), right.value_at_risk(0.01))
