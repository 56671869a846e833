"""Fits a dynamic model to series from given starts, chunk by chunk, alone or in a pool."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..data.samples import Sample
from ..model.parameters import FIRST_SHAPE, SCALE
from ..running import chunks
from ..running.runtime import Runtime
from ..status import Status, outcome
from .climbing import Ending
from .coordinates import Coordinates
from .likelihood import Job
from .observed import Observed, standardized
from .pooling import fit_pool
from .recursion import Estimates
from .separate import Task, fit_chunk

_SECONDS_BEFORE_PROGRESS = 2


class Found(NamedTuple):
    """Each series' result in the data's units; NaN where there is none."""

    estimates: Estimates
    state: np.ndarray  # (S, P)
    log_likelihood: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray  # of Status
    history: list[np.ndarray]
    in_pool: np.ndarray  # whose objective the pooled parameters maximise


def run_chunks(
    job: Job,
    series: Sequence[Observed],
    runtime: Runtime,
    work: Callable[..., Any],
    rows: Sequence[int],
    extra: Callable[[list[int]], Any],
) -> Iterator[tuple[list[int], Any]]:
    """Yield each chunk of ``rows`` with ``work(its samples, extra(chunk))``."""
    samples = [Sample(row, one.x) for row, one in enumerate(series)]
    return chunks.run(
        work, samples, chunks.cut(samples, rows, job.footprint, runtime), extra, runtime
    )


def _pooled(
    job: Job, task: Task, eligible: np.ndarray, runtime: Runtime
) -> tuple[Ending, np.ndarray]:
    """Fit the pool, with one line of progress for all its rounds."""
    quiet, delay = (
        replace(runtime, progress=False),
        0 if runtime.progress else _SECONDS_BEFORE_PROGRESS,
    )
    with tqdm(
        desc="pooling", unit=" rounds", delay=delay, disable=runtime.progress is False
    ) as bar:

        def run(*arguments: Any) -> Iterator[tuple[list[int], Any]]:
            yield from run_chunks(job, task.series, quiet, *arguments)
            bar.update()

        ending, members = fit_pool(job, task, run, eligible if eligible.any() else ~eligible)
    return ending, members


def _on_bound(coordinates: Coordinates, point: np.ndarray, rows: Any) -> np.ndarray:
    """Tell for which series a parameter in these rows of the table is on a bound."""
    lower, upper, _ = coordinates.limits
    moves = coordinates.matrix[coordinates.places.parameters[rows].ravel()].any(0)
    return (((point <= lower) | (point >= upper)) & moves).any(1)


def estimate(
    job: Job,
    series: Sequence[Observed],
    cold: Estimates,
    warm: Estimates | None,
    runtime: Runtime,
    eligible: np.ndarray | None = None,
) -> Found:
    """Fit each series whose ``cold`` start is finite; the others are left as failed.

    ``warm`` is NaN for a series without such a start. Only ``eligible`` series may join a pool.
    """
    coordinates, n = job.coordinates, len(series)
    found = Found(
        estimates=coordinates.unflatten(np.full((n, coordinates.size), np.nan)),
        state=np.full((n, len(job.recursion.paths)), np.nan),
        log_likelihood=np.full(n, np.nan),
        n_iter=np.zeros(n, dtype=np.int64),
        status=np.array([Status.FAILED] * n, dtype=object),
        history=[np.empty(0)] * n,
        in_pool=np.zeros(n, dtype=bool),
    )
    rows = np.flatnonzero(np.isfinite(coordinates.flatten(cold)).all(1))
    if len(rows) == 0:
        return found
    own, units = standardized([series[row] for row in rows], pooled=coordinates.pool is not None)
    # Weights that sum to less than their number would make every gain look small.
    mean_weights = np.array([one.w.sum() / one.fresh.sum() for one in own])
    boost = 1 / np.minimum(
        1, mean_weights if coordinates.pool is None else [mean_weights.max()] * len(own)
    )
    own = [one._replace(w=one.w * factor) for one, factor in zip(own, boost, strict=True)]
    start = coordinates.point(cold.take(rows), units)
    task = Task(
        own,
        units,
        start,
        start * np.nan if warm is None else coordinates.point(warm.take(rows), units),
    )

    if coordinates.pool is None:
        ending = Ending.blank(job, len(rows))
        everyone = list(range(len(rows)))
        for chunk, part in run_chunks(
            job, own, runtime, partial(fit_chunk, job), everyone, task.take
        ):
            ending.put(chunk, part)
    else:
        allowed = np.ones(len(rows), dtype=bool) if eligible is None else eligible[rows]
        ending, found.in_pool[rows] = _pooled(job, task, allowed, runtime)

    status = outcome(
        collapsed=ending.collapsed,
        converged=ending.converged & ~_on_bound(coordinates, ending.point, [SCALE]),
        bounded=_on_bound(coordinates, ending.point, slice(FIRST_SHAPE, None)),
    )
    good = np.isfinite(ending.log_likelihood + ending.point.sum(1) + ending.state.sum(1))
    estimates = coordinates.restore(ending.point, units)
    targets = *found.estimates, found.state, found.log_likelihood, found.n_iter, found.status
    sources = *estimates, ending.state, ending.log_likelihood / boost, ending.n_iter, status
    for target, source in zip(targets, sources, strict=True):
        target[rows[good]] = source[good]
    for i in np.flatnonzero(good):
        found.history[rows[i]] = ending.history[i] / boost[i]
    return found
