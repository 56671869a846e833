"""Likelihood-ratio tests."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from ..data.samples import describe
from ..fitting import replicates
from ..fitting.options import resolve_seed, whole
from ..fitting.static import Fit
from ..fitting.units import to_numpy
from ..model.index_map import NU
from ..model.relabelling import nesting
from .outcomes import p_value, require_fit, status_notes

_GND = ("gnd", "normal", "laplace")


def _statistic(null: Fit, alternative: Fit) -> np.ndarray:
    """Twice the gain in log-likelihood, once both fits are known to be of the same data."""
    require_fit(null, alternative)
    if len(null) != len(alternative) or (not null._single and null.names != alternative.names):
        raise ValueError("the two fits must be of the same series, in the same order")
    for a, b, x, y in zip(
        null._samples, alternative._samples, null._ties, alternative._ties, strict=True
    ):
        if not all(map(np.array_equal, a.observed(), b.observed())) or x.treatment != y.treatment:
            raise ValueError(
                f"the fits of {describe(a.name)} differ in their data, weights or ties="
            )
    return 2 * to_numpy(alternative.log_likelihood - null.log_likelihood).reshape(-1)


def _penalty(fit: Fit, strength: float) -> np.ndarray:
    nu = fit._arrays["parameters"][:, NU]
    return strength * to_numpy(fit._candidate.family.penalty(nu).sum(-1))


def _check_nesting(restricted: Fit, full: Fit) -> None:
    if restricted.n_components != full.n_components:
        raise ValueError(
            "the chi-squared test does not hold for the number of components: "
            "use bootstrap_likelihood_ratio_test"
        )
    kin = restricted.family == full.family or {restricted.family, full.family} <= set(_GND)
    inside = nesting([full._candidate.model, restricted._candidate.model])[..., 0] >= 0
    if not kin or not inside[0, 1] or restricted.n_params >= full.n_params:
        hint = (
            "; give the restricted fit first" if kin and inside[1, 0] and not inside[0, 1] else ""
        )
        raise ValueError(f"{restricted._title()} is not nested in {full._title()}{hint}")


def likelihood_ratio_test(restricted: Fit, full: Fit) -> pd.DataFrame:
    """Test constraints against a model that nests them, by the chi-squared approximation.

    It presumes that the components can be told apart under the restricted model too.

    Parameters
    ----------
    restricted, full : Fit
        Of the same series and number of components. Normal and Laplace are nested in the GND.

    Returns
    -------
    DataFrame
        One row for each series: series, statistic, df, p_value and note. Where a fit is unsound the
        p-value is NaN, and the note says why.

    Examples
    --------
    >>> from torchcmgnd import fit
    >>> x = np.random.default_rng(0).laplace(size=1000)
    >>> test = likelihood_ratio_test(fit(x, 1, family="normal"), fit(x, 1))
    >>> bool(test["p_value"][0] < 0.001)
    True
    """
    statistic = _statistic(restricted, full)
    _check_nesting(restricted, full)
    notes, strength = status_notes(restricted, full), full._options.nu_penalty
    behind = statistic / 2 - _penalty(full, strength) + _penalty(restricted, strength) < -0.1
    notes[behind & (notes == "")] = (
        "the full fit is below the restricted one; refit it with init=restricted"
    )
    statistic, df = np.maximum(statistic, 0), full.n_params - restricted.n_params
    p = np.where(notes == "", scipy.special.chdtrc(df, statistic), np.nan)
    return pd.DataFrame(
        {"series": full.names, "statistic": statistic, "df": df, "p_value": p, "note": notes}
    )


def bootstrap_likelihood_ratio_test(
    null: Fit,
    alternative: Fit,
    n_replicates: int = 199,
    *,
    seed: int | None = 0,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test a smaller model against a larger one, such as K against K + 1 components.

    Both models are fitted, as they were to the data, to one batch of samples from ``null``.

    Parameters
    ----------
    null, alternative : Fit
        Of the same series.
    n_replicates : int, default 199
    seed, executor, progress : as for `fit`

    Returns
    -------
    DataFrame
        One row for each series: series, statistic, p_value, n_replicates (the sound ones) and note.
    """
    statistic, count = _statistic(null, alternative), whole("n_replicates", n_replicates)
    if null.n_components > alternative.n_components:
        raise ValueError("give the fit with fewer components first, as the null")
    notes = status_notes(null, alternative)
    runtime = null._runtime(executor=executor, progress=progress)
    p, kept = np.full(len(null), np.nan), np.zeros(len(null), dtype=int)
    testable = np.flatnonzero(notes == "").tolist()
    for rows, samples in replicates.draw(null, testable, "parametric", count, resolve_seed(seed)):
        small, large = (replicates.refit(fit, samples, runtime) for fit in (null, alternative))
        gains = 2 * (large.log_likelihood - small.log_likelihood).reshape(-1, count)
        for row, own, sound in zip(
            rows, gains, (small.usable & large.usable).reshape(-1, count), strict=True
        ):
            kept[row], notes[row] = sound.sum(), replicates.lost_note(sound.sum(), count)
            if 2 * kept[row] >= count:
                p[row] = p_value(statistic[row], own[sound])
    columns = {"statistic": statistic, "p_value": p, "n_replicates": kept, "note": notes}
    return pd.DataFrame({"series": null.names, **columns})
