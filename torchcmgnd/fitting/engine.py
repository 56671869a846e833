"""Fits candidate models to samples, chunk by chunk, and collects plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from ..data.batch import Batch
from ..data.samples import Sample
from ..data.ties import Ties
from ..model.family import Family
from ..model.index_map import NU, IndexMap
from ..model.relabelling import in_canonical_order, placements
from ..solver.covariance import at_bound
from ..solver.solve import solve
from ..solver.starts import default_count
from ..status import Status
from . import chunks
from .options import Options, Runtime
from .units import Standardized, to_numpy


class Candidate(NamedTuple):
    """One model to fit."""

    family: Family
    model: IndexMap


@dataclass
class Estimates:
    """One candidate's results, with the series on the first axis."""

    parameters: np.ndarray  # (series, 4, K)
    log_likelihood: np.ndarray
    entropy: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray  # of Status

    @classmethod
    def blank(cls, n: int, k: int) -> "Estimates":
        floats = np.full((n, 4, k), np.nan), np.full(n, np.nan), np.full(n, np.nan)
        return cls(
            *floats, np.zeros(n, dtype=np.int64), np.array([Status.FAILED] * n, dtype=object)
        )

    def put(self, rows: Sequence[int] | np.ndarray, other: "Estimates") -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)

    def fail(self, mask: np.ndarray, status: Status) -> None:
        self.put(mask, Estimates.blank(1, self.parameters.shape[-1]))
        self.status[mask] = np.array([status], dtype=object)

    @property
    def usable(self) -> np.ndarray:
        return np.array([status.usable for status in self.status], dtype=bool)


def outcome(collapsed: np.ndarray, converged: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Turn flags into statuses, the gravest first."""
    statuses = [Status.COLLAPSED, Status.NOT_CONVERGED, Status.SHAPE_AT_BOUND, Status.CONVERGED]
    return np.array(statuses, dtype=object)[
        np.select([collapsed, ~converged, bounded], [0, 1, 2], 3)
    ]


def _fit_group(
    data: Standardized,
    family: Family,
    models: list[IndexMap],
    options: Options,
    init: np.ndarray | None,
) -> list[Estimates]:
    objective = data.objective(family, models, options.nu_penalty)
    solution = solve(objective, data.points, options, None if init is None else data.theta(init))
    assessment, shape = solution.assessment, (objective.n_series, len(models))
    theta = solution.problems.theta.view(*shape, 4, objective.k)
    bounded = (at_bound(objective, theta) & objective.fixed[:, :, NU].isnan()).any(-1)
    collapsed = assessment.collapsed | solution.blocked
    status = outcome(
        *(to_numpy(t).reshape(shape) for t in (collapsed, solution.converged, bounded))
    )
    log_likelihood = data.log_likelihood(to_numpy(assessment.log_likelihood).reshape(shape))
    entropy = to_numpy(assessment.entropy).reshape(shape) / data.batch.boost[:, None]
    n_iter = to_numpy(solution.problems.n_iter).reshape(shape)
    everything, results = data.parameters(theta), []
    for m, model in enumerate(models):
        parameters = in_canonical_order(model, model.imposed(everything[:, m]))
        result = Estimates(
            parameters, log_likelihood[:, m], entropy[:, m], n_iter[:, m], status[:, m]
        )
        result.fail(~np.isfinite(result.log_likelihood + parameters.sum((1, 2))), Status.FAILED)
        results.append(result)
    return results


def _fit_chunk(
    candidates: Sequence[Candidate],
    options: Options,
    device: torch.device,
    dtype: torch.dtype,
    samples: list[Sample],
    init: np.ndarray | None,
) -> tuple[list[Estimates], list[Ties]]:
    data = Standardized(Batch.of(samples, options.ties), device, dtype)
    groups: dict[tuple[str, int], list[int]] = {}
    for number, (family, model) in enumerate(candidates):
        groups.setdefault((family.name, model.n_components), []).append(number)
    results: dict[int, Estimates] = {}
    for numbers in groups.values():
        family, models = candidates[numbers[0]].family, [candidates[n].model for n in numbers]
        results.update(zip(numbers, _fit_group(data, family, models, options, init), strict=True))
    return [results[number] for number in range(len(candidates))], data.batch.ties


def _footprint(candidates: Sequence[Candidate], options: Options, length: int) -> float:
    """Estimate the bytes that one series needs, beside the fixed cost of a tile."""
    by_group: dict[tuple[str, int], float] = {}
    for family, model in candidates:
        k, ways = model.n_components, len(placements(model))
        starts = options.n_starts or default_count(model)
        cost = starts * (min(ways, 2) * 1500 * k**2 + ways * 150 * k) + 30_000 * k + 8 * length
        by_group[family.name, k] = by_group.get((family.name, k), 40_000 * k**2) + cost
    return max(by_group.values()) + 120 * length


def estimate(
    samples: Sequence[Sample],
    candidates: Sequence[Candidate],
    options: Options,
    runtime: Runtime,
    init: np.ndarray | None = None,
) -> tuple[list[Estimates], list[Ties]]:
    """Fit every candidate to every sample. ``init`` is (series, 4, K), NaN where there is none."""
    results = [Estimates.blank(len(samples), c.model.n_components) for c in candidates]
    ties = [Ties()] * len(samples)
    distinct = np.array([0 if s.problem else len(np.unique(s.values[s.present])) for s in samples])
    fittable = distinct >= max(2, min(c.model.n_params for c in candidates))
    started = np.zeros_like(fittable) if init is None else np.isfinite(init).all((1, 2))

    footprint = partial(_footprint, candidates, options)
    pieces = [
        chunk
        for mask in (fittable & started, fittable & ~started)
        for chunk in chunks.cut(samples, np.flatnonzero(mask).tolist(), footprint, runtime)
    ]

    def starts(rows: list[int]) -> np.ndarray | None:
        return init[rows] if init is not None and started[rows[0]] else None

    work = partial(_fit_chunk, candidates, options, runtime.device, runtime.dtype)
    for rows, (parts, reports) in chunks.run(work, samples, pieces, starts, runtime):
        for result, part in zip(results, parts, strict=True):
            result.put(rows, part)
        for row, report in zip(rows, reports, strict=True):
            ties[row] = report

    for result, candidate in zip(results, candidates, strict=True):
        result.fail(distinct < max(2, candidate.model.n_params), Status.TOO_FEW_OBSERVATIONS)
        for row, sample in enumerate(samples):
            result.status[row] = sample.problem or result.status[row]
    return results, ties
