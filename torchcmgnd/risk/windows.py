"""Static fits on rolling windows, all in one batch."""

from typing import Any

import numpy as np
import pandas as pd
import torch

from ..checks import whole
from ..data.days import Observed
from ..data.naming import listed
from ..data.returns import warn_about_prices
from ..data.samples import Sample, as_samples, checked, padded
from ..data.ties import discarded_shares, warn_about_discards
from ..fitting.kind import Call
from ..model.candidates import candidate
from ..model.constraints import Constraints
from ..model.families import FamilyLike
from ..model.parameters import LEVELS
from ..results.forecasting.process import Still
from ..results.forecasting.run import Run
from ..running.options import split_keywords
from ..static.kind import Static
from ..status import FitWarning
from ..warning import warn
from .forecasts import NO_DAY, Block, Rolling, trouble_in


def rolling(
    data: Any,
    n_components: int = 2,
    constraints: str | Constraints | None = None,
    *,
    window: int = 1000,
    step: int = 20,
    family: FamilyLike = "gnd",
    axis: int = 0,
    **keywords: Any,
) -> Rolling:
    """Refit a model on rolling windows, and forecast the days after each one.

    No forecast sees its own day or a later one. All windows of all series are fitted as one batch.
    For dynamic models, selections and growing windows, see `walk_forward`.

    Parameters
    ----------
    data, n_components, constraints, family, axis : as for `fit`
        Observations are in time order, oldest first.
    window : int, default 1000
        Observations in each fit, counted over the series' own trading days.
    step : int, default 20
        Days between refits.
    **keywords
        Those of `fit`, other than ``init`` and ``sample_weight``.

    Returns
    -------
    Rolling

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_t(4, 600)
    >>> forecasts = rolling(x, 1, family="t", window=500, step=50)
    >>> int(forecasts.value_at_risk(0.01).count())
    100
    """
    model = candidate(family, n_components, constraints)
    options, runtime = split_keywords(data, keywords)
    window, step = whole("window", window, 2), whole("step", step)
    samples, single = as_samples(data, axis=axis, in_time_order=True)
    warn_about_prices(samples)
    owners, ahead, pieces, short = [], [], [], []
    for series, sample in enumerate(samples):
        days = np.flatnonzero(sample.present)
        values = sample.values[days]
        short += [sample.name] * (len(days) <= window)
        for end in range(window, len(days), step):
            owners.append(series)
            ahead.append(days[end : end + step])
            pieces.append(checked(sample.name, values[end - window : end]))
    if not pieces:
        raise ValueError(f"no series has more than window={window} observations that are numbers")
    (estimates,) = Static().estimate(Call(pieces, [model], options, runtime))

    windows = [(samples[series], days) for series, days in zip(owners, ahead, strict=True)]
    table = pd.DataFrame(
        {
            "series": [sample.name for sample, _ in windows],
            "first_day": [sample.labels[days[0]] for sample, days in windows],
            "log_likelihood": estimates.log_likelihood,
            "status": [status.value for status in estimates.status],
            **model.model.table.columns(estimates.parameters),
        }
    )
    table["discarded"] = discarded_shares(estimates.ties, [window] * len(table))
    worst = table["discarded"].groupby(owners).max()
    warn_about_discards([samples[series].name for series in worst.index], worst)
    notes = trouble_in(table)
    if short:
        notes.insert(
            0, f"{listed(short)} has no more than window={window} numbers, so no forecast."
        )
    if notes:
        warn(" ".join(notes), FitWarning)

    parameters = np.where(estimates.usable[:, None, None], estimates.parameters, np.nan)
    process = Still(*model, {LEVELS: torch.as_tensor(parameters, device="cpu")})
    later = [Observed.of(Sample(None, sample.values[days]), halts=()) for sample, days in windows]
    forecasts = Run.of(process, process.at_rest(), later)
    block = Block(forecasts, np.array(owners), padded(ahead, NO_DAY).T)
    return Rolling(samples, single, [block], table)
