"""A scikit-learn estimator. Importing this module needs scikit-learn."""

from typing import Any

import numpy as np
import torch

from .static.api import fit
from .torch_modes import to_numpy

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "torchcmgnd.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

__all__ = ["ConstrainedMixture"]


class ConstrainedMixture(DensityMixin, BaseEstimator):
    """A constrained mixture of one feature, in the manner of ``GaussianMixture``.

    Parameters
    ----------
    n_components : int, default 1
    constraints, family, method, n_starts, nu_penalty, ties, tol, max_iter, device : as for `fit`
    random_state : int, RandomState or None, default 0
        Seeds the starts and `sample`.

    Attributes
    ----------
    weights_, loc_, scale_, nu_ : ndarray of shape (n_components,)
        ``nu_`` is None for a family without a shape.
    converged_ : bool
    n_iter_ : int
    result_ : Fit
        The whole result, with its status, standard errors and risk figures.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([-4, 4], 1, (200, 2)).reshape(-1, 1)
    >>> ConstrainedMixture(2, "UCC").fit(X).predict([[-3.0], [5.0]])
    array([0, 1])
    """

    def __init__(
        self,
        n_components: int = 1,
        constraints: Any = None,
        *,
        family: Any = "gnd",
        method: str = "accelerated",
        n_starts: int | None = None,
        nu_penalty: float | None = None,
        ties: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
        device: Any = None,
    ) -> None:
        self.n_components, self.constraints, self.family = n_components, constraints, family
        self.method, self.n_starts, self.nu_penalty, self.ties = method, n_starts, nu_penalty, ties
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.device = device

    def _column(self, X: Any, reset: bool = False) -> np.ndarray:
        if not reset:
            check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=1 + reset)
        if X.shape[1] != 1:
            raise ValueError(
                f"X must have one feature, got {X.shape[1]}; torchcmgnd.fit takes many series"
            )
        return X[:, 0]

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        state = np.random.RandomState() if self.random_state is None else self.random_state
        return int(check_random_state(state).randint(2**31 - 1))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "ConstrainedMixture":
        """Fit to ``X`` of shape (n_samples, 1), with optional frequency weights (n_samples,)."""
        settings = self.get_params(deep=False)
        del settings["random_state"]
        x = self._column(X, reset=True)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=float)
            if not sample_weight.any():
                raise ValueError("sample_weight is zero for every sample")
        result = self.result_ = fit(x, **settings, seed=self._seed(), sample_weight=sample_weight)
        self.weights_, self.loc_, self.scale_ = map(
            to_numpy, (result.weights, result.loc, result.scale)
        )
        self.nu_ = None if result.nu is None else to_numpy(result.nu)
        self.converged_, self.n_iter_ = bool(result.converged), int(result.n_iter)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return each sample's likeliest component, of shape (n_samples,)."""
        return self.fit(X, y, sample_weight).predict(X)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each component's posterior probability, of shape (n_samples, n_components)."""
        x = self._column(X)
        return to_numpy(self.result_.predict_proba(x))

    def predict(self, X: Any) -> np.ndarray:
        """Return each sample's likeliest component, of shape (n_samples,)."""
        return self.predict_proba(X).argmax(1)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return each sample's log-density, of shape (n_samples,)."""
        x = self._column(X)
        return to_numpy(self.result_.distribution.log_prob(x))

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-density."""
        return float(self.score_samples(X).mean())

    def bic(self, X: Any) -> float:
        """Return the Bayesian information criterion on ``X``; smaller is better."""
        scores = self.score_samples(X)
        return float(self.result_.n_params * np.log(len(scores)) - 2 * scores.sum())

    def aic(self, X: Any) -> float:
        """Return Akaike's information criterion on ``X``; smaller is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self.result_.n_params)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw values of shape (n_samples, 1), and their components, of shape (n_samples,)."""
        check_is_fitted(self)
        if n_samples < 1:
            raise ValueError(f"n_samples must be at least 1, got {n_samples}")
        mixture = self.result_.distribution
        generator = torch.Generator(mixture.loc.device).manual_seed(self._seed())
        labels = torch.multinomial(
            mixture.weights, n_samples, replacement=True, generator=generator
        )
        draws = mixture.components.sample((n_samples,), generator).gather(1, labels[:, None])
        return to_numpy(draws), to_numpy(labels)
