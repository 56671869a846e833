"""The table of standard errors and intervals, for any fit of single variables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.days import Observed
from ..model.coordinates import Coordinates
from ..model.parameters import LEVELS
from ..model.relabelling import aligned
from ..results.forecasting.timeline import Timeline
from ..results.record import Record
from ..results.saving import MissingCodeError
from ..running.runtime import Runtime
from ..torch_modes import autograd_enabled
from . import intervals
from .intervals import Figures
from .replicates import Bootstrap, replicates, reweighted
from .univariate_kind import UnivariateKind

METHODS = ("observed", "sandwich", "bootstrap")
WITHOUT_PANEL = "it was estimated with a panel, whose whole fit has the standard errors"


def tidy(
    record: Record, coordinates: Coordinates, figures: Figures | None, notes: np.ndarray | str
) -> pd.DataFrame:
    """Lay out figures (S, N) with a row for each series, parameter and component or entry."""
    model, estimates = record.model, coordinates.flatten(record.host_values)
    figures, levels = figures or Figures.blank(estimates.shape), coordinates.places[LEVELS]
    fixed = np.isfinite(coordinates.fixed)
    fixed[levels] = model.determined
    fixed = fixed & np.isfinite(estimates)
    columns = {
        "estimate": estimates,
        "std_error": np.where(fixed, 0.0, figures.std_error),
        "lower": np.where(fixed, estimates, figures.lower),
        "upper": np.where(fixed, estimates, figures.upper),
        "note": np.where(fixed, "fixed", notes),
    }
    rows = [
        (place, coordinates.label(row.label), component)
        for i, row in model.table.reported.items()
        for component, place in enumerate(levels[i])
    ]
    rows += [(entry.place, entry.parameter, entry.position) for entry in coordinates.entries]
    places, parameters, components = map(list, zip(*rows, strict=True))
    return pd.DataFrame(
        {
            "series": [name for name in record.names for _ in rows],
            "parameter": parameters * len(estimates),
            "component": components * len(estimates),
            **{name: column[:, places].ravel() for name, column in columns.items()},
        }
    )


@autograd_enabled()
def asymptotic(
    kind: UnivariateKind, fit: Timeline, sandwich: bool, z: float, runtime: Runtime
) -> pd.DataFrame:
    """Tabulate Wald intervals."""
    record, rows = fit.record, fit.record.usable_rows
    coordinates = kind.coordinates(record.model, record.structure)
    errors = np.full((len(record.samples), coordinates.size), np.nan)
    try:
        if rows:
            errors[rows] = kind.errors(fit.take(rows), sandwich, runtime)
    except MissingCodeError as error:
        return tidy(record, coordinates, None, str(error))
    figures = intervals.wald(coordinates, record.host_values, errors, z)
    notes = intervals.theory_notes(record, coordinates, errors)
    return tidy(record, coordinates, figures.unless_noted(notes), notes)


def _needs_the_real_days(fit: Timeline) -> bool:
    """Whether series can't be simulated one by one, for their pool or their terms."""
    return bool(fit.record.pool_size or fit.process.covariates or fit.process.regressors)


def _refits(
    kind: UnivariateKind, fit: Timeline, how: Bootstrap, runtime: Runtime
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each usable series with the values (replicates, N) of its refits; NaN if unsound."""
    record, rows = fit.record, fit.record.usable_rows
    coordinates = kind.coordinates(record.model, record.structure)

    def refit(series: list[Observed], origins: Any, together: bool) -> np.ndarray:
        found = kind.refit(record, series, runtime, list(origins), together)
        return np.where(found.usable[:, None], coordinates.flatten(found.arrays), np.nan)

    if _needs_the_real_days(fit):
        everyone = range(len(record.samples))
        panels = np.array([refit(panel, everyone, True) for panel in reweighted(fit, how)])
        yield from ((row, panels[:, row]) for row in rows)
        return
    for group, series in replicates(fit, rows, how):
        values = refit(series, np.repeat(group, how.n_replicates).tolist(), False)
        yield from zip(group, np.split(values, len(group)), strict=True)


@autograd_enabled()
def bootstrap(
    kind: UnivariateKind, fit: Timeline, level: float, how: Bootstrap, runtime: Runtime
) -> pd.DataFrame:
    """Tabulate percentile intervals from refits."""
    record, count = fit.record, how.n_replicates
    coordinates = kind.coordinates(record.model, record.structure)
    estimates, levels = coordinates.flatten(record.host_values), coordinates.places[LEVELS]
    figures, notes = Figures.blank(estimates.shape), np.empty(estimates.shape, dtype=object)
    intervals.note_statuses(record, notes)
    simulated = how.scheme == "parametric" and not _needs_the_real_days(fit)
    for row, refits in _refits(kind, fit, how, runtime):
        sound = refits[np.isfinite(refits).all(1)]
        notes[row] = intervals.bootstrap_note(record, len(sound), count, simulated)
        if len(sound) >= max(2, count / 2):
            if coordinates.exchangeable:
                sound[:, levels] = aligned(record.model, sound[:, levels], estimates[row, levels])
            figures.put(row, intervals.percentiles(sound, level))
    return tidy(record, coordinates, figures, notes)
