"""Tables of one column, which go to the univariate search.

The model is the same. But at ``nu <= 1`` the likelihood of one variable has a small peak at every
observation, and only that search steps across them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from ..data.samples import Sample
from ..fitting.kind import Call
from ..model.candidates import Candidate
from ..model.parameters import LEVELS, LOC, SCALE, WEIGHT, table_of
from ..model.penalties import LogPrior
from ..results.estimates import Estimates
from ..running.chunks import rows_of
from ..static.kind import Static
from ..status import Status
from .estimates import shapes_kept
from .initial import Start
from .tails import NU


def _prior_in_one_variable(log_prior: LogPrior, parameters: dict[str, Tensor]) -> Tensor:
    loc = parameters["loc"][..., None]
    return log_prior({**parameters, "loc": loc, "scatter": loc.new_ones(*loc.shape, 1)})


def _as_elliptical(found: Estimates) -> Estimates:
    weights, loc, scale, nu = (found.parameters[:, row] for row in (WEIGHT, LOC, SCALE, NU))
    arrays = {
        LEVELS: np.stack([weights, np.log(scale), nu], 1),
        "loc": loc[..., None],
        "scatter_tril": np.where(np.isnan(loc), np.nan, 1.0)[..., None, None],
    }
    return Estimates(found.arrays | arrays, found.status, found.history)


def fit_chunk(
    call: Call, samples: list[Sample], init: Mapping[str, Start] | None
) -> list[Estimates]:
    """Fit every model to tables of one column."""
    series = [replace(sample, values=sample.values[:, 0], variables=()) for sample in samples]
    starts = {
        name: {LEVELS: np.stack([own.weights, own.loc[..., 0], np.exp(own.log_scale), own.nu], 1)}
        for name, own in (init or {}).items()
    }
    static = as_static(call)
    too_few = Static().too_few(series, static.models)
    results = [Estimates.blank(len(series), shapes_kept(model)) for model in call.models]
    if rows := np.flatnonzero(~too_few.all(0)).tolist():
        parts = Static().estimate_chunk(
            static, [series[i] for i in rows], rows_of(starts or None, rows)
        )
        for result, part in zip(results, parts, strict=True):
            result.put(rows, _as_elliptical(part))
    for result, short in zip(results, too_few, strict=True):
        result.fail(short, Status.TOO_FEW_OBSERVATIONS)
    return results


def as_static(call: Call) -> Call:
    """Return the call as the static kind takes it."""
    models = [Candidate(m.family, m.model.carried_to(table_of(m.family))) for m in call.models]
    options = call.options
    if options.log_prior is not None:
        options = replace(options, log_prior=partial(_prior_in_one_variable, options.log_prior))
    return replace(call, models=models, options=options)
