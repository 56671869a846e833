"""Fits models to one chunk of tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..data.samples import Sample
from ..fitting.kind import Call
from ..results.estimates import Estimates
from ..running import chunks
from ..running.options import Options
from ..running.runtime import Runtime
from ..status import Status
from ..torch_modes import to_numpy
from .batch import Standardized
from .estimates import estimates_of, shapes_kept
from .initial import Start
from .models import Model
from .settings import Scatters, Settings
from .solver.objective import Objective
from .solver.rounds import Rounds
from .solver.search import Search, Solution, problem_bytes
from .solver.starts import Starts, default_count
from .units import CollinearError, Rows, standardize

# Numbers held for each entry of a table: its copies, and the working arrays of one start.
_COPIES_OF_A_VALUE, _COPIES_PER_COMPONENT = 6, 3


def _groups(models: Sequence[Model]) -> dict[str, list[list[int]]]:
    """For each structure, the positions of the models of each family and size."""
    groups: dict[str, dict[tuple[str, int], list[int]]] = {}
    for i, model in enumerate(models):
        key = model.tails.name, model.model.n_components
        groups.setdefault(model.structure, {}).setdefault(key, []).append(i)
    return {structure: list(own.values()) for structure, own in groups.items()}


def _without_blur(objective: Objective, solution: Solution) -> Solution:
    """Give a solution the fitted mixture's own likelihood, in which reg_covar has no part."""
    plain = Objective(objective.space, objective.data._replace(blur=None), objective.penalties)
    log_likelihood, entropy, *_ = plain.tally(solution.climb.problems)
    assessment = solution.assessment._replace(log_likelihood=log_likelihood, entropy=entropy)
    return solution._replace(assessment=assessment)


def _fit_group(
    call: Call, data: Standardized, models: Sequence[Model], init: Mapping[str, Start] | None
) -> list[Estimates]:
    tails, settings = models[0].tails, Settings.of(call)
    options = replace(call.options, max_iter=0) if settings.only_start else call.options
    space = data.space(tails, [model.model for model in models])
    whole, sketch = data.objectives(space, options.penalties(space.k))
    given = None if init is None else data.problems(space, init[tails.name])
    starts = Starts(sketch, options.seed, data.views(plain=options.nu_penalty == 0))
    lengths, sketched = (to_numpy((one.data.w > 0).sum(1)) for one in (whole, sketch))
    rounds = Rounds(models, lengths, sketched, options.n_starts)
    solution = Search(whole, sketch, options, rounds, call.runtime.memory_budget).run(starts, given)
    if whole.regularized:
        solution = _without_blur(whole, solution)
    # A prior may tell the components apart, and then their order is its own.
    sort = options.log_prior is None and not settings.keep_order
    return estimates_of(data, space, solution, sort)


def fit_chunk(
    call: Call, samples: list[Sample], init: Mapping[str, Start] | None
) -> list[Estimates]:
    """Search each structure's models in its own units."""
    models, runtime, reg_covar = call.models, call.runtime, Settings.of(call).reg_covar
    results = [Estimates.blank(len(samples), shapes_kept(model)) for model in models]
    tables = [Rows.of(sample) for sample in samples]
    distinct = np.array([len(rows.w) for rows in tables])
    too_few = np.array([distinct < model.least_rows(reg_covar) for model in models])
    too_few |= [[s.present.sum() < m.model.n_components for s in samples] for m in models]
    boost = np.array(
        [max(1.0, s.present.sum() / t.w.sum()) for s, t in zip(samples, tables, strict=True)]
    )
    for structure, groups in _groups(models).items():
        own = [i for group in groups for i in group]
        standardized, collinear = {}, np.zeros(len(samples), dtype=bool)
        for row in np.flatnonzero(~too_few[own].all(0)).tolist():
            try:
                standardized[row] = standardize(tables[row], structure, reg_covar)
            except CollinearError:
                collinear[row] = True
        for i in own:
            results[i].fail(collinear, Status.COLLINEAR)
        if not standardized:
            continue
        rows, data_sets = list(standardized), list(standardized.values())
        scatters = Scatters(structure, reg_covar)
        data = Standardized(scatters, data_sets, boost[rows], runtime.device, runtime.dtype)
        for group in groups:
            together = [models[i] for i in group]
            parts = _fit_group(call, data, together, chunks.rows_of(init, rows))
            for i, part in zip(group, parts, strict=True):
                results[i].put(rows, part)
    for result, short in zip(results, too_few, strict=True):
        result.fail(short, Status.TOO_FEW_OBSERVATIONS)
    return results


def footprint(models: Sequence[Model], options: Options, runtime: Runtime, length: int) -> float:
    """Estimate the bytes that one data set needs."""
    p, most = models[0].tails.p, 0
    for group in (group for groups in _groups(models).values() for group in groups):
        k = models[group[0]].model.n_components
        starts = sum(options.n_starts or default_count(models[i].model) for i in group)
        values = length * p * (_COPIES_OF_A_VALUE + _COPIES_PER_COMPONENT * k)
        each_start = problem_bytes(k, p, models[group[0]].structure, runtime.dtype)
        most = max(most, starts * each_start + np.float64().itemsize * values)
    return most
