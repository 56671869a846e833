"""Finite mixtures of elliptical components."""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .elliptical import Elliptical
from .mixture import Mixture, log_of_weights
from .tensors import as_tensor


class EllipticalMixture(Distribution):
    """Mixture in ``p`` variables, whose components lie on the last axis of their batch shape.

    Parameters
    ----------
    weights : array_like
        Shape ``batch_shape + (K,)``, summing to one along the last axis.
    components : EllipticalGND or EllipticalT
        Of batch shape ``batch_shape + (K,)``.
    validate_args : bool, optional
        Whether to check parameters and values, as in ``torch.distributions``.

    Examples
    --------
    >>> from torchcmgnd.distributions import EllipticalGND
    >>> parts = EllipticalGND([[-1.0, 0.0], [1.0, 0.0]], 2.0, 2.0)
    >>> EllipticalMixture([0.5, 0.5], parts).variance.round(decimals=4)
    tensor([3., 2.])
    """

    arg_constraints = {"weights": constraints.simplex}  # noqa: RUF012
    support = constraints.real_vector

    def __init__(
        self, weights: Any, components: Elliptical, validate_args: bool | None = None
    ) -> None:
        weights = as_tensor(weights, components.loc)
        shape = torch.Size(np.broadcast_shapes(weights.shape, components.batch_shape))
        if not shape:
            raise ValueError("a mixture's parameters need a last axis that lists the components")
        self.weights, self.components = weights.expand(shape), components.expand(shape)
        Distribution.__init__(self, shape[:-1], components.event_shape, validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "EllipticalMixture":
        """Return a view with the parameters broadcast to ``batch_shape``."""
        new = copy.copy(self)
        EllipticalMixture.__init__(
            new, self.weights.expand(*batch_shape, -1), self.components, False
        )
        new._validate_args = self._validate_args
        return new

    def _log_joint(self, value: Any) -> Tensor:
        vectors = self.components.vectors(value)[..., None, :]
        return log_of_weights(self.weights) + self.components.log_prob(vectors)

    def log_prob(self, value: Any) -> Tensor:
        """Return the log-density at ``value`` (..., p), which broadcasts with ``batch_shape``."""
        return self._log_joint(value).logsumexp(-1)

    def responsibilities(self, value: Any) -> Tensor:
        """Return each component's posterior probability, on a last axis in place of ``p``."""
        return self._log_joint(value).softmax(-1)

    def _mix(self, terms: Tensor, event_axes: int) -> Tensor:
        weights = self.weights.reshape(*self.weights.shape, *[1] * event_axes)
        absent = (weights == 0) & ~terms.isfinite()
        return (weights * torch.where(absent, 0.0, terms)).sum(-1 - event_axes)

    @property
    def mean(self) -> Tensor:
        """Mean, of shape ``batch_shape + (p,)``; NaN where there is none."""
        return self._mix(self.components.mean, 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """Covariance, of shape ``batch_shape + (p, p)``; not finite where there is none."""
        offset = self.components.mean - self.mean[..., None, :]
        between = offset[..., None] * offset[..., None, :]
        return self._mix(self.components.covariance_matrix + between, 2)

    @property
    def variance(self) -> Tensor:
        """Variance of each variable, of shape ``batch_shape + (p,)``."""
        offset = self.components.mean - self.mean[..., None, :]
        return self._mix(self.components.variance + offset.square(), 1)

    def project(self, weights: Any) -> Mixture:
        """Return the distribution of ``weights @ X``, such as a portfolio's return or a margin.

        Parameters
        ----------
        weights : array_like of shape (..., p)
            It broadcasts with ``batch_shape``.
        """
        margins = self.components.project(self.components.vectors(weights)[..., None, :])
        return Mixture(self.weights.expand(margins.batch_shape), margins, validate_args=False)

    def sample_with_labels(
        self, sample_shape: Any = (), generator: torch.Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        """Draw as `sample` does, and also return the component that each draw came from."""
        with torch.no_grad():
            draws = self.components.sample(sample_shape, generator)
            shape = draws.shape[:-2]
            u = torch.rand(shape, generator=generator, dtype=draws.dtype, device=draws.device)
            labels = (u[..., None] >= self.weights.cumsum(-1)[..., :-1]).sum(-1)
            index = labels[..., None, None].expand(*shape, 1, *self.event_shape)
            return draws.gather(-2, index)[..., 0, :], labels

    def sample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        """Draw values of shape ``sample_shape + batch_shape + (p,)``, from ``generator``."""
        return self.sample_with_labels(sample_shape, generator)[0]
