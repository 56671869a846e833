"""Fits a dynamic model to series from given starts, chunk by chunk, alone or in a pool."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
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
from .climbing import Ending, put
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
) -> Generator[tuple[list[int], Any], None, bool]:
    """Yield each chunk of ``rows`` with ``work(its samples, extra(chunk))``."""
    samples = [Sample(row, one.x) for row, one in enumerate(series)]
    return chunks.run(
        work, samples, chunks.cut(samples, rows, job.footprint, runtime), extra, runtime
    )


class _Rounds:
    """Runs a pool's rounds over the chunks, with one line of progress for them all."""

    def __init__(self, job: Job, series: Sequence[Observed], runtime: Runtime) -> None:
        self.job, self.series, self.runtime = job, series, replace(runtime, progress=False)
        self.bar = tqdm(
            desc="compiling and pooling" if runtime.compile else "pooling",
            unit=" rounds",
            delay=0 if runtime.progress or runtime.compile else _SECONDS_BEFORE_PROGRESS,
            disable=runtime.progress is False,
        )

    def __call__(self, *work: Any) -> Iterator[tuple[list[int], Any]]:
        compiled = yield from run_chunks(self.job, self.series, self.runtime, *work)
        self.runtime = replace(self.runtime, compile=compiled)  # a failure isn't tried again
        self.bar.update()

    def close(self) -> None:
        self.bar.close()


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
    own, units = standardized([series[row] for row in rows.tolist()], coordinates.pool is not None)
    # Weights that sum to less than their number would make every gain look small.
    mean_weights = np.array([one.w.sum() / one.fresh.sum() for one in own])
    if coordinates.pool is not None:
        mean_weights[:] = mean_weights.max()
    boost = 1 / np.minimum(1, mean_weights)
    own = [one._replace(w=one.w * factor) for one, factor in zip(own, boost, strict=True)]
    start = coordinates.point(cold.take(rows), units)
    given = start * np.nan if warm is None else coordinates.point(warm.take(rows), units)
    task = Task(own, units, start, given)

    if coordinates.pool is None:
        ending = Ending.blank(job, len(rows))
        everyone = list(range(len(rows)))
        for chunk, part in run_chunks(
            job, own, runtime, partial(fit_chunk, job), everyone, task.take
        ):
            put(ending, chunk, part)
    else:
        allowed = np.ones(len(rows), dtype=bool) if eligible is None else eligible[rows]
        with closing(_Rounds(job, own, runtime)) as rounds:
            members = allowed if allowed.any() else ~allowed
            ending, found.in_pool[rows] = fit_pool(job, task, rounds, members)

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
