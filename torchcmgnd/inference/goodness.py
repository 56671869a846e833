"""Goodness of fit, by the probability integral transform."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ..checks import resolve_seed, whole
from ..model.families import mixture
from ..model.family import Family
from ..static import replicates
from ..static.result import Fit
from ..torch_modes import to_numpy
from ..uncertainty.intervals import lost_note
from .outcomes import p_value, require_fit, status_notes

_TESTS = ("anderson_darling", "cramer_von_mises", "kolmogorov_smirnov")


def _distances(family: Family, parameters: np.ndarray, x: np.ndarray, w: np.ndarray) -> np.ndarray:
    """How far the transformed sample lies from the uniform distribution, by each of `_TESTS`."""
    order = x.argsort()
    u = mixture(family, torch.as_tensor(parameters, device="cpu")).cdf(x[order]).numpy()
    u, share = u.clip(1e-300, 1 - 1e-16), w[order] / w.sum()
    after = share.cumsum()
    before, n = after - share, w.sum()
    middle = after - share / 2
    anderson = -1 - 2 * share @ (middle * np.log(u) + (1 - middle) * np.log1p(-u))
    cramer = share @ ((u - middle) ** 2 + share**2 / 12)
    return np.array([n * anderson, n * cramer, np.maximum(after - u, u - before).max()])


def goodness_of_fit(
    fit: Fit,
    n_replicates: int = 199,
    *,
    seed: int | None = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test whether the fitted cdf turns the observations into uniform ones.

    The p-values allow for the estimated parameters: samples are drawn from the fit and refitted, in
    one batch. They presume independent observations.

    Parameters
    ----------
    fit : Fit
    n_replicates : int, default 199
    seed, executor, progress : as for `fit`

    Returns
    -------
    DataFrame
        Columns series, test, statistic, p_value and note, with a row for each of Anderson-Darling
        (which weighs the tails most), Cramér-von Mises and Kolmogorov-Smirnov.
    """
    require_fit(fit)
    count = whole("n_replicates", n_replicates)
    runtime = fit.record.runtime(executor=executor, progress=progress)
    notes = status_notes(fit)
    family = fit.record.family
    parameters = to_numpy(fit.record.arrays["parameters"])
    statistic, p = np.full((2, len(fit), len(_TESTS)), np.nan)
    testable = np.flatnonzero(notes == "").tolist()
    for rows, samples in replicates.draw(
        fit.record, testable, "parametric", count, resolve_seed(seed)
    ):
        refits = replicates.refit(fit.record, samples, runtime, rows)
        for i, (row, sound) in enumerate(zip(rows, refits.usable.reshape(-1, count), strict=True)):
            statistic[row] = _distances(
                family, parameters[row], *replicates.treated(fit.record, row)
            )
            own = i * count + np.flatnonzero(sound)
            notes[row] = lost_note(len(own), count)
            if 2 * len(own) >= count:
                draws = [
                    _distances(family, refits.parameters[j], *samples[j].observed()) for j in own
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
