"""What tests need to know of a dynamic fit: its transforms, and which models it nests."""

from collections import Counter

import numpy as np

from ..results.mixed import Mixed
from ..torch_modes import to_numpy
from .fitted import Fitted
from .result import DynamicFit
from .rules import encode_rule

_POOLS_BY_FREEDOM = ("all", "dynamics", None)


def fitted_transforms(fit: DynamicFit, rows: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
    """These series' probability transforms and weights on the fitted days; NaN where missing."""
    u, weights = (to_numpy(t).T for t in (fit.filtered._probabilities, fit.filtered._w))
    n_fitted = fit.record.arrays["n_fitted"].tolist()
    return [(u[row, : n_fitted[row]], weights[row, : n_fitted[row]]) for row in rows]


def _paths(fit: Fitted, levered: bool) -> Counter[tuple[str, tuple[int, ...]]]:
    """Count the paths on each parameter of each set of components, or only those with leverage."""
    names = fit.record.model.table.names
    paths = [path for path in fit.recursion.paths if path.leverage or not levered]
    return Counter((names[path.row], path.members) for path in paths)


def _has_terms_of(small: Fitted, large: Fitted, kind: str) -> bool:
    """Whether each of the covariates, or of the regressors, of ``small`` is among ``large``'s."""
    own, others = (getattr(fit.structure.inputs, kind) for fit in (small, large))
    n_fitted = small.record.arrays["n_fitted"].tolist()
    return all(
        any(np.array_equal(term[:n], other[:n], equal_nan=True) for other in candidates)
        for terms, candidates, n in zip(own, others, n_fitted, strict=True)
        for term in terms
    )


def dynamics_nested(restricted: Mixed, full: Mixed) -> bool:
    """Whether ``full`` can move as ``restricted`` does. A static fit's paths stay at rest."""
    if not isinstance(full, DynamicFit):
        return not isinstance(restricted, DynamicFit)
    if not isinstance(restricted, DynamicFit):
        return full.pool != "all" or pool_size(full) <= 1
    small, large = restricted._fit, full._fit
    freedom = [_POOLS_BY_FREEDOM.index(fit.pool) for fit in (restricted, full)]
    return (
        all(_paths(small, levered) <= _paths(large, levered) for levered in (False, True))
        and all(_has_terms_of(small, large, kind) for kind in ("covariates", "regressors"))
        and small.recursion.lags <= large.recursion.lags
        and encode_rule(small.recursion.rule) == encode_rule(large.recursion.rule)
        and (freedom[0] <= freedom[1] or pool_size(full) <= 1)
    )


def n_paths(fit: Mixed) -> int:
    """The number of paths, which is zero for a static fit."""
    return len(fit.path_names) if isinstance(fit, DynamicFit) else 0


def pool_size(fit: Mixed) -> int:
    """The number of series whose objectives were summed; zero without a pool."""
    return fit._structure.pool_size if isinstance(fit, DynamicFit) and fit.pool else 0
