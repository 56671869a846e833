"""Goodness of fit, by the probability integral transform."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..checks import resolve_seed, whole
from ..dynamics import DynamicFit
from ..dynamics.replicates import replicated_transforms
from ..model.families import mixture
from ..results.mixed import Mixed
from ..results.record import Record
from ..running.runtime import Runtime
from ..static import replicates
from ..uncertainty.intervals import lost_note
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


def _static_replicates(
    record: Record, rows: list[int], count: int, seed: int, runtime: Runtime
) -> Iterator[list[np.ndarray]]:
    """For each of these series, yield the transforms of its sound replicates."""
    for group, samples in replicates.draw(record, rows, "parametric", count, seed):
        refits = replicates.refit(record, samples, runtime, group)
        parameters = torch.as_tensor(refits.parameters, device="cpu")
        for i, sound in enumerate(refits.usable.reshape(-1, count)):
            yield [
                mixture(record.family, parameters[j]).cdf(samples[j].values).numpy()
                for j in i * count + np.flatnonzero(sound)
            ]


def goodness_of_fit(
    fit: Mixed,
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
    runtime = fit.record.runtime(device, executor=executor, progress=progress)
    notes = status_notes(fit)
    statistic, p = np.full((2, len(fit), len(_TESTS)), np.nan)
    testable = np.flatnonzero(notes == "").tolist()
    if isinstance(fit, DynamicFit):
        replicated = replicated_transforms(fit, testable, count, seed, runtime)
    else:
        replicated = _static_replicates(fit.record, testable, count, seed, runtime)
    for row, own, draws in zip(testable, transforms_of(fit, testable), replicated, strict=True):
        statistic[row], notes[row] = _distances(own), lost_note(len(draws), count)
        if 2 * len(draws) >= count:
            # A static replicate writes out the copies for which weights stand.
            weights = own.weights if isinstance(fit, DynamicFit) else np.ones(len(draws[0]))
            distances = [_distances(Transforms.of(u, weights)) for u in draws]
            p[row] = p_value(statistic[row], np.array(distances))
    return pd.DataFrame(
        {
            "series": [name for name in fit.names for _ in _TESTS],
            "test": _TESTS * len(fit),
            "statistic": statistic.ravel(),
            "p_value": p.ravel(),
            "note": notes.repeat(len(_TESTS)),
        }
    )
