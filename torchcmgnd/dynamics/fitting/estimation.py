"""Fits a dynamic model to series from given starts, chunk by chunk, alone or in a pool."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...data.days import Observed
from ...data.samples import Sample
from ...fitting.objective import boosted, estimates_at, standardized
from ...model.parameters import Values, values_at
from ...results.estimates import Estimates
from ...running import chunks
from ...running.parcels import Parcels
from ...running.progress import bar
from ...running.runtime import Runtime
from .climbing import PathEnding
from .likelihood import Job
from .pooling import Pooled, fit_pool
from .separate import Task, fit_chunk, fit_own_chunk


def run_chunks(
    job: Job,
    series: Sequence[Observed],
    runtime: Runtime,
    work: Callable[..., Any],
    rows: Sequence[int],
    extra: Callable[[list[int]], Any],
    parcels: Parcels | None = None,
) -> Generator[tuple[list[int], Any], None, bool]:
    """Yield each chunk of ``rows`` with ``work(its samples or its parcel, extra(chunk))``."""
    samples = [Sample(row, one.x) for row, one in enumerate(series)]
    pieces = chunks.cut(samples, rows, job.footprint, runtime)
    return chunks.run(work, samples, pieces, extra, runtime, parcels=parcels)


class _Rounds:
    """Runs a pool's rounds over the chunks, with one line of progress for them all."""

    def __init__(self, job: Job, task: Task, runtime: Runtime) -> None:
        self.job, self.series, self.runtime = job, task.series, replace(runtime, progress=False)
        self.parcels = Parcels(task.take, runtime.executor)
        self.bar = bar(
            runtime.progress,
            at_once=runtime.compile,
            desc="compiling and pooling" if runtime.compile else "pooling",
            unit=" rounds",
        )

    def __call__(
        self, work: Callable[..., Any], rows: Sequence[int], extra: Callable[[list[int]], Any]
    ) -> Iterator[tuple[list[int], Any]]:
        job, series, parcels = self.job, self.series, self.parcels
        compiled = yield from run_chunks(job, series, self.runtime, work, rows, extra, parcels)
        self.runtime = replace(self.runtime, compile=compiled)  # a failure isn't tried again
        self.bar.update()

    def close(self) -> None:
        self.parcels.close()
        self.bar.close()


def _separately(job: Job, task: Task, runtime: Runtime, work: Callable[..., Any]) -> PathEnding:
    end, everyone = PathEnding.blank(job, len(task.series)), range(len(task.series))
    for rows, part in run_chunks(
        job, task.series, runtime, partial(work, job), everyone, task.take
    ):
        end.put(rows, part)
    return end


def _pooled(job: Job, task: Task, runtime: Runtime, eligible: np.ndarray) -> Pooled:
    with closing(_Rounds(job, task, runtime)) as rounds:
        return fit_pool(job, task, rounds, eligible if eligible.any() else ~eligible)


def estimate(
    job: Job,
    series: Sequence[Observed],
    cold: Values,
    warm: Values | None,
    runtime: Runtime,
    eligible: np.ndarray | None,
) -> Estimates:
    """Fit each series whose ``cold`` start is finite; the others are left as failed.

    ``warm`` is NaN for a series without such a start. The ``eligible`` series may join a pool, and
    ``in_pool`` marks those that did. With None, pooled parameters stay at their start.
    """
    coordinates, n = job.coordinates, len(series)
    found = Estimates.blank(n, {**coordinates.shapes, "state": (len(job.recursion.paths),)})
    in_pool = found.arrays["in_pool"] = np.zeros(n, dtype=np.int64)
    rows = np.flatnonzero(np.isfinite(coordinates.flatten(cold)).all(1))
    if len(rows) == 0:
        return found

    pooled = bool(coordinates.pooled.any())
    together = pooled and eligible is not None
    own, units = standardized([series[row] for row in rows.tolist()], together)
    own, boost = boosted(own, together)
    start = coordinates.point(values_at(cold, rows), units)
    given = start * np.nan if warm is None else coordinates.point(values_at(warm, rows), units)
    task = Task(own, units, start, given)
    if pooled and eligible is not None:
        end, in_pool[rows] = _pooled(job, task, runtime, eligible[rows])
    else:
        end = _separately(job, task, runtime, fit_own_chunk if pooled else fit_chunk)
    found.put(rows, estimates_at(end.ending, coordinates, own, units, boost, state=end.state))
    return found
