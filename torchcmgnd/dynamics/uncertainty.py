"""Standard errors of a dynamic fit."""

import zlib
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from ..data.samples import Sample, checked
from ..model.parameters import LOC, WEIGHT
from ..model.relabelling import aligned
from ..running import chunks
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from ..uncertainty import intervals
from ..uncertainty.covariance import coordinate_errors, covariance
from ..uncertainty.intervals import Figures, lost_note
from .ascent import information
from .estimation import DYNAMICS, Job, Panel, estimate_dynamic, flatten, unflatten
from .process import draw_paths

if TYPE_CHECKING:
    from .result import DynamicFit

_AT_BOUND = "it is at its bound, or has no effect there; use the bootstrap"


def _errors(job: Job, sandwich: bool, samples: list[Sample], numbers: np.ndarray) -> np.ndarray:
    """Errors of the coordinates (S, D), with the weights' on the logit scale."""
    panel, k = Panel(job, samples), job.model.n_components
    likelihood = panel.likelihood
    at = likelihood.evaluate(panel.point(numbers), panel.rows)
    inside = (at.point > likelihood.lower + 1e-6) & (at.point < likelihood.upper - 1e-6)
    active = likelihood.free & inside & (at.outer.diagonal(0, 1, 2) > 0)
    inverse = covariance(
        information(likelihood, at, panel.rows), active, at.outer if sandwich else None
    )
    errors = to_numpy(
        coordinate_errors(inverse, likelihood.reads, at.point[:, :k], inside.new_ones(k))
    )
    errors[:, LOC * k : (LOC + 1) * k] *= panel.spread[:, None]
    return errors


def asymptotic(fit: "DynamicFit", sandwich: bool, z: float, runtime: Runtime) -> pd.DataFrame:
    """Tabulate Wald intervals: for alpha on the log scale, and for beta on the atanh scale."""
    numbers, job = fit._numbers, fit._job(runtime)
    errors = np.full_like(numbers, np.nan)
    pieces = chunks.cut(fit.record.samples, fit.record.usable_rows, job.footprint, runtime)
    work = partial(_errors, job, sandwich)
    for rows, part in chunks.run(work, fit.record.samples, pieces, numbers.__getitem__, runtime):
        errors[rows] = part
    (levels, dynamics), (of_levels, of_dynamics) = (
        unflatten(t, fit.n_components) for t in (numbers, errors)
    )
    of = intervals.wald(fit.record.model.table, levels, of_levels, z)
    theory = intervals.theory_notes(fit.record, of)
    static = intervals.tidy(fit.record, of.unless_noted(theory), theory)

    (alpha, beta, leverage), (a, b, c) = np.moveaxis(dynamics, 1, 0), np.moveaxis(of_dynamics, 1, 0)
    with np.errstate(all="ignore"):
        ends = [
            (alpha * np.exp(s * a / alpha), np.tanh(np.arctanh(beta) + s * b), leverage + s * c)
            for s in (-z, z)
        ]
    figures = np.array([(a, b * (1 - beta**2), c), *ends]).swapaxes(1, 2)
    notes = np.where(of_dynamics == 0, _AT_BOUND, "").astype(object)
    notes[np.isnan(of_dynamics)] = intervals.SINGULAR
    intervals.note_statuses(fit.record, notes)
    figures[:, notes != ""] = np.nan
    return _joined(fit, static, figures, notes)


def bootstrap(
    fit: "DynamicFit", level: float, count: int, seed: int, runtime: Runtime
) -> pd.DataFrame:
    """Tabulate percentile intervals from refits of simulated series."""
    numbers, k, job = fit._numbers, fit.n_components, fit._job(runtime)
    figures = np.full((3, *numbers.shape), np.nan)
    notes = np.empty(numbers.shape, dtype=object)
    intervals.note_statuses(fit.record, notes)
    for row in fit.record.usable_rows:
        own, name = fit._pick(row), fit.names[row]
        first = torch.zeros_like(own.record.arrays["state"])
        own_seed = seed + zlib.crc32(str(name).encode())
        draws = draw_paths(job.recursion, own._coefficients, first, int(own.n_obs), count, own_seed)
        samples = [checked(name, x) for x in to_numpy(draws[..., 0]).T]
        start = np.where([[s.problem is None] for s in samples], numbers[row], np.nan)
        refits = estimate_dynamic(job, samples, start, runtime)
        sound = refits["numbers"][[status.usable for status in refits["status"]]]
        notes[row] = lost_note(len(sound), count)
        if len(sound) >= max(2, count / 2):
            levels, dynamics = unflatten(sound, k)
            if all(len(path.members) == k and path.row != WEIGHT for path in fit._paths):
                levels = aligned(job.model, levels, unflatten(numbers, k)[0][row])
            figures[:, row] = intervals.percentiles(flatten(levels, dynamics), level)
    of_levels, of_dynamics = (
        np.stack(t) for t in zip(*(unflatten(f, k) for f in figures), strict=True)
    )
    static_notes, dynamic_notes = unflatten(notes, k)
    return _joined(
        fit,
        intervals.tidy(fit.record, Figures(*of_levels), static_notes),
        of_dynamics,
        dynamic_notes,
    )


def _joined(
    fit: "DynamicFit", static: pd.DataFrame, figures: np.ndarray, notes: np.ndarray
) -> pd.DataFrame:
    """Add rows for figures (3, S, 3, P) to the table of the levels. Their component is the path."""
    estimates = unflatten(fit._numbers, fit.n_components)[1]
    names, per_series, rows = fit.names, len(static) // len(fit), []
    for s, i, p in np.ndindex(estimates.shape):
        if i < 2 or fit._paths[p].leverage:
            label = DYNAMICS[i]
            rows.append(
                (s, names[s], label, p, estimates[s, i, p], *figures[:, s, i, p], notes[s, i, p])
            )
    added = pd.DataFrame(rows, columns=["order", *static.columns]).set_index("order")
    table = pd.concat([static.set_axis(np.arange(len(static)) // per_series), added])
    return table.sort_index(kind="stable").reset_index(drop=True)
