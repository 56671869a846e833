"""From a call to score-driven estimates: the static start, the inputs, and any market's members."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.days import Observed
from ...data.market import Market
from ...data.samples import Sample
from ...data.terms import Inputs, Rows
from ...fitting.init import Init
from ...fitting.kind import Call
from ...model.candidates import Candidate
from ...model.parameters import LEVELS, LOC, Values, table_of, values_at
from ...model.penalties import LogPrior
from ...results.estimates import Estimates
from ...running.options import Options
from ...running.runtime import Runtime
from ...static.kind import Static
from ...status import Status
from . import estimation
from .coordinates import ScoreCoordinates
from .initial import warm_start
from .likelihood import Job
from .starts import cold_start

_STATIC_MAX_ITER = 500  # a cap on the dynamic search is not meant for its start

Terms = Mapping[str, Rows | None]  # by name; None for the market


def job_of(coordinates: ScoreCoordinates, options: Options, runtime: Runtime) -> Job:
    penalties = options.penalties(coordinates.model.n_components)
    return Job(coordinates, penalties, options.tol, options.max_iter, runtime.device, runtime.dtype)


def _prior_at_rest(log_prior: LogPrior, coefficients: Values, levels: dict[str, Tensor]) -> Tensor:
    like = levels["weights"]
    constants = {
        name: torch.as_tensor(values, dtype=like.dtype, device=like.device)
        for name, values in coefficients.items()
    }
    return log_prior({**constants, **levels})


def _static_init(
    init: Init | None, coordinates: ScoreCoordinates, origins: np.ndarray
) -> Init | None:
    """A dict starts the static fit, for which its locations move to the regressors' origins."""
    if init is None or init.source is not None:
        return None
    if "loc" not in init.given or not origins.any():
        return init
    usual = cold_start(coordinates, init.levels([coordinates.model]))
    given = {name: init.get(name, usual[name].shape[1:], usual[name]) for name in ("phi", "delta")}
    loc = coordinates.about({**usual, **given}, origins)[LEVELS][:, LOC]
    return replace(init, given={**init.given, "loc": loc})


def static_starts(
    call: Call, models: Sequence[ScoreCoordinates], origins: np.ndarray
) -> list[Estimates]:
    """Fit the models without their dynamics, for which a prior is shown the usual start's."""
    options = replace(call.options, max_iter=_STATIC_MAX_ITER, history=False)
    runtime = replace(
        call.runtime, compile=False
    )  # the start is too short to repay its own kernels
    init = _static_init(call.init, models[0], origins)
    groups: dict[Any, list[int]] = {}
    for number, coordinates in enumerate(models):
        key = options.log_prior and (
            len(coordinates.recursion.paths),
            coordinates.model.fixed_coefficients,
        )
        groups.setdefault(key, []).append(number)
    found: dict[int, Estimates] = {}
    for numbers in groups.values():
        own, first = options, models[numbers[0]]
        if options.log_prior is not None:
            usual = values_at(cold_start(first, first.model.values[None]), 0)
            del usual[LEVELS]
            own = replace(options, log_prior=partial(_prior_at_rest, options.log_prior, usual))
        plain = [
            Candidate(family, model.carried_to(table_of(family)))
            for family, model in (call.models[number] for number in numbers)
        ]
        results = Static().estimate(Call(call.samples, plain, own, runtime, init))
        found |= dict(zip(numbers, results, strict=True))
    return [found[number] for number in range(len(models))]


def _covariate_means(samples: Sequence[Sample], covariates: Terms) -> np.ndarray:
    """Each series' mean of each covariate over its days, as (S, C); zero for the market."""
    means = np.zeros((len(samples), len(covariates)))
    for i, rows in enumerate(covariates.values()):
        for row, (values, sample) in enumerate(zip(rows or (), samples, strict=False)):
            seen = values[sample.present & ~np.isnan(values)]
            # About its first value, a constant covariate's mean is exact.
            means[row, i] = seen[0] + (seen - seen[0]).mean() if len(seen) else 0.0
    return means


def _presample(samples: Sequence[Sample], lags: int) -> np.ndarray:
    """Each series' median, as (S, L), to stand for the observations before its first.

    Without regressors the location does so. With them it is an intercept, and may lie anywhere.
    """
    medians = [0.0 if s.problem or not lags else np.median(s.values[s.present]) for s in samples]
    return np.repeat(np.array(medians)[:, None], lags, 1)


def from_static(
    call: Call,
    coordinates: ScoreCoordinates,
    static: Estimates,
    covariates: Terms,
    regressors: Terms,
    origins: np.ndarray,
) -> Estimates:
    """Fit one model, given the fit of its static case and the `regressor_origins`."""
    samples, job = call.samples, job_of(coordinates, call.options, call.runtime)
    short = np.array([not s.problem and s.present.sum() < len(coordinates) for s in samples])
    static.fail(short, Status.TOO_FEW_OBSERVATIONS)
    cold, means = cold_start(coordinates, static.parameters), _covariate_means(samples, covariates)
    presample = _presample(samples, coordinates.recursion.lags if regressors else 0)
    warm = warm_start(call.init, coordinates, cold, origins)
    cold = coordinates.about(cold, -origins)

    def with_members(members: np.ndarray, warm: Values | None) -> Estimates:
        """Fit with a market, and any pool, of these series."""
        names = [sample.name for sample in compress(samples, members)]
        market = Market.new(names) if any(rows is None for rows in covariates.values()) else None
        inputs = Inputs.of(samples, covariates, regressors, market)
        series = [
            Observed.of(
                sample,
                inputs.filled(row, len(sample.values), means[row]),
                ties="none" if sample.problem else call.options.ties,
                earlier=presample[row],
            )
            for row, sample in enumerate(samples)
        ]
        found = estimation.estimate(job, series, cold, warm, call.runtime, members)
        return replace(found, inputs=inputs, pool_size=int(found.arrays["in_pool"].sum()))

    started = np.isfinite(static.log_likelihood)
    members = static.usable if static.usable.any() else started
    found = with_members(members, warm)
    in_pool = found.arrays["in_pool"] > 0
    if coordinates.pooled.any() and found.inputs.market is not None and (in_pool != members).any():
        # What is too unlike the others for their pool is no part of their market either.
        found = with_members(in_pool, found.arrays)

    found.arrays["covariate_means"] = means
    if presample.size:
        found.arrays["presample"] = presample
    found.arrays["n_fitted"] = np.array([s.n_days_to_last for s in samples], dtype=np.int64)
    status = np.where(started, found.status, static.status)
    return replace(found, status=status, ties=static.ties, structure=coordinates)
