"""Goodness of fit, by the probability integral transform."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..checks import affordable, resolve_seed, whole
from ..fitting.intervals import lost_note
from ..fitting.replicates import Bootstrap, replicates
from ..fitting.univariate_fit import UnivariateFit
from ..model.parameters import values_at
from ..results.forecasting.run import Run
from ..results.mixed import timeline_of
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from .outcomes import p_value, require_fit, status_notes
from .transforms import Transforms, transforms_of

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


def _replicated(
    fit: UnivariateFit, rows: list[int], how: Bootstrap, runtime: Runtime
) -> Iterator[list[np.ndarray]]:
    """For each of these series, yield the `_distances` of its soundly refitted replicates."""
    record, count = fit.record, how.n_replicates
    for group, series in replicates(timeline_of(fit), rows, how):
        refits = fit.kind.refit(record, series, runtime, np.repeat(group, count).tolist())
        values = {name: torch.from_numpy(refits.arrays[name]) for name in record.values}
        for first in range(0, len(series), count):
            sound = (first + np.flatnonzero(refits.usable[first : first + count])).tolist()
            if not sound:
                yield []
                continue
            process = fit.kind.process(record.candidate, record.structure, values_at(values, sound))
            run = Run.of(process, process.at_rest(), [series[i] for i in sound])
            pairs = zip(to_numpy(run.probabilities).T, to_numpy(run.w).T, strict=True)
            yield [_distances(Transforms.of(*own)) for own in pairs]


def goodness_of_fit(
    fit: UnivariateFit,
    n_replicates: int = 199,
    *,
    seed: int | None = 0,
    executor: Any = None,
    progress: bool | None = None,
    device: Any = None,
) -> pd.DataFrame:
    """Test whether the fitted cdf turns the observations into uniform ones.

    The p-values allow for the estimated parameters: samples are drawn from the fit and refitted, in
    one batch. For a static fit they presume independent observations. A dynamic fit is tested on
    each fitted day's own forecast. Its samples follow the whole model, with the real covariates and
    regressors, and their refits leave any pooled parameters as they are.

    Parameters
    ----------
    fit : Fit or DynamicFit
    n_replicates : int, default 199
    seed, executor, progress : as for `fit`
    device : str or torch.device, optional
        Where the samples are refitted: by default where the estimates are.

    Returns
    -------
    DataFrame
        Columns series, test, statistic, p_value and note, with a row for each of Anderson-Darling
        (which weighs the tails most), Cramér-von Mises and Kolmogorov-Smirnov.
    """
    require_fit(fit)
    count, seed = whole("n_replicates", n_replicates), resolve_seed(seed)
    affordable(n_replicates=count, n_obs=max(fit.record.n_fitted))
    runtime = fit.record.runtime(device, executor=executor, progress=progress)
    notes = status_notes(fit)
    statistic, p = np.full((2, len(fit), len(_TESTS)), np.nan)
    testable = np.flatnonzero(notes == "").tolist()
    replicated = _replicated(fit, testable, Bootstrap(count, seed, on_real_days=True), runtime)
    for row, own, draws in zip(testable, transforms_of(fit, testable), replicated, strict=True):
        statistic[row], notes[row] = _distances(own), lost_note(len(draws), count)
        if 2 * len(draws) >= count:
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
