"""Standard errors of a static fit."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..checks import one_of, resolve_seed, whole
from ..data.batch import Batch
from ..data.samples import Sample
from ..model.candidates import Candidate
from ..model.parameters import FIRST_SHAPE, LOC, WEIGHT
from ..model.penalties import Penalties
from ..model.relabelling import aligned
from ..results.record import Record
from ..results.saving import MissingCodeError
from ..running import chunks
from ..running.options import Options
from ..running.runtime import Runtime
from ..solver.objective import Objective
from ..solver.points import Points
from ..solver.problems import Problems
from ..torch_modes import to_numpy, widest_dtype
from ..uncertainty import intervals
from ..uncertainty.covariance import coordinate_errors, covariance
from ..uncertainty.intervals import Figures
from . import replicates
from .units import Standardized

_BYTES_PER_OBSERVATION = 100


def _errors_of_theta(objective: Objective, theta: Tensor, data: Points, sandwich: bool) -> Tensor:
    """Errors (series, R, K) under the only model, with the weights' on the logit scale."""
    space, series = objective.space, torch.arange(len(theta), device=theta.device)
    problems = Problems.new(theta, series, torch.zeros_like(series))
    (reads,), (free,) = space.reads.to(theta.dtype), space.free
    d = objective.derivatives(problems, data, exact=True).through(reads)
    held = space.on_bound(theta)
    held[:, :FIRST_SHAPE] = False
    meat = None
    if sandwich:
        plain = Objective(objective.family, space, Penalties())
        meat = plain.derivatives(problems, data, exact=False).through(reads).outer
    inverse = covariance(d.outer + d.excess, free & ~held.flatten(1), meat)
    free_weights = space.fixed[0, 0, WEIGHT].isnan()
    return coordinate_errors(inverse, reads, theta[:, WEIGHT], free_weights).view_as(theta)


def _asymptotic_chunk(
    candidate: Candidate,
    options: Options,
    device: torch.device,
    sandwich: bool,
    samples: list[Sample],
    parameters: np.ndarray,
) -> np.ndarray:
    family, model = candidate
    data = Standardized(Batch.of(samples, options.ties), device, widest_dtype(device))
    objective = data.objective(family, [model], options.penalties(model.n_components))
    theta = data.theta(model.table, parameters)
    errors = to_numpy(_errors_of_theta(objective, theta, data.points, sandwich))
    errors[:, LOC] *= data.batch.spread[:, None]
    return errors * np.sqrt(data.batch.boost)[:, None, None]  # N is the sum of the given weights


def _asymptotic(record: Record, sandwich: bool, z: float, runtime: Runtime) -> pd.DataFrame:
    parameters = to_numpy(record.arrays["parameters"])
    errors = np.full_like(parameters, np.nan)
    work = partial(_asymptotic_chunk, record.candidate, record.options, runtime.device, sandwich)
    pieces = chunks.cut(
        record.samples, record.usable_rows, lambda n: _BYTES_PER_OBSERVATION * n, runtime
    )
    try:
        for rows, part in chunks.run(work, record.samples, pieces, parameters.__getitem__, runtime):
            errors[rows] = part
    except MissingCodeError as error:
        return intervals.tidy(
            record, Figures.blank(errors.shape), np.full(errors.shape, str(error))
        )
    figures = intervals.wald(record.model.table, parameters, errors, z)
    notes = intervals.theory_notes(record, figures)
    return intervals.tidy(record, figures.unless_noted(notes), notes)


def _bootstrap(
    record: Record,
    level: float,
    scheme: str,
    count: int,
    block_length: int | None,
    seed: int,
    runtime: Runtime,
) -> pd.DataFrame:
    parameters = to_numpy(record.arrays["parameters"])
    figures, notes = Figures.blank(parameters.shape), np.empty(parameters.shape, dtype=object)
    intervals.note_statuses(record, notes)
    batches = replicates.draw(record, record.usable_rows, scheme, count, seed, block_length)
    for rows, samples in batches:
        refits = replicates.refit(record, samples, runtime, rows)
        draws = refits.parameters.reshape(len(rows), count, *parameters.shape[1:])
        for row, own, sound in zip(rows, draws, refits.usable.reshape(-1, count), strict=True):
            notes[row] = intervals.bootstrap_note(
                record, sound.sum(), count, scheme == "parametric"
            )
            if sound.sum() >= max(2, count / 2):
                own = aligned(record.model, own[sound], parameters[row])
                figures.put(row, intervals.percentiles(own, level))
    return intervals.tidy(record, figures, notes)


def table(
    record: Record,
    method: str,
    level: float,
    resampling: str,
    n_replicates: int,
    block_length: int | None,
    seed: int | None,
    runtime: Runtime,
) -> pd.DataFrame:
    """See ``Fit.standard_errors``."""
    z = intervals.critical_value(level)
    scheme = one_of("resampling", resampling, replicates.SCHEMES)
    if one_of("method", method, ("observed", "sandwich", "bootstrap")) == "bootstrap":
        count = whole("n_replicates", n_replicates, 2)
        length = None if block_length is None else whole("block_length", block_length)
        return _bootstrap(record, level, scheme, count, length, resolve_seed(seed), runtime)
    if scheme != "parametric" or block_length is not None:
        raise ValueError("resampling and block_length apply only to method='bootstrap'")
    return _asymptotic(record, method == "sandwich", z, runtime)
