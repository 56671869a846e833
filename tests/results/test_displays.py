"""Summaries in a terminal, and displays in a notebook."""

import sys
import unicodedata
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import torchcmgnd as tc
from torchcmgnd.cli import main
from torchcmgnd.results import text

NAMES = ["<b>R&D</b> $1$", "Compagnie Générale des Établissements Michelin, série A", "贵州茅台"]


@pytest.fixture(scope="module")
def awkward(panel):
    return panel.set_axis(NAMES, axis=1).assign(flat=1.0)


@pytest.fixture(scope="module")
def batch(awkward):
    return tc.fit(awkward, 3, "U/0,1,1/U", n_starts=1)


@pytest.fixture(scope="module")
def selection(awkward):
    return tc.select(awkward, [1, 2], ["CCU"], families=["gnd", "t"])


def widest(lines):
    return max(
        sum(1 + (unicodedata.east_asian_width(c) == "W") for c in line)
        for line in lines.splitlines()
    )


def html_rows(result):
    rows = ElementTree.fromstring(result._repr_html_()).iter("tr")
    return [[cell.text for cell in row] for row in rows]


@pytest.mark.parametrize("width", [50, 80, 120])
def test_summaries_fit_the_terminal_and_lose_no_figure(batch, selection, width, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(width))
    for shown in (batch, batch[NAMES[1]], batch["flat"], selection):
        assert widest(shown.summary()) <= width
    words = batch.summary().split()
    assert all(f"{value:.4g}" in words for value in batch.scale[:3].flatten())
    assert all(f"{bic:.2f}" in selection.summary() for bic in selection.to_frame()["bic"][:3])
    assert tc.Status.CONSTANT.advice in " ".join(selection.summary().split())


def test_a_wide_terminal_gets_one_line_a_series(batch, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    heading = batch.summary().splitlines()[1].split()
    assert heading[:6] == ["series", "n_obs", "log_likelihood", "bic", "ties", "status"]
    assert heading[-1] == "nu3"
    assert batch.summary().count(NAMES[1]) == 1


def test_blocks_repeat_the_keys():
    frame = pd.DataFrame({"series": ["A", "B"], "first": [1.5, 2.5], "second": [3.5, 4.5]})
    blocks = [block.split() for block in text.table(frame, width=14).split("\n\n")]
    assert blocks == [
        ["series", "first", "A", "1.5", "B", "2.5"],
        ["series", "second", "A", "3.5", "B", "4.5"],
    ]


def test_a_column_is_merged_only_if_the_hidden_rows_agree_too():
    frame = pd.DataFrame({"series": list("ABCDE"), "family": ["t", "t", "gnd", "t", "t"]})
    shown = text.table(frame.assign(constraints="CCU"), max_rows=2, width=14)
    assert " ".join(shown.split()) == "series family A t ... ... E t In all rows: constraints CCU."


def test_the_command_fits_a_terminal_and_keeps_its_columns_in_a_pipe(capsys, monkeypatch):
    arguments = ["--example", "--columns", "SIM1,SIM2", "--constraints", "CCU,CUC", "--all"]
    monkeypatch.delenv("COLUMNS", raising=False)
    assert main(arguments) == 0
    columns = "series family n_components constraints n_obs log_likelihood bic ties status"
    assert columns.split() in [line.split() for line in capsys.readouterr().out.splitlines()]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setattr(text, "terminal_width", lambda: 80)
    assert main(arguments) == 0
    assert widest(capsys.readouterr().out) <= 80


def test_components_have_the_same_names_everywhere(fits):
    fit = fits["A"]
    lines = {line.split()[0]: line.split()[1:] for line in fit.summary().splitlines() if line}
    assert lines["parameter"] == ["1st", "component", "2nd", "component"]
    assert lines["nu"][2] == f"{fit.nu[1]:.4g}" == f"{fit.to_frame()['nu2'][0]:.4g}"
    assert html_rows(fit)[0] == ["parameter", "1st component", "2nd component"]
    assert ["nu", *(f"{nu:.4g}" for nu in fit.nu)] in html_rows(fit)


def test_html_shows_names_as_text(batch, selection):
    for result in (batch, selection):
        assert [row[0] for row in html_rows(result)] == ["series", *NAMES, "flat"]
        assert tc.Status.CONSTANT.advice in result._repr_html_()
    heading = ElementTree.fromstring(batch[NAMES[0]]._repr_html_()).find("p/strong")
    assert heading.text.startswith(NAMES[0])
    assert html_rows(batch["flat"]) == []


def test_html_of_a_large_batch_stays_small():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 300))).add_prefix("x" * 2000)
    page = tc.fit(table, 1, family="normal")._repr_html_()
    assert len(page) < 10_000
    assert "20 of 300 rows" in page


def test_html_of_a_dynamic_fit_has_its_coefficients(panel):
    fit = tc.fit_dynamic(panel["A"][:300], 1, family="t")
    assert f"{fit.beta[0]:.4g}" in [cell for row in html_rows(fit) for cell in row]


def test_a_path_names_its_component_as_the_summarys_columns_do(panel):
    fit = tc.fit_dynamic(panel["A"][:300], 2, "CUC", dynamic={"scale": "groups"}, max_iter=2)
    assert fit.path_names == ["scale[0]", "scale[1]"]
    assert "scale (2nd component) path" in fit.summary()
    assert "[1]" not in fit.summary()


@pytest.mark.parametrize("key", [["A", "B"], slice(2)])
def test_a_fit_gives_one_series_at_a_time(fits, key):
    with pytest.raises(TypeError, match="one series at a time"):
        fits[key]
