"""`fit_dynamic`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.returns import warn_about_prices
from ..data.samples import as_samples
from ..model.candidates import candidate
from ..model.constraints import Constraints
from ..model.families import FamilyLike
from ..model.parameters import SCALE
from ..results.record import Record
from ..results.reports import announce
from ..running.options import split_keywords
from ..static.engine import estimate
from ..status import Status
from .estimation import DYNAMICS, START, Job, estimate_dynamic, flatten, unflatten
from .paths import Dynamic, paths_of
from .recursion import Recursion
from .result import DynamicFit


def fit_dynamic(
    data: Any,
    n_components: int = 2,
    constraints: str | Constraints | None = None,
    *,
    dynamic: Dynamic = "scale",
    leverage: bool = True,
    family: FamilyLike = "gnd",
    axis: int = 0,
    tol: float = 1e-3,
    max_iter: int = 300,
    **keywords: Any,
) -> DynamicFit:
    """Fit a score-driven mixture by maximum likelihood, starting from the static fit.

    Each dynamic parameter follows ``f[t+1] = omega + beta * (f[t] - omega) + alpha * s[t]`` on its
    unconstrained scale, where ``s[t]`` is the bounded score of the mixture's log-density.

    Parameters
    ----------
    data, n_components, constraints, family, axis : as for `fit`
        Observations are in time order, oldest first. A missing day leaves the state as it is.
    dynamic : str, sequence of str, or dict, default "scale"
        Which of ``"weights"``, ``"loc"``, ``"scale"`` and ``"nu"`` move. Each has one path for all
        components, unless a dict such as ``{"scale": "groups", "nu": "shared"}`` gives each tied
        group its own. Weights have K - 1 paths.
    leverage : bool, default True
        Let a fall move the scales differently from a rise.
    tol : float, default 1e-3
        Gain in total log-likelihood at which to stop.
    max_iter : int, default 300
    **keywords
        ``n_starts``, ``seed``, ``nu_penalty``, ``ties``, ``device``, ``dtype``, ``executor``,
        ``progress``, ``chunk_size`` and ``memory_budget``, as for `fit`.

    Returns
    -------
    DynamicFit

    Examples
    --------
    >>> from torchcmgnd.dynamics import ScoreDriven
    >>> x = ScoreDriven(1.0, 0.0, 1.0, 1.5, alpha=0.05, beta=0.97).simulate(1000)[:, 0]
    >>> result = fit_dynamic(x, 1)
    >>> result.n_params, bool(result.beta > 0.9)
    (6, True)
    """
    if "method" in keywords:
        raise TypeError("fit_dynamic has no method to choose")
    model = candidate(family, n_components, constraints)
    paths = paths_of(model.model, dynamic, leverage)
    options, runtime = split_keywords(data, {**keywords, "tol": tol, "max_iter": max_iter})
    samples, single = as_samples(data, axis=axis, in_time_order=True)
    warn_about_prices(samples, stacklevel=2)

    (static,), ties = estimate(samples, [model], replace(options, max_iter=500), runtime)
    n_params = model.model.n_params + sum(path.n_params for path in paths)
    short = np.array([not s.problem and s.present.sum() < n_params for s in samples])
    static.fail(short, Status.TOO_FEW_OBSERVATIONS)
    dynamics = np.tile(np.array(START)[:, None], (len(samples), 1, len(paths)))
    dynamics[:, 0] *= [1.0 if path.row == SCALE else 0.1 for path in paths]
    job = Job(Recursion(model.family, paths), model.model, options, runtime.device, runtime.dtype)
    found = estimate_dynamic(job, samples, flatten(static.parameters, dynamics), runtime)

    levels, dynamics = unflatten(found.pop("numbers"), model.model.n_components)
    levels = np.where(np.isnan(model.model.values) | np.isnan(levels), levels, model.model.values)
    status = tuple(np.where(np.isnan(static.log_likelihood), static.status, found.pop("status")))
    named = dict(zip(DYNAMICS, np.moveaxis(dynamics, 1, 0), strict=True))
    arrays = {"parameters": levels, **named, **found}
    record = Record.of(model, options, runtime, single, samples, ties, status, arrays)
    result = DynamicFit(record, paths)
    announce([result], stacklevel=2)
    return result
