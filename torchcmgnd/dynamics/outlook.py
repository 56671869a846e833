"""A fit's simulations and forecasts of the days after its last."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..checks import tail_probability
from ..data.samples import padded
from ..torch_modes import autograd_enabled, to_numpy
from . import simulation
from .filtered import warn_about_bound
from .fitted import Fitted
from .inputs import coming_days, expected_terms
from .simulation import Origin, PastShocks

_LEAST_TAIL_PATHS = 10  # below this a simulated quantile is little more than noise
_TO_THE_USER = 3  # frames from here, through a method of `DynamicFit`, to its caller


class Coming(NamedTuple):
    """How many days to simulate, and their terms as the user gave them."""

    n_days: int
    covariates: Any
    regressors: Any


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


def _past_shocks(fit: Fitted, n_days: int) -> PastShocks | None:
    """Order each series' market shocks by the probability transforms of its own days."""
    position, rows = fit.structure.market_position, []
    if position is None or n_days == 1:  # the last day's shock moves nothing
        return None
    probabilities = to_numpy(fit.filtered._probabilities.T)
    for terms, u in zip(fit.structure.inputs.covariates, probabilities, strict=True):
        days = np.flatnonzero(np.isfinite(u))
        rows.append(terms[position][days[u[days].argsort()]] if len(days) else np.zeros(1))
    counts = fit.record.tensor([[len(row)] for row in rows]).long()
    return PastShocks(fit.record.tensor(padded(rows, 0.0)), counts)


def simulate(fit: Fitted, coming: Coming, n_paths: int, seed: int) -> Tensor:
    """Draw each series by itself, as (days, series, paths)."""
    with autograd_enabled():
        origin, past = origin_of(fit, *coming), _past_shocks(fit, coming.n_days)
        draws, reached = simulation.independently(origin, n_paths, seed, past)
    warn_about_bound(fit.names, reached, "simulation", _TO_THE_USER)
    return draws


def simulate_from(fit: Fitted, uniforms: Any, covariates: Any, regressors: Any) -> Tensor:
    """See `DynamicFit.simulate_from`."""
    market, names = fit.structure.inputs.market, fit.names
    with autograd_enabled():
        u = simulation.checked_uniforms(uniforms, fit.state, ("days", "paths", "series"))
        if u.shape[-1] != len(names):
            raise ValueError(f"uniforms has {u.shape[-1]} series, but the fit has {len(names)}")
        if len(u) > 1 and market is not None and not set(market.names) <= set(names):
            raise ValueError("the market is built from the whole panel: use the panel's fit")
        origin = origin_of(fit, len(u), covariates, regressors)
        draws, reached = simulation.jointly(origin, u.mT, market, names)
    warn_about_bound(names, reached, "simulation", _TO_THE_USER)
    return draws.mT.contiguous()


def forecast(fit: Fitted, coming: Coming, alpha: float, n_paths: int, seed: int) -> pd.DataFrame:
    """See `DynamicFit.forecast`."""
    alpha = tail_probability(alpha)
    if alpha * n_paths < _LEAST_TAIL_PATHS:
        raise ValueError("alpha must lie between 0 and 1, with alpha * n_paths at least 10")
    with autograd_enabled():
        origin, past = origin_of(fit, *coming), _past_shocks(fit, coming.n_days)
        found, reached = simulation.horizons(origin, alpha, n_paths, seed, past)
    warn_about_bound(fit.names, reached, "simulation", _TO_THE_USER)
    return pd.DataFrame(
        {
            "series": [name for name in fit.names for _ in range(coming.n_days)],
            "horizon": np.tile(np.arange(1, coming.n_days + 1), len(fit.names)),
            **{name: figures.ravel() for name, figures in found._asdict().items()},
        }
    )
