"""Goodness of fit, by the probability integral transform."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..checks import resolve_seed, whole
from ..data.samples import Sample
from ..dynamics import DynamicFit
from ..dynamics.diagnostics import pool_size
from ..model.candidates import Candidate
from ..model.constraints import Constraints
from ..model.families import mixture
from ..model.family import Family
from ..model.index_map import IndexMap
from ..results.mixed import Mixed
from ..results.record import Record
from ..static import replicates
from ..torch_modes import to_numpy
from ..uncertainty.intervals import lost_note
from .outcomes import p_value, require_fit, status_notes
from .transforms import Transforms, fitted_samples, transforms_of

_TESTS = ("anderson_darling", "cramer_von_mises", "kolmogorov_smirnov")


def _distances(transforms: Transforms) -> np.ndarray:
    """How far the transformed sample lies from the uniform distribution, by each of `_TESTS`."""
    order, n = transforms.u.argsort(), transforms.weights.sum()
    u, share = transforms.u[order], transforms.weights[order] / n
    after = share.cumsum()
    before, middle = after - share, after - share / 2
    anderson = -1 - 2 * share @ (middle * np.log(u) + (1 - middle) * np.log1p(-u))
    cramer = share @ ((u - middle) ** 2 + share**2 / 12)
    return np.array([n * anderson, n * cramer, np.maximum(after - u, u - before).max()])


def _of_replicate(family: Family, parameters: np.ndarray, sample: Sample) -> np.ndarray:
    x, weights = sample.observed()
    u = mixture(family, torch.as_tensor(parameters, device="cpu")).cdf(x).numpy()
    return _distances(Transforms.of(u, weights))


def _reference(fit: Mixed, row: int) -> Record:
    """The static model whose replicates give the p-values.

    For a dynamic fit it is the long-run mixture: estimating how a scale moves changes the
    transforms' distribution as estimating a constant scale does. Weights and shapes that a pool
    estimated owe little to any one series, so they are fixed at the values in ``row``.
    """
    record = replace(fit.record, samples=tuple(fitted_samples(fit)))
    if not (isinstance(fit, DynamicFit) and fit.pool == "all" and pool_size(fit) > 1):
        return record
    model, names = record.model, record.model.table.names
    values = to_numpy(record.arrays["parameters"][row])
    fixed: dict[str, Any] = dict(zip(names, values.tolist(), strict=True))
    fixed |= {name: model.fixed[names.index(name)] for name in ("loc", "scale")}
    fixed["weights"] = (np.array(fixed["weights"]) / sum(fixed["weights"])).tolist()
    groups: dict[str, Any] = dict(zip(names, model.groups, strict=True))
    held = IndexMap.build(Constraints(**groups, fixed=fixed), model.n_components, model.table)
    return replace(record, candidate=Candidate(record.family, held))


def goodness_of_fit(
    fit: Mixed,
    n_replicates: int = 199,
    *,
    seed: int | None = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test whether the fitted cdf turns the observations into uniform ones.

    The p-values allow for the estimated parameters: samples are drawn from the fit and refitted, in
    one batch. For a static fit they presume independent observations. A dynamic fit is tested on
    each fitted day's own forecast, and its samples come from the long-run mixture.

    Parameters
    ----------
    fit : Fit or DynamicFit
    n_replicates : int, default 199
    seed, executor, progress : as for `fit`

    Returns
    -------
    DataFrame
        Columns series, test, statistic, p_value and note, with a row for each of Anderson-Darling
        (which weighs the tails most), Cramér-von Mises and Kolmogorov-Smirnov.
    """
    require_fit(fit)
    count, seed = whole("n_replicates", n_replicates), resolve_seed(seed)
    runtime = fit.record.runtime(executor=executor, progress=progress)
    notes = status_notes(fit)
    statistic, p = np.full((2, len(fit), len(_TESTS)), np.nan)
    testable = np.flatnonzero(notes == "").tolist()
    record = _reference(fit, testable[0]) if testable else fit.record
    for row, transforms in zip(testable, transforms_of(fit, testable), strict=True):
        statistic[row] = _distances(transforms)
    for rows, samples in replicates.draw(record, testable, "parametric", count, seed):
        refits = replicates.refit(record, samples, runtime, rows)
        for i, (row, sound) in enumerate(zip(rows, refits.usable.reshape(-1, count), strict=True)):
            own = i * count + np.flatnonzero(sound)
            notes[row] = lost_note(len(own), count)
            if 2 * len(own) >= count:
                draws = [
                    _of_replicate(record.family, refits.parameters[j], samples[j]) for j in own
                ]
                p[row] = p_value(statistic[row], np.array(draws))
    return pd.DataFrame(
        {
            "series": [name for name in fit.names for _ in _TESTS],
            "test": _TESTS * len(fit),
            "statistic": statistic.ravel(),
            "p_value": p.ravel(),
            "note": notes.repeat(len(_TESTS)),
        }
    )
