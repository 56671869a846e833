"""Values that rank each series' days as its probability transforms do, at the least cost."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...data.calendar import time_keys
from ...data.days import Days, as_days
from ...data.samples import on_one_calendar
from ...model.parameters import LOC, SCALE
from ...torch_modes import autograd_enabled, to_numpy
from .process import Process
from .risk_table import Choice
from .run import Run
from .scenarios import Moving
from .timeline import Timeline

_WIDE = 100  # series, from which a loop over the days is quicker than a filter parallel in time
_REACH, _N_CELLS = 10.0, 512  # of the table of news, in asinh of the standardised observation


def standardised_by_table(process: Process, days: Days) -> Tensor:
    """Filter a process that keeps its shape, and return its standardised observations (T, S).

    Its news depends on those alone, so it is looked up, which is right to about three decimals.
    """
    loc, scale = process.levels[:, LOC, :1], process.levels[:, SCALE, :1]
    state = process.at_rest()[..., None]
    nodes = torch.linspace(-_REACH, _REACH, _N_CELLS + 1, dtype=loc.dtype, device=loc.device)
    table = process.news(state.expand(-1, -1, len(nodes)), loc + scale * nodes.sinh())
    x, pace = (process.unshifted(days) - loc) / scale, (days.fresh * days.present)[:, None]
    standardised = []
    with torch.no_grad():
        for own, moves, *covariates in zip(
            *(t.split(1, -1) for t in (x, pace, *days.covariates.unbind(1))), strict=True
        ):
            standardised.append(z := own / state.sum(1).exp())
            place = (z[:, None].asinh() + _REACH) * (_N_CELLS / 2 / _REACH)
            cell = place.long().clamp(0, _N_CELLS - 1).expand(-1, table.shape[1], -1)
            news = table.gather(2, cell).lerp(table.gather(2, cell + 1), place - cell)
            state = state.lerp(process.advance(state, news, covariates), moves)
    return torch.where(days.present.T, torch.stack(standardised)[..., 0], torch.nan)


def transforms_of(run: Run) -> np.ndarray:
    """Return values (days, series) that rank each series' days as its probability transforms do."""
    if run.process.is_still:
        return to_numpy(run.x)
    if not run.process.keeps_its_shape:
        return to_numpy(run.probabilities)
    first_component = run.parameters[:-1, :, :, 0]
    return to_numpy((run.x - first_component[..., LOC]) / first_component[..., SCALE])


def _transforms(fit: Timeline, rows: np.ndarray) -> Sequence[np.ndarray]:
    if fit.process.is_still:  # which needs no filter
        samples = [fit.record.samples[row] for row in rows]
        return [np.where(sample.present, sample.values, np.nan) for sample in samples]
    with autograd_enabled():
        fit = fit.take(rows.tolist())
        if len(rows) < _WIDE or not fit.process.keeps_its_shape:
            return list(transforms_of(fit.run).T)
        days = as_days(fit.past(), fit.process.lags, fit.process.levels)
        return list(to_numpy(standardised_by_table(fit.process, days)).T)


def past_transforms(choices: Sequence[Choice], held: np.ndarray) -> pd.DataFrame:
    """Return what ranks the past days of the series that a mask marks, as (days, held series)."""
    by_row: dict[int, np.ndarray] = {}
    for fit, _, rows in (choice.among(held) for choice in choices):
        if len(rows):
            by_row |= dict(zip(rows, _transforms(fit, rows), strict=True))
    record = choices[0].fit.record
    samples = [record.samples[row] for row in sorted(by_row)]
    table = on_one_calendar(samples, [by_row[row] for row in sorted(by_row)])
    table = table.copy()  # into one block of memory
    times = time_keys(table.index) if Moving.of(record) else None  # only then does order matter
    return table if times is None else table.iloc[times.argsort(kind="stable")]
