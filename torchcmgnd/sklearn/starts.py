"""The starts that ``GaussianMixture``'s arguments describe, as `multivariate.fit` takes them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import RandomState
from sklearn.cluster import KMeans, kmeans_plusplus

from ..multivariate.tails import tails_of

_ROUNDING = 1e-6  # by which weights in float32 may miss a sum of one


def _of_random_shares(x: np.ndarray, k: int, rng: RandomState) -> np.ndarray:
    shares = rng.uniform(size=(k, len(x)))
    shares /= shares.sum(0)
    return shares @ x / shares.sum(1, keepdims=True)


# For each of init_params, a way to draw k locations.
LOCATIONS: dict[str, Callable[[np.ndarray, int, RandomState], np.ndarray]] = {
    "kmeans": lambda x, k, rng: KMeans(k, n_init=1, random_state=rng).fit(x).cluster_centers_,
    "k-means++": lambda x, k, rng: kmeans_plusplus(x, k, random_state=rng)[0],
    "random": _of_random_shares,
    "random_from_data": lambda x, k, rng: x[rng.choice(len(x), k, replace=False)],
}


def checked(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return finite numbers of this shape. The errors here begin as scikit-learn's do."""
    array = np.asarray(given, dtype=float)
    if array.shape != shape:
        raise ValueError(
            f"The parameter '{name}' should have the shape of {shape}, but got {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"The parameter '{name}' should be finite")
    return array


def from_weights(given: Any, k: int) -> dict[str, np.ndarray]:
    weights = checked("weights", given, (k,))
    if weights.min() < 0 or abs(weights.sum() - 1) > _ROUNDING:
        raise ValueError(
            f"The parameter 'weights' should be in the range [0, 1] and sum to 1, but got {weights}"
        )
    return {"weights": weights.clip(np.finfo(float).eps)}


def _covariances(given: Any, covariance_type: str, k: int, p: int) -> np.ndarray:
    """Invert precisions, as matrices or as columns that broadcast to (k, p, 1)."""
    name = f"{covariance_type} precision"
    shape = {"full": (k, p, p), "tied": (p, p), "diag": (k, p), "spherical": (k,)}[covariance_type]
    precisions = checked(name, given, shape)
    if covariance_type in ("diag", "spherical"):
        if precisions.min() <= 0:
            raise ValueError(f"'{name}' should be positive")
        return np.ones((p, 1)) / precisions.reshape(k, -1, 1)
    symmetric = np.allclose(precisions, precisions.swapaxes(-1, -2))
    if not symmetric or np.linalg.eigvalsh(precisions).min() <= 0:
        raise ValueError(f"'{name}' should be symmetric, positive-definite")
    return np.linalg.inv(precisions)


def from_precisions(
    given: Any, covariance_type: str, family: Any, k: int, p: int
) -> dict[str, np.ndarray]:
    """Return a scatter, a scale and a shape that give each component these precisions."""
    tails = tails_of(family, p)
    nu = np.array(tails.domain.typical)
    standard = tails.elliptical(torch.from_numpy(np.zeros(p)), 1.0, nu)
    scale = standard.variance[0].rsqrt().numpy()
    return {"scatter": _covariances(given, covariance_type, k, p), "scale": scale, "nu": nu}
