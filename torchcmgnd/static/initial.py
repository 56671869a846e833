"""What a user gives as ``init``, as parameters for each family."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..data.samples import Sample
from ..model.candidates import Candidate
from ..model.index_map import IndexMap
from ..model.parameters import LOC, Parameter, ParameterTable
from ..results.mixed import Mixed
from ..torch_modes import to_numpy


def _from_fit(fit: Mixed, samples: Sequence[Sample]) -> dict[str, np.ndarray]:
    """Take each series' estimates by name, or by position if no name is known."""
    rows = [fit.record.rows.get(sample.name) for sample in samples]
    parameters = to_numpy(fit.record.arrays["parameters"])
    if any(row is not None for row in rows):
        no_start = np.full_like(parameters[0], np.nan)
        parameters = np.stack([no_start if row is None else parameters[row] for row in rows])
    return fit.record.model.table.by_name(parameters)


def _from_dict(init: Any, tables: Sequence[ParameterTable]) -> dict[str, np.ndarray]:
    known = {row.name: row for table in tables for row in table.rows}
    if not isinstance(init, Mapping) or not {"loc", "scale"} <= set(init) <= set(known):
        optional = " and ".join(name for name in known if name not in ("loc", "scale"))
        raise ValueError(f"init must be a Fit, or a dict of loc, scale and optionally {optional}")
    given = {
        name: to_numpy(value) if torch.is_tensor(value) else np.asarray(value, dtype=float)
        for name, value in init.items()
    }
    for name, value in given.items():
        if not np.isfinite(value).all() or (known[name].positive and (value <= 0).any()):
            raise ValueError(
                f"init must be finite{' and positive' * known[name].positive} in {name}"
            )
    return given


def _row(parameter: Parameter, given: Mapping[str, np.ndarray]) -> np.ndarray | float:
    """Weights start equal, and shapes typical, unless they are given."""
    domain = parameter.domain
    if domain is None:
        return given.get(parameter.name, 1.0)
    return np.clip(given.get(parameter.name, domain.typical), domain.lower, domain.upper)


def _has_twins(start: np.ndarray, model: IndexMap) -> np.ndarray:
    """Mark the series in which two components start alike: a climb may never part them."""
    forms = np.where(np.isnan(model.values), start, model.values)[:, LOC:]
    alike = (forms[..., None] == forms[..., None, :]).all(1)
    return np.triu(alike, 1).any((1, 2))


def initial_parameters(
    init: Any, samples: Sequence[Sample], candidates: Sequence[Candidate]
) -> dict[str, np.ndarray]:
    """Return (series, R, K) for each family, by its name; NaN for a series without a start."""
    k, *other_sizes = {model.n_components for _, model in candidates}
    if other_sizes:
        raise ValueError("init needs a single n_components")
    tables = {family.name: model.table for family, model in candidates}
    if isinstance(init, Mixed):
        given = _from_fit(init, samples)
    else:
        given = _from_dict(init, list(tables.values()))
    shape = len(samples), k
    try:
        starts = {
            name: np.stack([np.broadcast_to(_row(row, given), shape) for row in table.rows], 1)
            for name, table in tables.items()
        }
    except ValueError:
        raise ValueError(f"init's parameters must have shape ({k},) or {shape}") from None
    if not isinstance(init, Mixed):
        for family, model in candidates:
            start = starts[family.name]
            start[_has_twins(start, model)] = np.nan
    return starts
