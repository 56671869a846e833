import copy
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import Logistic, log_density, parameters_of

import torchcmgnd as tc

SAVED = Path(__file__).parent / "saved"


@pytest.fixture(scope="module", params=["fit", "single", "selection", "dynamic"])
def result(request, panel):
    data = panel.iloc[:300].tz_localize("Europe/Rome").assign(flat=1.0)
    return {
        "fit": lambda: tc.fit(data, 2, "CUU nu=2,_", dtype="float32"),
        "single": lambda: tc.fit(
            data["A"].to_numpy(), 1, family="t", sample_weight=np.arange(300) % 3
        ),
        "selection": lambda: tc.select(data, [1, 2], families=["gnd", "normal"], criterion="aic"),
        "dynamic": lambda: tc.fit_dynamic(data, 2, "CUC", dynamic={"scale": "groups"}),
    }[request.param]()


def test_round_trips_are_exact(result, tmp_path):
    result.save(tmp_path / "a.json")
    for other in (
        tc.load(tmp_path / "a.json"),
        pickle.loads(pickle.dumps(result)),
        copy.deepcopy(result),
    ):
        pd.testing.assert_frame_equal(other.to_frame(), result.to_frame(), check_exact=True)
        assert other.summary() == result.summary()
        other.save(tmp_path / "b.json")
        assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()


def test_files_of_version_1_open_whole():
    fit, selection, dynamic = (
        tc.load(SAVED / f"v1_{kind}.json") for kind in ("fit", "selection", "dynamic")
    )
    assert (fit.names, fit.status, fit.constraints) == (
        ["SIM1", "flat"],
        ["converged", "constant"],
        "CCU",
    )
    one = fit["SIM1"]
    assert_allclose(
        log_density(one.record.samples[0].values, *parameters_of(one)).sum(), one.log_likelihood
    )
    assert one.standard_errors()["std_error"].notna().any()
    assert selection.table.groupby("family").size().to_dict() == {"gnd": 2, "t": 2}
    assert dynamic.paths.index[0] == pd.Timestamp("2010-01-05")
    assert_allclose(dynamic.filtered.log_likelihood, dynamic.log_likelihood)


@pytest.mark.parametrize("kind", ["fit", "selection", "dynamic"])
def test_version_1_loads_bit_for_bit(kind, tmp_path):
    path = SAVED / f"v1_{kind}.json"
    tc.load(path).save(tmp_path / "again.json")
    old, new = (json.loads(p.read_text())["content"] for p in (path, tmp_path / "again.json"))
    assert [series["values"] for series in new["series"]] == [s["values"] for s in old["series"]]
    for before, after in zip(old["fits"], new["fits"], strict=True):
        assert before["status"] == after["status"]
        assert before["options"].items() <= after["options"].items()
        for name, array in before["arrays"].items():
            assert after["arrays"][name]["values"] == array["values"], name


def test_files_of_version_2_open_whole():
    fit, selection = (tc.load(SAVED / f"v2_{kind}.json") for kind in ("fit", "selection"))
    assert (fit.family, str(fit.constraints)) == ("skewt", "UUCC weights:0,1,1 weights=0.6,_,_")
    assert fit.status == ["converged", "constant"]
    one = fit["SIM1"]
    total = one.distribution.log_prob(one.record.samples[0].values).sum()
    assert_allclose(one.log_likelihood, total)
    assert_allclose(one.history[-1], total + 2 * (3 * one.weights).log().sum())
    assert (selection.criterion, set(selection.table["family"])) == ("aic", {"gnd", "sgnd"})
    sample = selection.best.record.samples[0]
    assert selection.best.ties.heavy == ((-2, (sample.values == -2).sum()),)
    assert sample.index[0] == pd.Timestamp("2010-01-05 00:00+01:00")


def test_an_own_family_has_to_be_given(panel, tmp_path):
    fit = tc.fit(panel["A"], 1, family=Logistic)
    fit.save(tmp_path / "a.json")
    with pytest.raises(ValueError, match="'logistic'.*families="):
        tc.load(tmp_path / "a.json")
    assert tc.load(tmp_path / "a.json", families=[Logistic]).value_at_risk(
        0.01
    ) == fit.value_at_risk(0.01)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b[: len(b) // 2], "truncated"),
        (lambda b: b"", "not a file saved"),
        (lambda b: pickle.dumps([1]), "not a file saved"),
        (lambda b: b'{"a": 1}', "not a file saved"),
        (lambda b: json.dumps({**json.loads(b), "version": 99}).encode(), "newer"),
    ],
)
def test_clear_errors(change, message, tmp_path):
    (tmp_path / "a.json").write_bytes(change((SAVED / "v1_fit.json").read_bytes()))
    with pytest.raises(ValueError, match=message):
        tc.load(tmp_path / "a.json")


def test_any_damage_gives_an_error_or_the_right_fit(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.json"
    content, expected = (
        (SAVED / "v1_fit.json").read_bytes(),
        tc.load(SAVED / "v1_fit.json").to_frame(),
    )
    errors = []
    for _ in range(400):
        at = rng.integers(len(content) if rng.random() < 0.5 else 1000)
        insert = bytes(rng.choice(list(b'0123456789"{}[],: e-\xff'), rng.integers(2)).astype("u1"))
        path.write_bytes(content[:at] + insert + content[at + rng.integers(3) :])
        try:
            pd.testing.assert_frame_equal(tc.load(path).to_frame(), expected, check_exact=True)
        except ValueError as error:
            errors.append(str(error))
    assert len(errors) > 200
    assert all(str(path) in error for error in errors)


def test_a_failed_save_keeps_the_old_file(fits, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    (tmp_path / "a.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        fits.save(tmp_path / "a.json")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a.json", "old")]
