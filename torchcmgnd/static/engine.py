"""Fits candidate models to one chunk of samples."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from ..data.batch import Batch
from ..data.samples import Sample
from ..fitting.kind import Call, Starts
from ..model.candidates import Candidate
from ..model.families import symmetric_case
from ..model.family import Family
from ..model.index_map import IndexMap
from ..model.parameters import LEVELS, LOC, table_of
from ..model.relabelling import placements
from ..results.estimates import Estimates
from ..running import chunks
from ..running.options import Options
from .estimates import estimates_of
from .solver.solve import Settings, solve
from .solver.starts import default_count
from .units import Standardized

# The search climbs in float32, unless a series has a cluster that float32 can't resolve:
# this many neighbours within this share of the spread, or of their distance from the median.
_CLUSTER_SIZE, _SINGLE_RESOLUTION = 12, 1e-5
_FARTHEST_IN_SINGLE = 1e4  # standard deviations: the scores' squares must stay finite

# Measured bytes of working memory for one series, beside the fixed cost of a tile.
_BYTES_PER_MATRIX_ENTRY = 94  # of the Newton loop's D x D matrices, for each start
_BYTES_PER_ORDER_AND_VALUE = 38  # to try a start in each order of its components
_BYTES_PER_FINALIST_COMPONENT = 30_000  # close-ups
_BYTES_OF_SEGMENTS = 40_000  # times K squared
_BYTES_PER_OBSERVATION, _BYTES_PER_OBSERVATION_AND_MODEL = 120, 8


@dataclass
class _Group:
    """Models of one family and one size, which are searched together."""

    family: Family
    models: list[IndexMap]

    def position(self, model: IndexMap) -> int:
        if model not in self.models:
            self.models.append(model)
        return self.models.index(model)


def _symmetric_model(candidate: Candidate) -> Candidate | None:
    """Return the symmetric special case of a skewed model, if its components still differ."""
    family = symmetric_case(candidate.family)
    if family is None:
        return None
    model = candidate.model.carried_to(table_of(family))
    distinct = len(set(zip(*model.groups[LOC:], strict=True))) == model.n_components
    return Candidate(family, model) if distinct else None


def _key(candidate: Candidate) -> tuple[str, int]:
    return candidate.family.name, candidate.model.n_components


def _groups(candidates: Sequence[Candidate], add_symmetric: bool) -> dict[tuple[str, int], _Group]:
    """Group the candidates, with each skewed family after the symmetric one that it starts from."""
    symmetric = [_symmetric_model(candidate) for candidate in candidates if add_symmetric]
    everyone = [*candidates, *filter(None, symmetric)]
    groups: dict[tuple[str, int], _Group] = {}
    for one in sorted(everyone, key=lambda one: symmetric_case(one.family) is not None):
        groups.setdefault(_key(one), _Group(one.family, [])).position(one.model)
    return groups


def _floor(group: _Group, optima: Mapping[Candidate, Tensor]) -> Tensor | None:
    """Return each model's symmetric optimum at a skew of zero, as (series, models, R, K)."""
    cases = [_symmetric_model(Candidate(group.family, model)) for model in group.models]
    found = {m: optima[case] for m, case in enumerate(cases) if case and case in optima}
    if not found:
        return None
    like = next(iter(found.values()))
    floor = like.new_full((len(like), len(cases), *group.models[0].values.shape), torch.nan)
    for m, theta in found.items():
        floor[:, m] = torch.nn.functional.pad(theta, (0, 0, 0, floor.shape[2] - theta.shape[1]))
    return floor


def _fit_batch(
    candidates: Sequence[Candidate],
    options: Options,
    data: Standardized,
    precision: torch.dtype,
    init: Starts | None,
) -> list[Estimates]:
    settings = Settings(
        options.method, options.n_starts, options.seed, options.tol, options.max_iter, precision
    )
    groups = _groups(candidates, add_symmetric=init is None)
    optima: dict[Candidate, Tensor] = {}
    results = {}
    for (name, k), group in groups.items():
        objective = data.objective(
            group.family, group.models, options.penalties(k), options.history
        )
        start = None
        if init is not None:
            start = data.theta(
                objective.table, init[name][LEVELS][:, None].repeat(len(group.models), 1)
            )
        solution = solve(objective, data.points, settings, start, _floor(group, optima))
        theta = solution.problems.theta.view(-1, len(group.models), *objective.space.shape)
        optima |= {Candidate(group.family, m): theta[:, i] for i, m in enumerate(group.models)}
        results[name, k] = estimates_of(data, objective, solution)
    return [results[_key(one)][groups[_key(one)].position(one.model)] for one in candidates]


def _beyond_single_precision(batch: Batch) -> np.ndarray:
    """Mark the series whose positions or widths span too many decades for float32."""
    first, last = batch.x[:, :-_CLUSTER_SIZE], batch.x[:, _CLUSTER_SIZE:]
    narrow = last - first < _SINGLE_RESOLUTION * np.maximum(np.abs(first), 1)
    far = np.abs(batch.x[:, [0, -1]]) > _FARTHEST_IN_SINGLE
    return (narrow & (batch.w[:, _CLUSTER_SIZE:] > 0)).any(1) | far.any(1)


def _rows_of(batch: Batch, rows: np.ndarray) -> Batch:
    if len(rows) == len(batch.x):
        return batch
    parts = {f.name: getattr(batch, f.name) for f in fields(batch) if f.name != "ties"}
    return Batch(**{name: part[rows] for name, part in parts.items()}, ties=[])


def shapes_kept(candidate: Candidate) -> dict[str, tuple[int, ...]]:
    return {LEVELS: candidate.model.values.shape, "entropy": ()}


def fit_chunk(call: Call, samples: list[Sample], init: Starts | None) -> list[Estimates]:
    """Search in float32 wherever that can resolve a series."""
    batch, runtime = Batch.of(samples, call.options.ties), call.runtime
    results = [Estimates.blank(len(samples), shapes_kept(one)) for one in call.models]
    wide = _beyond_single_precision(batch)
    for mask, precision in ((~wide, torch.float32), (wide, runtime.dtype)):
        rows = np.flatnonzero(mask)
        if len(rows):
            data = Standardized(_rows_of(batch, rows), runtime.device, runtime.dtype)
            parts = _fit_batch(
                call.models, call.options, data, precision, chunks.rows_of(init, rows)
            )
            for result, part in zip(results, parts, strict=True):
                result.put(rows, part)
    return [replace(result, ties=batch.ties) for result in results]


def footprint(candidates: Sequence[Candidate], options: Options, length: int) -> float:
    """Estimate the bytes that one series needs."""
    by_group: dict[tuple[str, int], float] = {}
    for one in candidates:
        k, size, ways = one.model.n_components, one.model.values.size, len(placements(one.model))
        start = min(ways, 2) * _BYTES_PER_MATRIX_ENTRY * size**2
        start += ways * _BYTES_PER_ORDER_AND_VALUE * size
        cost = (options.n_starts or default_count(one.model)) * start
        cost += _BYTES_PER_FINALIST_COMPONENT * k + _BYTES_PER_OBSERVATION_AND_MODEL * length
        by_group[_key(one)] = by_group.get(_key(one), _BYTES_OF_SEGMENTS * k**2) + cost
    return max(by_group.values()) + _BYTES_PER_OBSERVATION * length
