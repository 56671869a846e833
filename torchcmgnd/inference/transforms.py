"""The probability transforms of the fitted days, under a static or a dynamic fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from ..data.samples import Sample
from ..dynamics import DynamicFit
from ..dynamics.diagnostics import fitted_transforms
from ..model.families import mixture
from ..results.mixed import Mixed
from ..static import replicates
from ..torch_modes import to_numpy

_NEAREST_TO_ZERO, _NEAREST_TO_ONE = 1e-300, 1 - 1e-16  # so that logs and normal scores are finite


class Transforms(NamedTuple):
    """One series' fitted cdf at each of its observations, in their given order."""

    u: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, u: np.ndarray, weights: np.ndarray) -> "Transforms":
        counted = weights > 0
        return cls(u[counted].clip(_NEAREST_TO_ZERO, _NEAREST_TO_ONE), weights[counted])

    @property
    def normal_scores(self) -> np.ndarray:
        """Independent and standard normal if the model is right."""
        return scipy.special.ndtri(self.u)


def fitted_samples(fit: Mixed) -> list[Sample]:
    """The series without any days that an update added."""
    if "n_fitted" not in fit.record.arrays:
        return list(fit.record.samples)
    return [
        replace(sample, values=np.where(np.arange(len(sample.values)) < n, sample.values, np.nan))
        for sample, n in zip(
            fit.record.samples, fit.record.arrays["n_fitted"].tolist(), strict=True
        )
    ]


def transforms_of(fit: Mixed, rows: list[int]) -> list[Transforms]:
    """Return the transforms of the series at these positions, with repeated values as treated."""
    record, found = fit.record, []
    if isinstance(fit, DynamicFit):
        return [Transforms.of(*own) for own in fitted_transforms(fit, rows)]
    for row in rows:
        x, w = replicates.treated(record, row)
        law = mixture(record.family, record.arrays["parameters"][row].cpu().double())
        found.append(Transforms.of(to_numpy(law.cdf(x)), w))
    return found
