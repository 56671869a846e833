"""What a user gives as ``init``, as a warm start for each series."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..model.candidates import Candidate
from ..results.mixed import Mixed
from ..torch_modes import to_numpy
from .recursion import Estimates, Recursion
from .result import DynamicFit

_DYNAMICS = tuple(name for name in Estimates._fields if name != "parameters")


def split_init(init: Any, models: Sequence[Candidate]) -> tuple[dict[str, Any] | None, Any]:
    """Return a dict's levels, which start the static fit, and what starts the dynamics.

    A name that both a shape and a coefficient have means the shape, as in ``fit.parameters``.
    """
    if init is None or isinstance(init, Mixed):
        return None, init
    if not isinstance(init, Mapping):
        raise ValueError(f"init must be a fit, or a dict of levels and of {', '.join(_DYNAMICS)}")
    coefficients = set(_DYNAMICS).difference(*(model.table.names for _, model in models))
    levels = {name: value for name, value in init.items() if name not in coefficients}
    return levels or None, {name: init[name] for name in init if name in coefficients}


def _rows_in(init: Mixed, names: Sequence[Hashable]) -> np.ndarray:
    """Find each series in the fit: by name, or else by position; -1 for one that isn't there."""
    rows = np.array([init.record.rows.get(name, -1) for name in names])
    if (rows >= 0).any():
        return rows
    if len(init) not in (1, len(names)):
        raise ValueError(f"init has {len(init)} series, and none of them is among the data's")
    return np.arange(len(names)) % len(init)


def _copy_shared(
    target: np.ndarray, source: np.ndarray, wanted: Sequence[Any], known: Sequence[Any], axis: int
) -> None:
    """Copy along ``axis`` the entries whose names both have."""
    for position, name in enumerate(wanted):
        if name in known:
            target.swapaxes(axis, 0)[position] = source.swapaxes(axis, 0)[known.index(name)]


def _from_fit(
    init: Mixed, recursion: Recursion, names: Sequence[Hashable], warm: Estimates
) -> None:
    """Take whatever the two models have in common."""
    k, table = recursion.model.n_components, recursion.model.table
    if init.n_components != k:
        raise ValueError(f"init has {init.n_components} components, but the model has {k}")
    rows = _rows_in(init, names)
    given = {name: to_numpy(array)[rows] for name, array in init.record.arrays.items()}
    _copy_shared(
        warm.parameters, given["parameters"], table.names, init.record.model.table.names, 1
    )
    if isinstance(init, DynamicFit):
        paths = recursion.path_names, init.path_names
        for name in ("alpha", "beta", "leverage"):
            _copy_shared(getattr(warm, name), given[name], *paths, 1)
        gamma = np.zeros((*warm.alpha.shape, len(init.covariate_names)))
        _copy_shared(gamma, given["gamma"], *paths, 1)
        _copy_shared(warm.gamma, gamma, recursion.covariates, init.covariate_names, 2)
        _copy_shared(warm.phi, given["phi"], range(recursion.lags), range(given["phi"].shape[1]), 1)
        _copy_shared(warm.delta, given["delta"], recursion.regressors, init.regressor_names, 1)
    usable = np.array([status.usable for status in init.record.status])
    warm.alpha[(rows < 0) | ~usable[rows]] = np.nan


def warm_start(
    init: Any, recursion: Recursion, names: Sequence[Hashable], cold: Estimates
) -> Estimates | None:
    """Lay ``init`` over the cold start. The result has NaN for a series that ``init`` lacks."""
    if init is None:
        return None
    warm = Estimates(*(array.copy() for array in cold))
    if isinstance(init, Mixed):
        _from_fit(init, recursion, names, warm)
        return warm
    for name, value in init.items():
        target = getattr(warm, name)
        try:
            target[:] = (
                to_numpy(value) if torch.is_tensor(value) else np.asarray(value, dtype=float)
            )
        except (TypeError, ValueError):
            raise ValueError(f"init's {name} must broadcast to shape {target.shape}") from None
        if not np.isfinite(target).all() or (name == "beta" and (abs(target) >= 1).any()):
            raise ValueError(f"init's {name} must be finite, and beta between -1 and 1")
    return warm
