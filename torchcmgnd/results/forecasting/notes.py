"""What the risk table says about how far to trust each series' figures."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...data.halts import halts_in, observations
from ...data.matching import is_dated, keys
from ...data.naming import day_name
from ...data.samples import Sample
from ...torch_modes import to_numpy
from .doubts import doubtful_days
from .timeline import Timeline

_RECENT_DAYS = 60  # after which little of one day is left in a state


def _outcasts(fit: Timeline) -> dict[int, str]:
    if not fit.record.pool_size:
        return {}
    outside = np.flatnonzero(to_numpy(fit.record.arrays["in_pool"]) == 0)
    return dict.fromkeys(outside.tolist(), "left out of the pool")


def _halted(fit: Timeline, firsts: Sequence[int]) -> dict[int, str]:
    notes = {}
    for row, (sample, first) in enumerate(zip(fit.record.samples, firsts, strict=True)):
        last = sample.n_days_to_last - 1
        if last >= first and sample.values[last] == 0:
            for halt in halts_in(observations(sample))[-1:]:
                if halt.last == last:
                    notes[row] = f"halted since {day_name(sample.labels[halt.first])}"
    return notes


def _ends(samples: Sequence[Sample]) -> pd.Index:
    """Return what orders the series by their last days: dates, or else minus the blanks since."""
    dates = pd.Index([sample.last_date for sample in samples], tupleize_cols=False)
    if is_dated(samples[0].index) and is_dated(dates):
        return keys(dates)
    return pd.Index([sample.n_days_to_last - len(sample.values) for sample in samples])


def _behind(fit: Timeline) -> dict[int, str]:
    rows = np.flatnonzero(fit.has_estimates)
    if len(rows) < 2:
        return {}
    ends = _ends([fit.record.samples[row] for row in rows])
    return dict.fromkeys(rows[ends < ends.max()].tolist(), "behind the other series")


def _doubted(fit: Timeline, firsts: Sequence[int]) -> dict[int, str]:
    samples = fit.record.samples
    doubts = sorted(doubtful_days(fit, samples, firsts), key=lambda one: (one.is_jump, one.day))
    return {  # of several, the last jump
        row: f"doubtful day {day_name(samples[row].labels[day])}: "
        + (f"a move of {samples[row].values[day]:+.4g}" if is_jump else "no series moved")
        for row, day, is_jump in doubts
    }


def notes_of(fit: Timeline) -> list[str]:
    """Return a note for each series, from the estimates and the history alone; empty if none."""
    firsts = [max(0, sample.n_days_to_last - _RECENT_DAYS) for sample in fit.record.samples]
    if fit.process.is_still:  # its fit took the days in any order
        firsts = list(map(max, firsts, fit.record.n_fitted))
    parts = _outcasts(fit), _halted(fit, firsts), _behind(fit), _doubted(fit, firsts)
    return [
        "; ".join(part[row] for part in parts if row in part) if has_estimates else ""
        for row, has_estimates in enumerate(fit.has_estimates)
    ]
