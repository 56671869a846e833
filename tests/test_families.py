import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import Logistic, stock_like
from scipy import stats
from sklearn.mixture import GaussianMixture

import torchcmgnd as tc


@pytest.mark.parametrize(
    ("family", "reference", "n_params"),
    [
        ("normal", stats.norm, 2),
        ("laplace", stats.laplace, 2),
        ("t", stats.t, 3),
        (Logistic(), stats.logistic, 2),
    ],
)
def test_one_component_is_scipys_fit(family, reference, n_params):
    x = stock_like(1001)
    fit, theirs = tc.fit(x, 1, family=family), reference(*reference.fit(x))
    assert fit.n_params == n_params
    assert_allclose(fit.log_likelihood, theirs.logpdf(x).sum(), atol=1e-3)
    assert_allclose(fit.value_at_risk(0.01), -theirs.ppf(0.01), rtol=2e-3)


@pytest.mark.parametrize(("code", "covariance"), [("UUU", "full"), ("UCU", "tied")])
def test_normal_mixtures_are_scikit_learns(code, covariance):
    x = np.random.default_rng(0).normal([0, 0, 4], [1, 1, 1.5], (300, 3)).reshape(-1, 1)
    theirs = GaussianMixture(
        2, covariance_type=covariance, tol=1e-10, max_iter=5000, random_state=0
    ).fit(x)
    assert_allclose(tc.fit(x[:, 0], 2, code, family="normal").bic, theirs.bic(x), atol=1e-3)


def test_t_takes_subset_ties_and_wins_on_its_own_data():
    x = (np.random.default_rng(0).standard_t(2.5, (500, 3)) * [3, 1, 1] + [-40, 0, 30]).ravel()
    selection = tc.select(x, 3, "U/0,1,1/C", families=["gnd", "t", "normal", "laplace", Logistic])
    assert selection.best.family == "t"
    assert_allclose(selection.best.scale, [3, 1, 1], rtol=0.15)
    assert_allclose(selection.best.nu, 2.5, rtol=0.2)


def test_a_family_that_is_no_density_is_refused():
    class Unnormalised(tc.Family):
        name = "unnormalised"

        def log_kernel(self, z, nu):
            return -z * z

    with pytest.raises(ValueError, match="integrates to 1.772"):
        tc.fit(stock_like(50), 1, family=Unnormalised)
