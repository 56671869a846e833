"""Estimators for scikit-learn. Importing this module needs scikit-learn."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from . import multivariate
from .checks import non_negative, one_of
from .model.constraints import Constraints, groupings_of, resolve_constraints
from .static.api import fit
from .torch_modes import to_numpy

try:
    from sklearn.base import BaseEstimator, DensityMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "torchcmgnd.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

__all__ = ["ConstrainedMixture", "MultivariateMixture"]

_SEEDS = 2**31 - 1  # as many as scikit-learn draws from
_STRUCTURES = {"full": "full", "tied": "full", "diag": "diagonal", "spherical": "spherical"}


class _Mixture(DensityMixin, BaseEstimator):
    """What the estimators share: the methods of ``GaussianMixture``, on a fit in ``result_``."""

    random_state: Any
    result_: Any

    def _checked(self, X: Any, reset: bool = False) -> np.ndarray:
        if not reset:
            check_is_fitted(self)
        fewest = 2 if reset else 1  # a fit needs a spread
        return validate_data(self, X, dtype=np.float64, reset=reset, ensure_min_samples=fewest)

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(_SEEDS))

    def _keep(self, result: Any) -> None:
        """Set an attribute for each parameter, and drop those of an earlier family."""
        for name in self.result_.parameters if hasattr(self, "result_") else ():
            self.__dict__.pop(f"{name}_", None)
        self.result_, self.nu_ = result, None
        self.__dict__.update(
            {f"{name}_": to_numpy(t).copy() for name, t in result.parameters.items()}
        )
        self.converged_, self.n_iter_ = bool(result.converged), int(result.n_iter)

    def _generator(self, n_samples: int) -> torch.Generator:
        check_is_fitted(self)
        if n_samples < 1:
            raise ValueError(f"n_samples must be at least 1, got {n_samples}")
        return torch.Generator(self.result_.loc.device).manual_seed(self._seed())

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each component's posterior probability, of shape (n_samples, n_components)."""
        x = self._checked(X)
        return to_numpy(self.result_.predict_proba(x))

    def predict(self, X: Any) -> np.ndarray:
        """Return each sample's likeliest component, of shape (n_samples,)."""
        return self.predict_proba(X).argmax(1)

    def score_samples(self, X: Any) -> np.ndarray:
        """Return each sample's log-density, of shape (n_samples,)."""
        x = self._checked(X)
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


class ConstrainedMixture(_Mixture):
    """A constrained mixture of one feature, in the manner of ``GaussianMixture``.

    Parameters
    ----------
    n_components : int, default 1
    constraints, family, method, n_starts, nu_penalty, weight_penalty, ties, tol, max_iter, device
        As for `fit`.
    random_state : int, RandomState or None, default 0
        Seeds the starts and `sample`. None draws from NumPy's global random state.

    Attributes
    ----------
    weights_, loc_, scale_, nu_ : ndarray of shape (n_components,)
        Every other shape of the family is there too, such as ``skew_``. ``nu_`` is None for a
        family without one.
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
        weight_penalty: float | None = None,
        ties: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        random_state: Any = 0,
        device: Any = None,
    ) -> None:
        self.n_components, self.constraints, self.family = n_components, constraints, family
        self.method, self.n_starts, self.nu_penalty, self.ties = method, n_starts, nu_penalty, ties
        self.weight_penalty, self.tol, self.max_iter = weight_penalty, tol, max_iter
        self.random_state, self.device = random_state, device

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"weight_penalty": None, **state})  # older pickles lack it

    def _checked(self, X: Any, reset: bool = False) -> np.ndarray:
        X = super()._checked(X, reset)
        if X.shape[1] != 1:
            raise ValueError(
                f"X must have one feature, got {X.shape[1]}; MultivariateMixture takes several, "
                "and torchcmgnd.fit takes many series"
            )
        return X[:, 0]

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "ConstrainedMixture":
        """Fit to ``X`` of shape (n_samples, 1), with optional frequency weights (n_samples,)."""
        settings = self.get_params(deep=False)
        del settings["random_state"]
        x = self._checked(X, reset=True)
        if sample_weight is not None:
            sample_weight = np.asarray(sample_weight, dtype=float)
            if not sample_weight.any():
                raise ValueError("sample_weight is zero for every sample")
        self._keep(fit(x, **settings, seed=self._seed(), sample_weight=sample_weight))
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return each sample's likeliest component, of shape (n_samples,)."""
        return self.fit(X, y, sample_weight).predict(X)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw values of shape (n_samples, 1), and their components, of shape (n_samples,)."""
        generator, mixture = self._generator(n_samples), self.result_.distribution
        labels = torch.multinomial(
            mixture.weights, n_samples, replacement=True, generator=generator
        )
        draws = mixture.components.sample((n_samples,), generator).gather(1, labels[:, None])
        return to_numpy(draws), to_numpy(labels)


class MultivariateMixture(_Mixture):
    """A constrained mixture of elliptical components, which can stand in for ``GaussianMixture``.

    It adds nothing to the covariances, so constant or collinear features raise a ValueError. Like
    ``GaussianMixture`` it takes no weights and no missing values; `multivariate.fit` takes both.

    Parameters
    ----------
    n_components : int, default 1
    constraints, scatter, family, method, nu_penalty, weight_penalty, max_iter, device
        As for `multivariate.fit`.
    covariance_type : {"full", "tied", "diag", "spherical"}
        The structure of the scatters. ``"tied"`` is the full one with a single covariance matrix:
        it also ties the scatters, the scales and the shapes.
    n_init : int, optional
        The number of starts; by default as for `multivariate.fit`.
    tol : float, optional
        Gain in the mean log-likelihood at which to stop; by default 1e-4 in the total.
    means_init : array_like of shape (n_components, n_features), optional
        Locations to start from, in place of the other starts.
    warm_start : bool, default False
        Start each further call of `fit` from the last one's estimates.
    random_state : int, RandomState or None, default 0
        Seeds the starts and `sample`. None draws from NumPy's global random state.

    Attributes
    ----------
    weights_, scale_, nu_ : ndarray of shape (n_components,)
    loc_, means_ : ndarray of shape (n_components, n_features)
        Two names for the locations.
    scatter_ : ndarray of shape (n_components, n_features, n_features)
    covariances_, precisions_, precisions_cholesky_ : ndarray
        In the shapes that ``GaussianMixture`` gives them for the ``covariance_type``. A t with
        ``nu <= 2`` has no finite covariance.
    lower_bound_ : float
        The mean log-likelihood of the training data.
    converged_ : bool
    n_iter_ : int
    result_ : MultivariateFit
        The whole result, with its status and risk figures.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal([[-4, 0], [4, 0], [4, 0]], 1, (100, 3, 2))
    >>> MultivariateMixture(2).fit(X.reshape(-1, 2)).predict([[-3.0, 1.0], [5.0, 0.0]])
    array([1, 0])
    """

    def __init__(
        self,
        n_components: int = 1,
        constraints: Any = None,
        *,
        covariance_type: str = "full",
        scatter: Any = None,
        family: Any = "gnd",
        method: str = "accelerated",
        n_init: int | None = None,
        nu_penalty: float | None = None,
        weight_penalty: float | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        means_init: Any = None,
        warm_start: bool = False,
        random_state: Any = 0,
        device: Any = None,
    ) -> None:
        self.n_components, self.constraints, self.family = n_components, constraints, family
        self.covariance_type, self.scatter = covariance_type, scatter
        self.method, self.n_init, self.tol, self.max_iter = method, n_init, tol, max_iter
        self.nu_penalty, self.weight_penalty = nu_penalty, weight_penalty
        self.means_init, self.warm_start = means_init, warm_start
        self.random_state, self.device = random_state, device

    def _constraints(self) -> Constraints:
        given = resolve_constraints(self.constraints)
        if self.covariance_type != "tied":
            return given
        tied: dict[str, Any] = dict.fromkeys(("scale", "nu", "scatter"), "C")
        return Constraints(**{**groupings_of(given), **tied}, fixed=given.fixed)

    def _start(self) -> dict[str, Any]:
        if self.warm_start and hasattr(self, "result_"):
            return {"init": self.result_}
        init = None if self.means_init is None else {"loc": self.means_init}
        return {"init": init, "n_starts": self.n_init if init is None else None}

    def fit(self, X: Any, y: Any = None) -> "MultivariateMixture":
        """Fit to ``X`` of shape (n_samples, n_features)."""
        x = self._checked(X, reset=True)
        result = multivariate.fit(
            pd.DataFrame(x, columns=getattr(self, "feature_names_in_", None)),
            self.n_components,
            self._constraints(),
            structure=_STRUCTURES[one_of("covariance_type", self.covariance_type, _STRUCTURES)],
            scatter=self.scatter,
            family=self.family,
            method=self.method,
            seed=self._seed(),
            nu_penalty=self.nu_penalty,
            weight_penalty=self.weight_penalty,
            tol=None if self.tol is None else len(x) * non_negative("tol", self.tol),
            max_iter=self.max_iter,
            device=self.device,
            **self._start(),
        )
        self._keep(result)
        self.means_, self.lower_bound_ = to_numpy(result.loc), float(result.log_likelihood) / len(x)
        self._keep_covariances()
        return self

    def _keep_covariances(self) -> None:
        components = self.result_.distribution.components
        inflation = to_numpy(components.variance)[:, 0] / to_numpy(components.scatter)[:, 0, 0]
        inverse = np.linalg.inv(to_numpy(components.scatter_tril))
        root = np.triu(inverse.swapaxes(1, 2)) / np.sqrt(inflation)[:, None, None]
        matrices = to_numpy(components.covariance_matrix), root @ root.swapaxes(1, 2), root
        shaped = {
            "full": lambda m: m,
            "tied": lambda m: m[0],
            "diag": lambda m: m.diagonal(0, 1, 2).copy(),
            "spherical": lambda m: m[:, 0, 0],
        }[self.covariance_type]
        self.covariances_, self.precisions_, self.precisions_cholesky_ = map(shaped, matrices)

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit, and return each sample's likeliest component, of shape (n_samples,)."""
        return self.fit(X).predict(X)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw values (n_samples, n_features), and their components (n_samples,)."""
        generator = self._generator(n_samples)
        draws, labels = self.result_.distribution.sample_with_labels((n_samples,), generator)
        return to_numpy(draws), to_numpy(labels)
