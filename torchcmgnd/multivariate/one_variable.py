"""Tables of one column, which go to the univariate search.

The model is the same. But at ``nu <= 1`` the likelihood of one variable has a small peak at every
observation, and only that search steps across them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from torch import Tensor

from ..data.samples import Sample
from ..model.candidates import Candidate
from ..model.parameters import LOC, SCALE, WEIGHT, table_of
from ..model.penalties import LogPrior
from ..results.estimates import Estimates
from ..running.options import Options
from ..running.runtime import Runtime
from ..static import engine
from .estimates import EllipticalEstimates
from .initial import Start
from .models import Model
from .tails import NU


def _prior_in_one_variable(log_prior: LogPrior, parameters: dict[str, Tensor]) -> Tensor:
    loc = parameters["loc"][..., None]
    return log_prior({**parameters, "loc": loc, "scatter": loc.new_ones(*loc.shape, 1)})


def _as_elliptical(found: Estimates) -> EllipticalEstimates:
    weights, loc, scale, nu = (found.parameters[:, row] for row in (WEIGHT, LOC, SCALE, NU))
    return EllipticalEstimates(
        **{**vars(found), "parameters": np.stack([weights, np.log(scale), nu], 1)},
        loc=loc[..., None],
        scatter_tril=np.where(np.isnan(loc), np.nan, 1.0)[..., None, None],
    )


def estimate(
    samples: Sequence[Sample],
    models: Sequence[Model],
    options: Options,
    runtime: Runtime,
    init: Mapping[str, Start] | None = None,
) -> list[EllipticalEstimates]:
    """Fit every model to every sample."""
    series = [replace(sample, values=sample.values[:, 0], variables=()) for sample in samples]
    candidates = [
        Candidate(model.tails.base, model.index_map.carried_to(table_of(model.tails.base)))
        for model in models
    ]
    if options.log_prior is not None:
        options = replace(options, log_prior=partial(_prior_in_one_variable, options.log_prior))
    starts = {
        name: np.stack([own.weights, own.loc[..., 0], np.exp(own.log_scale), own.nu], 1)
        for name, own in (init or {}).items()
    }
    results, _ = engine.estimate(series, candidates, options, runtime, starts or None)
    return list(map(_as_elliptical, results))
