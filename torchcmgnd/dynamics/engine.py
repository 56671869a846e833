"""From a call's data and models to dynamic fits: the static start, the inputs, and the record."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..checks import one_of, whole
from ..data.returns import listed, warn_about_prices
from ..data.samples import Sample, as_samples, padded
from ..data.ties import Ties, warn_about_repeats
from ..data.weights import warn_about_weights
from ..model.candidates import Candidate
from ..model.parameters import SCALE
from ..results.estimates import Estimates as StaticEstimates
from ..results.record import Record
from ..running.options import Options, split_keywords
from ..running.runtime import Runtime
from ..static import engine as static_engine
from ..static.initial import initial_parameters
from ..status import DataWarning, Status
from .coordinates import POOLS, Coordinates
from .dates import warn_about_repeated_dates
from .estimation import Found, estimate
from .fitted import Structure, n_days_to_last
from .initial import split_init, warm_start
from .inputs import Inputs, read_terms, rows_of
from .likelihood import Job
from .market import Market
from .observed import observed
from .paths import Dynamic, paths_of
from .recursion import Estimates, Recursion
from .result import DynamicFit
from .rules import resolve_rule
from .starts import cold_start

TOL, MAX_ITER = 1e-3, 300
_STACK = 4  # from a warning in `fit_all`'s helpers to the user's call
_STATIC_MAX_ITER = 500  # a cap on the dynamic search is not meant for its start


@dataclass(frozen=True)
class _Call:
    """What all the models of one call share."""

    samples: list[Sample]
    single: bool
    covariates: list[list[np.ndarray] | None]  # by term and then by series; None for the market
    regressors: list[list[np.ndarray] | None]
    pool: str | None
    init: Any
    options: Options
    runtime: Runtime


def _covariate_means(call: _Call) -> np.ndarray:
    """Each series' mean of each covariate over its days, as (S, C); zero for the market."""
    means = np.zeros((len(call.samples), len(call.covariates)))
    for i, rows in enumerate(call.covariates):
        for row, (values, sample) in enumerate(zip(rows or (), call.samples, strict=False)):
            seen = values[sample.present & ~np.isnan(values)]
            # About its first value, a constant covariate's mean is exact.
            means[row, i] = seen[0] + (seen - seen[0]).mean() if len(seen) else 0.0
    return means


def _estimate(
    call: _Call, job: Job, cold: Estimates, warm: Estimates | None, members: np.ndarray
) -> tuple[Found, Inputs]:
    """Fit with a market, and any pool, of these members."""
    samples, means = call.samples, _covariate_means(call)
    names = [sample.name for sample in compress(samples, members)]
    market = Market.new(names) if None in call.covariates else None
    inputs = Inputs.of(samples, call.covariates, call.regressors, market)
    series = [
        observed(
            sample,
            *inputs.filled(row, len(sample.values), means[row]),
            ties="none" if sample.problem else call.options.ties,
            n_fitted=len(sample.values),
        )
        for row, sample in enumerate(samples)
    ]
    return estimate(job, series, cold, warm, call.runtime, members), inputs


def _fit_one(
    call: _Call, recursion: Recursion, static: StaticEstimates, ties: Sequence[Ties]
) -> DynamicFit:
    samples, options, runtime = call.samples, call.options, call.runtime
    coordinates, names = Coordinates(recursion, call.pool), [sample.name for sample in samples]
    short = np.array([not s.problem and s.present.sum() < len(coordinates) for s in samples])
    static.fail(short, Status.TOO_FEW_OBSERVATIONS)
    penalties = options.penalties(recursion.model.n_components)
    job = Job(coordinates, penalties, options.tol, options.max_iter, runtime.device, runtime.dtype)
    cold = cold_start(recursion, static.parameters)
    warm = warm_start(call.init, recursion, names, cold)

    started = np.isfinite(static.log_likelihood)
    members = static.usable if static.usable.any() else started
    found, inputs = _estimate(call, job, cold, warm, members)
    if call.pool is not None and inputs.market is not None and (found.in_pool != members).any():
        # What is too unlike the others for their pool is no part of their market either.
        found, inputs = _estimate(call, job, cold, found.estimates, found.in_pool)
    outsiders = list(compress(names, np.isfinite(found.log_likelihood) & ~found.in_pool))
    if call.pool is not None and outsiders:
        warnings.warn(
            f"the pooled parameters were estimated without {listed(outsiders)}, as too unlike the "
            "rest, but apply there too: check that data, or fit it by itself",
            DataWarning,
            stacklevel=_STACK,
        )

    arrays = {
        **found.estimates._asdict(),
        "state": found.state,
        "covariate_means": _covariate_means(call),
        "in_pool": found.in_pool.astype(np.int64),
        "n_fitted": np.array([n_days_to_last(sample) for sample in samples]),
        "log_likelihood": found.log_likelihood,
        "n_iter": found.n_iter,
        **({"history": padded(found.history, np.nan)} if options.history else {}),
    }
    status = np.where(started, found.status, static.status)
    model = Candidate(recursion.family, recursion.model)
    record = Record.of(model, options, runtime, call.single, samples, ties, status, arrays)
    return DynamicFit(record, Structure(recursion, inputs, call.pool, int(found.in_pool.sum())))


def fit_all(
    data: Any,
    models: Sequence[Candidate],
    *,
    dynamic: Dynamic = "scale",
    leverage: bool = True,
    timescales: int = 1,
    covariates: Any = None,
    lags: int = 0,
    regressors: Any = None,
    pool: str | None = None,
    rule: Any = None,
    init: Any = None,
    sample_weight: Any = None,
    axis: int = 0,
    tol: float | None = None,
    max_iter: int | None = None,
    **keywords: Any,
) -> list[DynamicFit]:
    """Fit each model; the arguments are `fit_dynamic`'s."""
    if "method" in keywords:
        raise TypeError("a dynamic fit has no method to choose")
    limits = {
        "tol": TOL if tol is None else tol,
        "max_iter": MAX_ITER if max_iter is None else max_iter,
    }
    options, runtime = split_keywords(data, {**keywords, **limits})
    pool = None if pool is None else one_of("pool", pool, POOLS)
    samples, single = as_samples(data, sample_weight, axis, in_time_order=True)
    names = [sample.name for sample in samples]
    of_covariates = read_terms("covariates", covariates, names)
    of_regressors = read_terms("regressors", regressors, names)
    recursions = [
        Recursion(
            family,
            model,
            paths_of(model, dynamic, leverage, timescales),
            covariates=tuple(term.name for term in of_covariates),
            lags=whole("lags", lags, 0),
            regressors=tuple(term.name for term in of_regressors),
            rule=resolve_rule(rule),
        )
        for family, model in models
    ]
    if of_covariates and not any(path.row == SCALE for path in recursions[0].paths):
        raise ValueError("covariates move the scale, so dynamic must name 'scale'")
    warn_about_prices(samples, stacklevel=_STACK - 1)
    warn_about_weights(samples, stacklevel=_STACK - 1)
    warn_about_repeated_dates(samples, stacklevel=_STACK - 1)
    covariate_rows = rows_of("covariates", of_covariates, samples, stacklevel=_STACK - 1)
    regressor_rows = rows_of("regressors", of_regressors, samples, stacklevel=_STACK - 1)
    levels, init = split_init(init, models)
    call = _Call(samples, single, covariate_rows, regressor_rows, pool, init, options, runtime)

    starts = None if levels is None else initial_parameters(levels, samples, models)
    for_start = replace(options, max_iter=_STATIC_MAX_ITER, history=False)
    eagerly = replace(runtime, compile=False)  # the start is too short to repay its own kernels
    statics, ties = static_engine.estimate(samples, models, for_start, eagerly, starts)
    if options.ties != "none":
        warn_about_repeats(names, ties, stacklevel=_STACK - 1)
    fits = []
    for recursion, static in zip(recursions, statics, strict=True):
        fits.append(_fit_one(call, recursion, static, ties))
    return fits
