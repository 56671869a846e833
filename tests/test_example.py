"""The simulated market shows what the guides use it for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchcmgnd as tc
from torchcmgnd.example import market_prices


@pytest.mark.parametrize("seed", range(3))
def test_the_market_has_clusters_regimes_and_a_common_factor(seed):
    returns = tc.log_returns(market_prices(6, 3000, seed))
    assert (returns.abs().apply(pd.Series.autocorr) > 0.08).all()
    assert (returns.apply(pd.Series.autocorr).abs() < 0.1).all()
    assert (stats.kurtosis(returns) > 1).all()

    def correlation(days):
        return returns[days].corr().to_numpy()[np.triu_indices(6, 1)].mean()

    recent = returns.abs().mean(axis=1).rolling(20).mean().shift()
    calm, turmoil = (
        correlation(recent < recent.median()),
        correlation(recent > recent.quantile(0.8)),
    )
    assert 0.15 < calm < turmoil - 0.1


def test_a_smaller_market_is_a_corner_of_a_larger_one():
    pd.testing.assert_frame_equal(market_prices(2, 100), market_prices(5, 300).iloc[:101, :2])
    assert not np.allclose(market_prices(2, 100), market_prices(2, 100, seed=1))
