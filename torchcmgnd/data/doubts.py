"""Warnings about data that can be fitted, but is probably not what was meant."""

from collections.abc import Sequence

import numpy as np

from ..warning import warn
from .naming import listed
from .samples import Sample, warn_about_repeated_dates

_MEAN_TOLERANCE = 0.05  # weights that average one, give or take some missing days, keep N as it is
# Stacked series repeat half their dates or more, and a resample over a third: those are meant.
_STRAY_REPEATS = 0.25


def _is_doubtful(sample: Sample) -> bool:
    if sample.weights is None or sample.problem is not None:
        return False
    weights = sample.weights[sample.present]
    return not np.allclose(weights, weights.round(), atol=0) and (
        abs(weights.mean() - 1) > _MEAN_TOLERANCE
    )


def warn_about_weights(samples: Sequence[Sample]) -> None:
    """Warn of weights that are neither whole numbers nor scaled to a mean of one."""
    doubtful = [sample for sample in samples if _is_doubtful(sample)]
    if doubtful:
        _, weights = doubtful[0].observed()
        warn(
            f"the sample_weight of {listed([sample.name for sample in doubtful])} can't be counts: "
            f"{len(weights)} observations weigh {weights.sum():.4g} in all. Criteria, tests and "
            "standard errors take that sum for the sample size. If the weights are only relative, "
            "divide them by their mean."
        )


def warn_about_stray_repeats(samples: Sequence[Sample]) -> None:
    """Name a repeated date in data whose order doesn't matter, where it looks like a slip."""
    warn_about_repeated_dates(samples, _STRAY_REPEATS)
