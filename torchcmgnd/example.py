"""A simulated panel of prices, for trying things out without data."""

import numpy as np
import pandas as pd
import torch

from .distributions import GNDMixture

__all__ = ["simulated_prices"]


def simulated_prices(n_series: int = 6, n_days: int = 1500, seed: int = 0) -> pd.DataFrame:
    """Simulate prices whose returns are independent draws from stock-like two-component mixtures.

    Returns
    -------
    DataFrame of shape (n_days + 1, n_series)
        On business days, with columns SIM1, SIM2, ...
    """
    rng = np.random.default_rng(seed)
    calm, scale = rng.uniform([0.7, 1.0], [0.9, 2.0], (n_series, 2)).T[..., None]
    nu = rng.uniform([1.4, 0.7], [2.0, 1.0], (n_series, 2))
    parameters = (np.hstack([calm, 1 - calm]), np.zeros(1), scale, nu)
    mixture = GNDMixture(*(torch.as_tensor(p, device="cpu") for p in parameters))  # type: ignore[arg-type]
    returns = mixture.sample((n_days + 1,), torch.Generator("cpu").manual_seed(seed)).numpy()
    dates = pd.bdate_range("2010-01-04", periods=n_days + 1, name="date")
    names = [f"SIM{i + 1}" for i in range(n_series)]
    return pd.DataFrame(100 * np.exp(returns.cumsum(0) / 100), dates, names)
