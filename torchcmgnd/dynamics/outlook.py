"""What a fit knows about the days after its last, in the form that simulations start from."""

from typing import Any

import numpy as np

from ..data.samples import padded
from .fitted import Fitted
from .inputs import coming_days, expected_terms
from .simulation import Origin, PastShocks


def origin_of(fit: Fitted, n_days: int, covariates: Any, regressors: Any) -> Origin:
    """Gather the fit's state and the coming days' terms. The last day's covariates move nothing."""
    recursion, samples, market = fit.recursion, fit.record.samples, fit.structure.market_position
    if n_days == 1 and covariates is None:
        future = np.zeros((len(samples), len(recursion.covariates), 0))
    else:
        terms = expected_terms(
            "covariates", covariates, fit.names, recursion.covariates, market is not None
        )
        future = coming_days("covariates", terms, samples, n_days - 1)
    terms = expected_terms("regressors", regressors, fit.names, recursion.regressors)
    return Origin(
        recursion,
        fit.estimates,
        fit.state,
        earlier=fit.record.tensor(fit.earlier()[:, ::-1]),
        covariates=fit.record.tensor(future - fit.covariate_means[..., None]),
        regressors=fit.record.tensor(coming_days("regressors", terms, samples, n_days)),
        market=market,
    )


def past_shocks(fit: Fitted, probabilities: np.ndarray) -> PastShocks:
    """Order each series' market shocks by the ``probabilities`` (S, T) of its own days."""
    position, rows = fit.structure.market_position, []
    for terms, u in zip(fit.structure.inputs.covariates, probabilities, strict=True):
        days = np.flatnonzero(np.isfinite(u))
        rows.append(terms[position][days[u[days].argsort()]] if len(days) else np.zeros(1))  # type: ignore[index]
    counts = fit.record.tensor([[len(row)] for row in rows]).long()
    return PastShocks(fit.record.tensor(padded(rows, 0.0)), counts)
