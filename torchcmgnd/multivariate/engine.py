"""Fits models to tables, chunk by chunk."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.samples import Sample
from ..running import chunks
from ..running.options import Options
from ..running.runtime import Runtime
from ..status import Status
from .batch import Standardized
from .estimates import EllipticalEstimates, estimates_of
from .initial import Start
from .models import Model
from .solver.search import Search, problem_bytes
from .solver.starts import Starts, default_count
from .units import CollinearError, Rows, standardize

Init = Mapping[str, Start]  # for each family, by its name

# Numbers held for each entry of a table: its copies, and the working arrays of one start.
_COPIES_OF_A_VALUE, _COPIES_PER_COMPONENT = 6, 3


def _unknown(n: int, model: Model) -> EllipticalEstimates:
    return EllipticalEstimates.unknown(n, model.index_map.n_components, model.tails.p)


def _groups(models: Sequence[Model]) -> dict[str, list[list[int]]]:
    """For each structure, the positions of the models of each family and size."""
    groups: dict[str, dict[tuple[str, int], list[int]]] = {}
    for i, model in enumerate(models):
        key = model.tails.name, model.index_map.n_components
        groups.setdefault(model.structure, {}).setdefault(key, []).append(i)
    return {structure: list(own.values()) for structure, own in groups.items()}


def _fit_group(
    data: Standardized, models: Sequence[Model], options: Options, budget: int, init: Init | None
) -> list[EllipticalEstimates]:
    tails = models[0].tails
    space = data.space(tails, [model.index_map for model in models])
    whole, sketch = data.objectives(space, options.penalties(space.k))
    given = None if init is None else data.problems(space, init[tails.name])
    # Plain maximum likelihood is affine equivariant, so its search may not know the columns.
    knows_columns = data.structure != "full" or options.nu_penalty > 0
    starts = Starts(sketch, options.seed, data.to_columns if knows_columns else None)
    solution = Search(whole, sketch, options, budget).run(starts, given)
    # A prior may tell the components apart, and then their order is its own.
    return estimates_of(data, space, solution, sort=options.log_prior is None)


def _fit_chunk(
    models: Sequence[Model],
    options: Options,
    runtime: Runtime,
    samples: list[Sample],
    init: Init | None,
) -> list[EllipticalEstimates]:
    results = [_unknown(len(samples), model) for model in models]
    tables = [Rows.of(sample) for sample in samples]
    distinct = np.array([len(rows.w) for rows in tables])
    boost = np.array(
        [max(1.0, s.present.sum() / t.w.sum()) for s, t in zip(samples, tables, strict=True)]
    )
    for structure, groups in _groups(models).items():
        own = [i for group in groups for i in group]
        standardized, collinear = {}, np.zeros(len(samples), dtype=bool)
        for row in np.flatnonzero(distinct >= min(models[i].least_rows for i in own)).tolist():
            try:
                standardized[row] = standardize(tables[row], structure)
            except CollinearError:
                collinear[row] = True
        for i in own:
            results[i].fail(collinear, Status.COLLINEAR)
        if not standardized:
            continue
        rows, data_sets = list(standardized), list(standardized.values())
        data = Standardized(structure, data_sets, boost[rows], runtime.device, runtime.dtype)
        for group in groups:
            together = [models[i] for i in group]
            parts = _fit_group(
                data, together, options, runtime.memory_budget, chunks.rows_of(init, rows)
            )
            for i, part in zip(group, parts, strict=True):
                results[i].put(rows, part)
    for result, model in zip(results, models, strict=True):
        result.fail(distinct < model.least_rows, Status.TOO_FEW_OBSERVATIONS)
    return results


def _footprint(models: Sequence[Model], options: Options, runtime: Runtime, length: int) -> float:
    """Estimate the bytes that one data set needs."""
    p, most = models[0].tails.p, 0
    for group in (group for groups in _groups(models).values() for group in groups):
        k = models[group[0]].index_map.n_components
        starts = sum(options.n_starts or default_count(models[i].index_map) for i in group)
        values = length * p * (_COPIES_OF_A_VALUE + _COPIES_PER_COMPONENT * k)
        most = max(
            most, starts * problem_bytes(k, p, runtime.dtype) + np.float64().itemsize * values
        )
    return most


def estimate(
    samples: Sequence[Sample],
    models: Sequence[Model],
    options: Options,
    runtime: Runtime,
    init: Init | None = None,
) -> list[EllipticalEstimates]:
    """Fit every model to every sample."""
    results = [_unknown(len(samples), model) for model in models]
    fittable = np.array([sample.problem is None for sample in samples])
    footprint = partial(_footprint, models, options, runtime)
    work = partial(_fit_chunk, models, options, replace(runtime, executor=None))
    finished = chunks.run_from_starts(work, samples, fittable, footprint, runtime, init)
    for rows, parts in finished:
        for result, part in zip(results, parts, strict=True):
            result.put(rows, part)
    for result in results:
        for row, sample in enumerate(samples):
            result.status[row] = sample.problem or result.status[row]
    return results
