"""The table behind ``standard_errors``."""

from functools import partial

import numpy as np
import pandas as pd
import scipy
import torch

from ..data.batch import Batch
from ..data.samples import Sample
from ..model.family import domain
from ..model.index_map import LOC, NU, WEIGHT, rows_of
from ..model.relabelling import aligned
from ..solver.covariance import standard_errors
from ..status import AT_OPTIMUM, explained
from . import chunks, replicates
from .engine import Candidate
from .options import Options, Runtime, one_of, resolve_seed, whole
from .result import Result
from .units import Standardized, to_numpy

CUSP = "the likelihood has a cusp in this location; use the bootstrap"
BOUND = "the shape is at its bound; use the bootstrap"
SINGULAR = "the information matrix is singular; use the bootstrap or a smaller model"


def critical_value(level: float) -> float:
    """The normal quantile of a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level!r}")
    return float(scipy.special.ndtri((1 + level) / 2))


def wald(parameters: np.ndarray, errors: np.ndarray, z: float) -> np.ndarray:
    """Turn errors on the logit and log scales into (3, series, 4, K): std_error, lower, upper."""
    weight = parameters[:, WEIGHT]
    with np.errstate(all="ignore"):
        error, ends = parameters * errors, [parameters * np.exp(s * z * errors) for s in (-1, 1)]
        error[:, WEIGHT] *= 1 - weight
        error[:, LOC] = errors[:, LOC]
        for sign, end in zip((-1, 1), ends, strict=True):
            end[:, LOC] = parameters[:, LOC] + sign * z * errors[:, LOC]
            end[:, WEIGHT] /= end[:, WEIGHT] + 1 - weight
    return np.stack([error, *ends])


def note_statuses(result: Result, notes: np.ndarray) -> None:
    """Overwrite the notes (series, ...) of each series whose fit is not at an optimum."""
    for row, status in enumerate(result._status):
        if status not in AT_OPTIMUM:
            notes[row] = explained(status)


def percentiles(draws: np.ndarray, level: float) -> np.ndarray:
    """Turn replicates on the first axis into std_error, lower and upper."""
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.stack([draws.std(0, ddof=1), *ends])


def theory_notes(result: Result, figures: np.ndarray) -> np.ndarray:
    """Blank the figures (3, series, 4, K) that asymptotic theory doesn't support, and say why."""
    family, model = result._candidate
    nu = to_numpy(result._arrays["parameters"])[:, NU]
    notes = np.full(figures.shape[1:], "", dtype=object)
    notes[np.isnan(figures[0])] = SINGULAR
    if family.cusp is not None:
        shares_location = np.equal.outer(model.groups[0], model.groups[0])
        notes[:, LOC][(nu <= family.cusp) @ shares_location] = CUSP
    shape = domain(family)
    notes[:, NU][(nu <= shape.lower * 1.0001) | (nu >= shape.upper / 1.0001)] = BOUND
    note_statuses(result, notes)
    figures[:, notes != ""] = np.nan
    return notes


def tidy(result: Result, figures: np.ndarray, notes: np.ndarray) -> pd.DataFrame:
    """Lay out figures (3, series, 4, K) with one row for each series, parameter and component."""
    family, model = result._candidate
    parameters = to_numpy(result._arrays["parameters"])
    fixed = np.isfinite(model.values) & np.isfinite(parameters)
    fixed[:, WEIGHT] = np.isfinite(parameters[:, WEIGHT]) & (model.n_components == 1)
    figures = np.where(fixed, np.stack([0 * parameters, parameters, parameters]), figures)
    rows = rows_of(family)
    columns = (parameters, *figures, np.where(fixed, "fixed", notes))
    names = ("estimate", "std_error", "lower", "upper", "note")
    k = model.n_components
    return pd.DataFrame(
        {
            "series": [name for name in result.names for _ in range(len(rows) * k)],
            "parameter": np.tile(np.repeat(rows, k), len(result)),
            "component": np.tile(np.arange(k), len(result) * len(rows)),
            **{n: c[:, : len(rows)].ravel() for n, c in zip(names, columns, strict=True)},
        }
    )


def _asymptotic_chunk(
    candidate: Candidate,
    options: Options,
    device: torch.device,
    sandwich: bool,
    samples: list[Sample],
    parameters: np.ndarray,
) -> np.ndarray:
    dtype = torch.float32 if device.type == "mps" else torch.float64
    data = Standardized(Batch.of(samples, options.ties), device, dtype)
    objective = data.objective(candidate.family, [candidate.model], options.nu_penalty)
    errors = to_numpy(standard_errors(objective, data.theta(parameters), data.points, sandwich))
    errors[:, LOC] *= data.batch.spread[:, None]
    return errors


def _asymptotic(result: Result, sandwich: bool, runtime: Runtime) -> np.ndarray:
    parameters = to_numpy(result._arrays["parameters"])
    errors = np.full_like(parameters, np.nan)
    work = partial(_asymptotic_chunk, result._candidate, result._options, runtime.device, sandwich)
    pieces = chunks.cut(result._samples, replicates.usable_rows(result), lambda n: 100 * n, runtime)
    for rows, part in chunks.run(work, result._samples, pieces, parameters.__getitem__, runtime):
        errors[rows] = part
    return errors


def _bootstrap(
    result: Result,
    level: float,
    scheme: str,
    count: int,
    length: int | None,
    seed: int,
    runtime: Runtime,
) -> tuple[np.ndarray, np.ndarray]:
    parameters = to_numpy(result._arrays["parameters"])
    figures = np.full((3, *parameters.shape), np.nan)
    notes = np.empty(parameters.shape, dtype=object)
    note_statuses(result, notes)
    for rows, samples in replicates.draw(
        result, replicates.usable_rows(result), scheme, count, seed, length
    ):
        refits = replicates.refit(result, samples, runtime, rows)
        draws = refits.parameters.reshape(len(rows), count, *parameters.shape[1:])
        for row, own, sound in zip(rows, draws, refits.usable.reshape(-1, count), strict=True):
            notes[row] = replicates.lost_note(sound.sum(), count)
            if sound.sum() >= max(2, count / 2):
                own = aligned(result._candidate.model, own[sound], parameters[row])
                figures[:, row] = percentiles(own, level)
    return figures, notes


def table(
    result: Result,
    method: str,
    level: float,
    resampling: str,
    n_replicates: int,
    block_length: int | None,
    seed: int | None,
    runtime: Runtime,
) -> pd.DataFrame:
    """See ``Fit.standard_errors``."""
    z = critical_value(level)
    scheme = one_of("resampling", resampling, replicates.SCHEMES)
    if one_of("method", method, ("observed", "sandwich", "bootstrap")) == "bootstrap":
        count = whole("n_replicates", n_replicates, 2)
        length = None if block_length is None else whole("block_length", block_length)
        return tidy(
            result, *_bootstrap(result, level, scheme, count, length, resolve_seed(seed), runtime)
        )
    if scheme != "parametric" or block_length is not None:
        raise ValueError("resampling and block_length apply only to method='bootstrap'")
    errors = _asymptotic(result, method == "sandwich", runtime)
    figures = wald(to_numpy(result._arrays["parameters"]), errors, z)
    return tidy(result, figures, theory_notes(result, figures))
