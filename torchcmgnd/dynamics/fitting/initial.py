"""A given start, laid over the usual one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...data.matching import ABSENT, by_name
from ...data.samples import Sample
from ...data.terms import Rows
from ...fitting.init import Init
from ...model.parameters import LEVELS, Values
from ...results.record import Record
from ..model.recursion import COEFFICIENTS, Recursion
from .coordinates import ScoreCoordinates


def regressor_origins(
    samples: Sequence[Sample], regressors: Mapping[str, Rows | None]
) -> np.ndarray:
    """The regressors' means (S, G), to which a static fit's locations belong."""
    table = np.zeros((len(samples), len(regressors)))
    for row, sample in enumerate(samples if regressors else ()):
        own = np.array([rows[row] for rows in regressors.values() if rows is not None])
        table[row] = np.nansum(own[:, sample.present], 1) / max(1, sample.present.sum())
    return table


def _copy_shared(
    target: np.ndarray, source: np.ndarray, wanted: Sequence[Any], known: Sequence[Any], axis: int
) -> None:
    """Copy along ``axis`` the entries whose names both have."""
    for position, found in enumerate(by_name(wanted, known)):
        if found != ABSENT:
            target.swapaxes(axis, 0)[position] = source.swapaxes(axis, 0)[found]


def _values_at_origins(source: Record) -> Values:
    """A fit's values, with the locations that belong to its own `regressor_origins`."""
    if not source.inputs.regressors:
        return source.host_values
    origins = regressor_origins(source.fitted_samples, source.inputs.regressors)
    return source.structure.about(source.host_values, origins)


def _take_shared(warm: Values, recursion: Recursion, source: Record) -> None:
    """Take whatever a fit of any kind has in common with this model."""
    given, k = _values_at_origins(source), recursion.model.n_components
    if source.model.n_components != k:
        raise ValueError(f"init has {source.model.n_components} components, but the model has {k}")
    names = recursion.model.table.names, source.model.table.names
    _copy_shared(warm[LEVELS], given[LEVELS], *names, 1)
    if source.model.table.coefficients != COEFFICIENTS:
        return
    other = source.structure.recursion
    paths = recursion.path_names, other.path_names
    for name in ("alpha", "beta", "leverage"):
        _copy_shared(warm[name], given[name], *paths, 1)
    gamma = np.zeros((*warm["alpha"].shape, len(other.covariates)))
    _copy_shared(gamma, given["gamma"], *paths, 1)
    _copy_shared(warm["gamma"], gamma, recursion.covariates, other.covariates, 2)
    _copy_shared(warm["phi"], given["phi"], range(recursion.lags), range(other.lags), 1)
    _copy_shared(warm["delta"], given["delta"], recursion.regressors, other.regressors, 1)


def warm_start(
    init: Init | None, coordinates: ScoreCoordinates, cold: Values, origins: np.ndarray
) -> Values | None:
    """Return ``cold`` with all that ``init`` gives; NaN for a series that it lacks.

    A dict's levels are not among that: they start the static fit from which ``cold`` comes. The
    locations in ``cold`` belong to the regressors' ``origins``, and the result's to zeros.
    """
    if init is None:
        return None
    recursion = coordinates.recursion
    warm = {name: array.copy() for name, array in cold.items()}
    if init.source is not None:
        _take_shared(warm, recursion, init.source)
        warm[LEVELS][~init.started] = np.nan
    else:
        for name in init.given.keys() & recursion.model.table.named_coefficients.keys():
            warm[name] = init.get(name, warm[name].shape[1:])
    return coordinates.about(warm, -origins)
