"""A file with a right checksum loads only if its content makes sense, whatever its kind."""

import base64
import hashlib
import json
import operator
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from kinds import KINDS, OF_ONE_VARIABLE, PAST, fitted
from samples import SAVED

import torchcmgnd as tc

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def document_of(fit, path):
    fit.save(path)
    return json.loads(path.read_text())


def load(document, path):
    """Write the document as another program would, with a right checksum, and load it."""
    text = json.dumps(document["content"], sort_keys=True, separators=(",", ":"))
    path.write_text(json.dumps({**document, "sha256": hashlib.sha256(text.encode()).hexdigest()}))
    return tc.load(path)


def edit(array, change):
    """Replace an encoded array by what ``change`` makes of it."""
    packed, dtype = array.pop("base64", None), array["dtype"]
    flat = np.frombuffer(base64.b64decode(packed), dtype) if packed else array["values"]
    new = np.asarray(change(np.array(flat, dtype).reshape(array["shape"])))
    values = [v if np.isfinite(v) else repr(v) for v in new.ravel().tolist()]
    array.update(dtype=new.dtype.name, shape=list(new.shape), values=values)


def put(where, value):
    def change(array):
        array[where] = value
        return array

    return change


def refused(fit, name, change, message, path):
    document = document_of(fit, path)
    edit(document["content"]["fits"][0]["arrays"][name], change)
    with pytest.raises(ValueError, match=f"fit.json is damaged: .*{message}"):
        load(document, path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("parameters", put((1, 0, 0), -7.5), "'B' has impossible values of weights"),
        ("parameters", lambda a: put((0, 0), a[0, 0] / 2)(a), "impossible values of weights"),
        ("parameters", put((0, 1, 0), np.nan), "not finite"),
        ("parameters", put((0, 2), -1.0), "impossible values"),
        ("parameters", lambda a: a[:, :-1], "shape"),
        ("parameters", lambda a: a.astype("int64"), "type"),
        ("log_likelihood", put(2, np.nan), "'C' has no finite likelihood"),
        ("log_likelihood", lambda a: a[:, None], "shape"),
        ("n_obs", put(0, -400), "no observations"),
        ("n_iter", put(0, -1), "no count"),
    ],
)
def test_impossible_estimates(kind, name, change, message, path):
    refused(fitted(kind), name, change, message, path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c["fits"][0]["status"].__setitem__(0, "empty"), "was not fitted"),
        (lambda c: c["fits"][0]["arrays"].pop("n_obs"), "n_obs"),
        (lambda c: c["fits"].append(c["fits"][0]), "2 models"),
        (lambda c: c["series"][1].update(name="A"), "one name"),
        (lambda c: c.update(single=True), "3 series"),
        (lambda c: edit(c["series"][0]["values"], lambda a: a[1:]), "not as many labels"),
        (lambda c: edit(c["series"][0]["values"], put(5, np.inf)), "infinite"),
    ],
)
def test_parts_that_disagree(kind, change, message, path):
    document = document_of(fitted(kind), path)
    change(document["content"])
    with pytest.raises(ValueError, match=f"damaged: .*{message}"):
        load(document, path)


@pytest.mark.parametrize("kind", OF_ONE_VARIABLE)
def test_coefficients_keep_to_their_domains_and_shapes(kind, path):
    fit = fitted(kind)
    for one in fit.record.model.table.coefficients:
        refused(fit, one.name, lambda a: a[..., None], "", path)
        for value in (one.lower - 0.01, one.upper + 0.01, np.nan):
            if fit.record.arrays[one.name].numel():
                refused(fit, one.name, put(0, value), one.name, path)


def test_ties_and_fixed_values_hold(path):
    constraints = tc.Constraints(loc="C", fixed={"nu": 5.0, "beta": 0.9})
    fit = tc.fit_dynamic(PAST["A"], 2, constraints, family="t", covariates=PAST["B"], max_iter=1)
    refused(fit, "parameters", put((0, 1, 1), 0.7), "loc that differ", path)
    refused(fit, "parameters", put((0, 3), 6.0), "nu than the fixed", path)
    refused(fit, "beta", put(0, 0.8), "beta than the fixed", path)
    refused(fit, "state", lambda a: a[:, :0], "state has shape", path)
    refused(fit, "n_fitted", put(0, len(PAST) + 1), "more fitted days", path)
    document = document_of(fit, path)
    edit(document["content"]["fits"][0]["settings"]["covariates"][0]["arrays"][0], lambda a: a[1:])
    with pytest.raises(ValueError, match="'B' doesn't match"):
        load(document, path)


def test_probabilities_and_correlations_are_in_range(path):
    fit = tc.fit_regimes(PAST[:150], correlation=(0.01, 0.98), max_iter=1)
    assert load(document_of(fit, path), path).names == fit.names
    refused(fit, "transition_matrix", lambda a: a / 2, "don't sum to 1", path)
    refused(fit, "correlation", lambda a: a + 0.1, "impossible correlation", path)
    refused(fit.update(PAST[150:]), "state", lambda a: -a, "impossible state", path)


@pytest.mark.parametrize("structure", ["diagonal", "spherical"])
def test_a_diagonal_factor_may_be_a_column_or_a_square(structure, path):
    fit = tc.multivariate.fit(PAST, 1, structure=structure, family="normal")
    document = document_of(fit, path)
    assert load(document, path).scatter.equal(fit.scatter)
    edit(document["content"]["fits"][0]["arrays"]["scatter_tril"], lambda a: a * np.eye(3))
    assert load(document, path).scatter.equal(fit.scatter)
    refused(fit, "scatter_tril", lambda a: -a, "determinant", path)
    refused(fit, "scatter_tril", lambda a: a * np.tri(3), "Cholesky", path)


def test_a_scatter_is_a_cholesky_factor_of_determinant_one(path):
    fit = fitted("multivariate")
    refused(fit, "scatter_tril", lambda a: 2 * a, "determinant", path)
    refused(fit, "scatter_tril", put((0, 0, 0, 1), 0.5), "Cholesky", path)


@pytest.mark.parametrize("kind", KINDS)
def test_what_a_release_can_write_is_accepted(kind, path):
    x = PAST["A"][:100]
    table = pd.DataFrame({"A": x, "huge": x * 1e50, "tiny": x * 1e-50, "flat": 1.0, "no": np.nan})
    fit = KINDS[kind].fit(KINDS[kind].batch(table), dtype="float32", max_iter=2)
    document = document_of(fit, path)
    unknown = {"dtype": "float64", "shape": [5, 1], "values": [-1, "nan", 0, 0, 0]}
    document["content"]["fits"][0]["arrays"]["from_another_program"] = unknown
    pd.testing.assert_frame_equal(load(document, path).to_frame(), fit.to_frame())


ODD_VALUES = [None, True, -1, 0, 1, 2, 7, -7.5, 1e300, 10**30, "", "nan", "inf", [], [0], {}]


def mutated(document, rng):
    """Change, drop or repeat one part of the content, at any depth."""
    keys = ["content"]
    while isinstance(node := reduce(operator.getitem, keys, document), dict | list) and node:
        if len(keys) > 1 and rng.random() < 0.1:
            break
        options = list(node) if isinstance(node, dict) else range(len(node))
        estimates = [key for key in ("fits", "arrays") if key in options and rng.random() < 0.5]
        keys.append(estimates[0] if estimates else options[rng.integers(len(options))])
    parent, way = reduce(operator.getitem, keys[:-1], document), rng.random()
    if way < 0.15:
        del parent[keys[-1]]
    elif way < 0.25 and isinstance(parent, list):
        parent.append(node)
    else:
        parent[keys[-1]] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
    return document


@pytest.mark.parametrize("source", [*KINDS, *sorted(p.name for p in SAVED.glob("*.json"))])
def test_a_mutated_file_gives_a_result_or_a_value_error(source, path):
    if source in KINDS:
        text = json.dumps(document_of(fitted(source), path))
    else:
        text = (SAVED / source).read_text()
    rng, errors = np.random.default_rng(list(source.encode())), []
    for _ in range(25):
        try:
            result = load(mutated(json.loads(text), rng), path)
        except ValueError as error:
            errors.append(str(error))
        else:
            assert len(result.to_frame()) > 0
    assert errors and all(str(path) in error for error in errors)
