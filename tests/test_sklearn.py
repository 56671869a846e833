import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import REGULAR, cdf, draw
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted, validate_data

import torchcmgnd as tc
from torchcmgnd.sklearn import ConstrainedMixture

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

    def _column(self, X, reset=False):
        if not reset:
            check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=1 + reset)
        return ConstrainedMixture()._column(np.vstack([X, X])[:, :1], reset=True)[: len(X)]


@parametrize_with_checks([FirstFeature(family="normal")])
def test_estimator_checks(estimator, check):
    check(estimator)
