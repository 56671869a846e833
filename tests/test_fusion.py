"""``compile=True``. All but one test run the traced graphs as they are, which needs no compiler."""

import shutil
from dataclasses import dataclass

import pytest
import torch
from dynamic_samples import market_panel, ragged
from numpy.testing import assert_allclose
from samples import JohnsonSU, stock_like
from tables import two_clusters

import torchcmgnd as tc
from torchcmgnd import fusion
from torchcmgnd.fusion import Fusion, fusable
from torchcmgnd.model.autodiff import grad

MANY = [stock_like(300 + 20 * seed, seed) for seed in range(3)]


@pytest.fixture
def graphs(monkeypatch):
    """Collect the traced graphs, and let each stand in for its kernel."""
    traced = []
    monkeypatch.setattr(fusion, "_KERNELS", {})
    monkeypatch.setattr(torch, "compile", lambda graph, **_: traced.append(graph) or graph)
    return traced


@dataclass
class Power:
    exponent: float


@fusable(x="PN", rate="P")
def slope(power, x, rate):
    rate = rate.detach().requires_grad_()
    return grad((x * rate[:, None]) ** power.exponent, [rate])[0]


def assert_slope_is_right(power, rows, length):
    generator = torch.Generator().manual_seed(0)
    x, rate = (torch.rand(n, generator=generator) + 1 for n in ((rows, length), rows))
    expected = power.exponent * rate ** (power.exponent - 1) * (x**power.exponent).sum(-1)
    assert_allclose(slope(power, x, rate), expected, rtol=1e-5)


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_one_real_kernel_serves_all_sizes():
    run, power = Fusion(), Power(3.0)
    with run.entered():
        assert_slope_is_right(power, 5, 7)
        with torch._dynamo.config.patch(error_on_recompile=True):
            for rows, length in ((2, 2), (9, 9), (1, 30), (3000, 3), (4, fusion.LONGEST_SUM)):
                assert_slope_is_right(power, rows, length)
    assert run.failure is None
    with pytest.raises(ValueError, match="scale"):  # torch.compile turns such checks off
        tc.GeneralizedNormal(0.0, -1.0, 2.0)


def test_a_kernel_serves_equal_arguments_but_not_a_changed_constant(graphs):
    first, copy = Power(2.0), Power(2.0)
    for power, exponent, expected in ((first, 2.0, 1), (copy, 2.0, 1), (first, 3.0, 2)):
        power.exponent = exponent
        with Fusion().entered():
            assert_slope_is_right(power, 3, 4)
        assert len(graphs) == expected


def test_a_traced_pass_fits_tables(graphs):
    tables = [two_clusters(n) for n in (90, 120)]
    eager, traced = (tc.multivariate.fit(tables, n_starts=2, compile=on) for on in (False, True))
    assert_allclose(traced.log_likelihood, eager.log_likelihood, atol=1e-3)
    assert len(graphs) == 1


def test_traced_passes_fit_a_users_family(graphs, capsys):
    eager = tc.fit(MANY, 2, "CUCC", family=JohnsonSU)
    traced = tc.fit(MANY, 2, "CUCC", family=JohnsonSU, compile=True)
    assert_allclose(traced.log_likelihood, eager.log_likelihood, atol=0.01)
    assert "compiling" in capsys.readouterr().err
    count = len(graphs)
    tc.fit([x[:200] for x in MANY * 2], 2, "CUCC", family=JohnsonSU, compile=True)
    assert len(graphs) == count > 0


def test_traced_passes_fit_a_pools_dynamics(graphs, capsys):
    returns = ragged(market_panel(300, 3))
    model = {"family": "normal", "covariates": "market", "pool": "all"}
    eager = tc.fit_dynamic(returns, 1, **model, progress=False)
    traced = tc.fit_dynamic(returns, 1, **model, compile=True)
    assert_allclose(traced.log_likelihood, eager.log_likelihood, atol=0.05)
    assert "compiling" in capsys.readouterr().err
    assert len(graphs) == 2


def test_a_pool_gives_up_compiling_after_its_first_round(graphs, monkeypatch):
    monkeypatch.setattr(torch, "compile", None)
    with pytest.warns(RuntimeWarning, match="ran eagerly") as caught:
        fits = tc.fit_dynamic(MANY, 1, family="t", pool="all", compile=True, progress=False)
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert fits.log_likelihood.isfinite().all()


def test_without_a_compiler_it_warns_once_and_runs_eagerly(graphs, monkeypatch):
    def missing(*_, **__):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", missing)
    with pytest.warns(RuntimeWarning, match="ran eagerly.*No working C") as caught:
        fits = tc.fit(MANY, 2, "CCU", compile=True, chunk_size=2, progress=False)
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert_allclose(fits.log_likelihood, tc.fit(MANY, 2, "CCU").log_likelihood, atol=0.01)


def test_a_pass_that_branches_on_its_values_runs_eagerly(graphs):
    @fusable(x="P")
    def positive(x):
        return x if x.sum() > 0 else -x

    run = Fusion()
    with run.entered():
        assert positive(-torch.ones(3)).tolist() == [1, 1, 1]
    assert run.failure
