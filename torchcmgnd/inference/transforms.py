"""The probability transforms of the fitted days, under any fit of single variables."""

from typing import NamedTuple

import numpy as np
import scipy

from ..fitting.univariate_fit import UnivariateFit
from ..results.mixed import timeline_of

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


def transforms_of(fit: UnivariateFit, rows: list[int]) -> list[Transforms]:
    """Return the transforms of the series at these positions, with repeated values as treated."""
    return [Transforms.of(*own) for own in fit.kind.transforms(timeline_of(fit), rows)]
