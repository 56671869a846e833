import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import REGULAR, cdf, draw
from scipy import stats
from sklearn.base import clone
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted, validate_data
from tables import two_clusters

import torchcmgnd as tc
from torchcmgnd.sklearn import ConstrainedMixture, MultivariateMixture

X = draw(REGULAR, 600)[:, None]


def test_it_is_the_librarys_fit():
    model, fit = (
        clone(ConstrainedMixture(2, tc.Constraints(scale="C"))).fit(X),
        tc.fit(X[:, 0], 2, "UCU"),
    )
    assert_allclose(
        [model.bic(X), model.aic(X), 600 * model.score(X)], [fit.bic, fit.aic, fit.log_likelihood]
    )
    assert (model.predict([[-3.0], [4.0]]) == [0, 1]).all()
    draws, labels = model.sample(2000)
    assert (
        stats.kstest(
            draws[:, 0], lambda x: cdf(x, model.weights_, model.loc_, model.scale_, model.nu_)
        ).pvalue
        > 0.001
    )
    assert np.mean(model.predict(draws) == labels) > 0.9
    with pytest.raises(ValueError, match="one feature"):
        model.fit(np.hstack([X, X]))


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), ConstrainedMixture())
    search = GridSearchCV(pipeline, {"constrainedmixture__n_components": [1, 2]}, cv=3).fit(X)
    assert search.best_params_ == {"constrainedmixture__n_components": 2}


class FirstFeature(ConstrainedMixture):
    """The checks bring several features, so this hands the estimator their first."""

    def _checked(self, X, reset=False):
        if not reset:
            check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=1 + reset)
        return ConstrainedMixture()._checked(np.vstack([X, X])[:, :1], reset=True)[: len(X)]


@parametrize_with_checks([FirstFeature(family="normal"), MultivariateMixture()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_it_stands_in_for_gaussian_mixture(covariance_type):
    rows = two_clusters()
    settings = {
        "covariance_type": covariance_type,
        "tol": 1e-10,
        "means_init": [[0, 0, 0], [6, -3, 2]],
    }
    ours = MultivariateMixture(2, family="normal", **settings).fit(rows)
    theirs = GaussianMixture(2, random_state=0, **settings).fit(rows)
    for name in ("weights", "means", "covariances", "precisions", "precisions_cholesky"):
        assert_allclose(getattr(ours, f"{name}_"), getattr(theirs, f"{name}_"), atol=1e-3)
    for name in ("predict", "predict_proba", "score_samples", "score", "bic", "aic"):
        assert_allclose(getattr(ours, name)(rows), getattr(theirs, name)(rows), atol=1e-3)
    draws, labels = ours.sample(4000)
    assert_allclose(draws[labels == 1].mean(0), ours.means_[1], atol=0.15)
    assert ours.set_params(warm_start=True, tol=None).fit(rows).n_iter_ <= 2


@pytest.mark.parametrize("kind", [ConstrainedMixture, MultivariateMixture])
def test_no_random_state_means_numpys_global_one(kind):
    model, before = kind(random_state=None).fit(X), np.random.get_state()
    first, second = model.sample(5)[0], model.sample(5)[0]
    np.random.set_state(before)
    assert (model.sample(5)[0] == first).all()
    assert (first != second).all()
