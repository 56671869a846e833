"""Telling when sample weights can't be the counts that they are taken for."""

import warnings
from collections.abc import Sequence

import numpy as np

from ..status import DataWarning
from .returns import listed
from .samples import Sample

_MEAN_TOLERANCE = 0.05  # weights that average one, give or take some missing days, keep N as it is


def _is_doubtful(sample: Sample) -> bool:
    if sample.weights is None or sample.problem is not None:
        return False
    weights = sample.weights[sample.present]
    return not np.allclose(weights, weights.round(), atol=0) and (
        abs(weights.mean() - 1) > _MEAN_TOLERANCE
    )


def warn_about_weights(samples: Sequence[Sample], stacklevel: int) -> None:
    """Warn of weights that are neither whole numbers nor scaled to a mean of one."""
    doubtful = [sample for sample in samples if _is_doubtful(sample)]
    if doubtful:
        _, weights = doubtful[0].observed()
        warnings.warn(
            f"the sample_weight of {listed([sample.name for sample in doubtful])} can't be counts: "
            f"{len(weights)} observations weigh {weights.sum():.4g} in all. Criteria, tests and "
            "standard errors take that sum for the sample size. If the weights are only relative, "
            "divide them by their mean.",
            DataWarning,
            stacklevel=stacklevel + 1,
        )
