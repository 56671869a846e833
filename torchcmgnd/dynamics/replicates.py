"""Series simulated from a dynamic fit and refitted, whose transforms calibrate a test of fit."""

import zlib
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from torch import Tensor

from ..data.samples import Sample
from ..model.families import mixture
from ..running.runtime import Runtime
from ..torch_modes import autograd_enabled, to_numpy
from .climbing import Panel
from .estimation import run_chunks
from .filtered import parameters_at
from .fitted import Fitted
from .likelihood import Job
from .observed import Observed, standardized
from .recursion import Coefficients
from .result import DynamicFit
from .separate import Task
from .simulation import Draw, Origin, Quantiles, run_forward

_BATCH = 4_000_000  # simulated days held at a time


def _simulated(fit: Fitted, past: Sequence[Observed], count: int, seed: int) -> list[Observed]:
    """Draw ``count`` copies of each series' days, under their real covariates and regressors."""
    n_days, tensor = max(len(one.x) for one in past), fit.record.tensor

    def to_full_length(terms: Iterator[np.ndarray]) -> Tensor:
        return tensor([np.pad(t, ((0, 0), (0, n_days - t.shape[1]))) for t in terms])

    origin = Origin(
        fit.recursion,
        fit.estimates,
        fit.at_rest,
        earlier=tensor(np.full((len(past), fit.recursion.lags), np.nan)),
        covariates=to_full_length(one.covariates for one in past),
        regressors=to_full_length(one.regressors for one in past),
        market=None,
    ).take(slice(None))
    # Seeding by name keeps a series' replicates the same in any batch.
    seeds = ([seed, zlib.crc32(str(name).encode())] for name in fit.names)
    uniforms = tensor([np.random.default_rng(own).random((n_days, count)) for own in seeds])
    quantiles = Quantiles(origin)

    def draw(day: int, c: Coefficients, state: Tensor) -> Draw:
        return Draw(quantiles(c, state, uniforms[:, day]))

    draws = to_numpy(run_forward(origin, count, draw).x)
    return [
        one._replace(x=x, fresh=np.ones(len(x)))
        for row, one in enumerate(past)
        for x in draws[: len(one.x), row].T
    ]


def _refitted_transforms(
    job: Job, held: np.ndarray | None, _samples: list[Sample], task: Task
) -> list[np.ndarray | None]:
    """Climb from the truth. A series whose climb does not end soundly gets None."""
    panel, recursion = Panel(job, task.series, task.units), job.recursion
    end = panel.climb(panel.exact.tensor(task.cold), panel.rows, held=held)
    sound = end.converged & ~panel.assess(end.point, panel.rows, end.path).collapsed
    c, days = panel.exact.coefficients(end.point, panel.rows), panel.exact.days
    parameters = parameters_at(recursion, c, end.path[..., :-1].to(job.dtype))
    u = to_numpy(mixture(recursion.family, parameters).cdf(recursion.unshifted(c, days).T)).T
    return [
        own[: len(one.x)][one.w > 0] if ok and np.isfinite(own).all() else None
        for own, one, ok in zip(u, task.series, sound.tolist(), strict=True)
    ]


def _of_group(fit: Fitted, count: int, seed: int, runtime: Runtime) -> Iterator[list[np.ndarray]]:
    job, coordinates = fit.job(runtime), fit.structure.coordinates
    with autograd_enabled():
        drawn = _simulated(fit, [one.packed() for one in fit.past(updates=False)], count, seed)
    kept = np.flatnonzero([np.isfinite(one.x).all() and np.ptp(one.x) > 0 for one in drawn])
    found: dict[int, np.ndarray | None] = {}
    if len(kept):
        series, units = standardized([drawn[i] for i in kept], pooled=False)
        start = coordinates.point(fit.on_host.take(kept // count), units)
        # What a pool estimated owes little to any one series.
        held = coordinates.pooled if fit.structure.pool_size > 1 else None
        task, work = Task(series, units, start, start), partial(_refitted_transforms, job, held)
        for chunk, part in run_chunks(job, series, runtime, work, range(len(kept)), task.take):
            found |= dict(zip(kept[chunk].tolist(), part, strict=True))
    for first in range(0, len(drawn), count):
        yield [u for i in range(first, first + count) if (u := found.get(i)) is not None]


def replicated_transforms(
    fit: DynamicFit, rows: list[int], count: int, seed: int, runtime: Runtime
) -> Iterator[list[np.ndarray]]:
    """For each of these series, yield its sound replicates' transforms on the days that count."""
    longest = max(len(sample.values) for sample in fit.record.samples)
    step = max(1, _BATCH // (count * longest))
    for first in range(0, len(rows), step):
        yield from _of_group(fit._fit.take(rows[first : first + step]), count, seed, runtime)
