"""The table of a dynamic fit's standard errors and intervals."""

import zlib

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..model.parameters import WEIGHT
from ..model.relabelling import aligned
from ..running.runtime import Runtime
from ..torch_modes import autograd_enabled, to_numpy
from ..uncertainty import intervals
from ..uncertainty.intervals import Figures
from . import simulation
from .coordinates import Coordinates
from .curvature import covariances
from .dates import Calendars
from .description import entries, level_label
from .estimation import Found, estimate
from .fitted import Fitted
from .likelihood import jacobian_of
from .observed import Observed, standardized
from .recursion import Estimates
from .separate import Task

_AT_BOUND = "it is at its bound, or has no effect there; use the bootstrap"
_WITHOUT_PANEL = "it was estimated with a panel, whose whole fit has the standard errors"


def _table(fit: Fitted, figures: Figures, notes: np.ndarray) -> pd.DataFrame:
    """Lay out figures (S, N): each series' levels, and then its dynamics."""
    coordinates, n = fit.structure.coordinates, len(notes)
    levels, listed = coordinates.places.parameters, list(entries(coordinates))
    static = intervals.tidy(fit.record, Figures(*(f[:, levels] for f in figures)), notes[:, levels])
    static["parameter"] = static["parameter"].map(level_label)
    places = [entry.place for entry in listed]
    columns = {"estimate": coordinates.flatten(fit.on_host), **figures._asdict(), "note": notes}
    dynamic = pd.DataFrame(
        {
            "series": [name for name in fit.names for _ in listed],
            "parameter": [entry.parameter for entry in listed] * n,
            "component": [entry.position for entry in listed] * n,
            **{name: column[:, places].ravel() for name, column in columns.items()},
        }
    )
    parts = [part.set_axis(np.arange(n).repeat(len(part) // n)) for part in (static, dynamic)]
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def without_panel(fit: Fitted) -> pd.DataFrame:
    """Tabulate one series of a pool that was saved by itself."""
    shape = len(fit.names), fit.structure.coordinates.size
    return _table(fit, Figures.blank(shape), np.full(shape, _WITHOUT_PANEL, dtype=object))


def _delta_method(coordinates: Coordinates, task: Task, covariance: np.ndarray) -> np.ndarray:
    """Return the standard errors (S, N) of the estimates in the data's units."""
    base, matrix = map(torch.from_numpy, (coordinates.base(task.units), coordinates.matrix))

    def estimates(point: Tensor, rows: Tensor) -> Tensor:
        return coordinates.flatten(coordinates.estimates(base[rows] + point @ matrix.mT))

    point, rows = torch.from_numpy(task.cold), torch.arange(len(base), device="cpu")
    jacobian = jacobian_of(estimates, point, rows, coordinates.size).numpy()
    errors = np.sqrt(np.einsum("snd,sde,sne->sn", jacobian, covariance, jacobian).clip(0))
    uncentred = task.units._replace(centre=0 * task.units.centre)
    return coordinates.flatten(coordinates.in_units(coordinates.unflatten(errors), uncentred))


def _wald(coordinates: Coordinates, found: Estimates, errors: Estimates, z: float) -> Figures:
    """Intervals that stay in each domain: for alpha on the log scale, and for beta on atanh's."""
    table, levels = coordinates.table, found.parameters
    positive = np.array([row.positive for row in table.rows])[:, None]
    with np.errstate(all="ignore"):
        of_theta = np.where(positive, errors.parameters / levels, errors.parameters)
        of_theta[:, WEIGHT] /= np.where(levels[:, WEIGHT] < 1, 1 - levels[:, WEIGHT], 1)
        of_levels, ends = intervals.wald(table, levels, of_theta, z), []
        for step, of_level in ((-z, of_levels.lower), (z, of_levels.upper)):
            plain = Estimates(*(a + step * error for a, error in zip(found, errors, strict=True)))
            alpha = found.alpha * np.exp(step * errors.alpha / found.alpha)
            beta = np.tanh(np.arctanh(found.beta) + step * errors.beta / (1 - found.beta**2))
            ends.append(plain._replace(parameters=of_level, alpha=alpha, beta=beta))
    return Figures(*map(coordinates.flatten, (errors, *ends)))


@autograd_enabled()
def asymptotic(fit: Fitted, sandwich: bool, z: float, runtime: Runtime) -> pd.DataFrame:
    """Tabulate Wald intervals."""
    record, coordinates, rows = fit.record, fit.structure.coordinates, fit.record.usable_rows
    found, errors = fit.on_host, np.full((len(fit.names), coordinates.size), np.nan)
    if rows:
        past = fit.past(updates=False)
        series, units = standardized([past[row] for row in rows], coordinates.pool is not None)
        point = coordinates.point(found.take(rows), units)
        task, days = Task(series, units, point, point), []
        if coordinates.pool is not None:
            _, places = Calendars.of([record.samples[row] for row in rows]).joined()
            days = [own[~np.isnan(past[row].x)] for own, row in zip(places, rows, strict=True)]
        members = to_numpy(record.arrays["in_pool"])[rows] > 0
        covariance = covariances(fit.job(runtime), task, sandwich, runtime, members, days)
        errors[rows] = _delta_method(coordinates, task, covariance)
    figures = _wald(coordinates, found, coordinates.unflatten(errors), z)
    levels = coordinates.places.parameters
    notes = np.where(errors == 0, _AT_BOUND, "").astype(object)
    notes[np.isnan(errors)] = intervals.singular_note(record.family)
    intervals.note_statuses(record, notes)
    notes[:, levels] = intervals.theory_notes(record, Figures(*(f[:, levels] for f in figures)))
    return _table(fit, figures.unless_noted(notes), notes)


def _sound_estimates(coordinates: Coordinates, refits: Found) -> np.ndarray:
    usable = np.array([status.usable for status in refits.status])
    return np.where(usable[:, None], coordinates.flatten(refits.estimates), np.nan)


def _simulated_refits(fit: Fitted, row: int, count: int, seed: int, runtime: Runtime) -> np.ndarray:
    """Refit series drawn from one series' fit, as (count, N)."""
    recursion, n = fit.recursion, int(np.isfinite(fit.past(updates=False)[row].x).sum())
    like = fit.state.new_zeros(1, 0, n)
    earlier = fit.state.new_full((1, recursion.lags), torch.nan)
    origin = simulation.Origin(
        recursion, fit.estimates.take([row]), fit.at_rest[[row]], earlier, like, like, None
    )
    own_seed = seed + zlib.crc32(str(fit.names[row]).encode())
    draws = to_numpy(simulation.independently(origin, count, own_seed, None).x[:, 0]).T
    ones, none = np.ones(n), np.empty((0, n))
    series = [Observed(x, ones, ones, none, none, np.empty(0)) for x in draws]
    start = fit.on_host.take([row] * count)
    start.alpha[~(np.isfinite(draws).all(1) & (draws.std(1) > 0))] = np.nan
    return _sound_estimates(
        fit.structure.coordinates, estimate(fit.job(runtime), series, start, None, runtime)
    )


def _reweighted_refits(fit: Fitted, count: int, seed: int, runtime: Runtime) -> np.ndarray:
    """Refit with exponential weights on the dates, the same for all series: (count, S, N)."""
    past, start, job = fit.past(updates=False), fit.on_host, fit.job(runtime)
    start.alpha[[not status.usable for status in fit.record.status]] = np.nan
    dates, places = Calendars.of(fit.record.samples).joined()
    members = to_numpy(fit.record.arrays["in_pool"]) > 0
    rng, refits = np.random.default_rng(seed), []
    for _ in range(count):
        weights = rng.exponential(size=len(dates))
        series = [
            one._replace(w=one.w * weights[own]) for one, own in zip(past, places, strict=True)
        ]
        refits.append(
            _sound_estimates(job.coordinates, estimate(job, series, start, start, runtime, members))
        )
    return np.array(refits)


@autograd_enabled()
def bootstrap(fit: Fitted, level: float, count: int, seed: int, runtime: Runtime) -> pd.DataFrame:
    """Tabulate percentile intervals from refits."""
    recursion, coordinates = fit.recursion, fit.structure.coordinates
    found, levels = coordinates.flatten(fit.on_host), coordinates.places.parameters
    figures, notes = Figures.blank(found.shape), np.empty(found.shape, dtype=object)
    intervals.note_statuses(fit.record, notes)
    needs_real_days = coordinates.pool or recursion.covariates or recursion.regressors
    reweighted = _reweighted_refits(fit, count, seed, runtime) if needs_real_days else None
    k = recursion.model.n_components
    exchangeable = all(len(path.members) == k for path in recursion.paths)
    for row in fit.record.usable_rows:
        refits = (
            _simulated_refits(fit, row, count, seed, runtime)
            if reweighted is None
            else reweighted[:, row]
        )
        sound = refits[np.isfinite(refits).all(1)]
        notes[row] = intervals.bootstrap_note(fit.record, len(sound), count, reweighted is None)
        if len(sound) >= max(2, count / 2):
            if exchangeable:
                sound[:, levels] = aligned(recursion.model, sound[:, levels], found[row, levels])
            figures.put(row, intervals.percentiles(sound, level))
    return _table(fit, figures, notes)
