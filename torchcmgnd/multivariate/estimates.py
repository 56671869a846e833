"""What the solver found, as plain arrays in the data's units."""

from dataclasses import dataclass

import numpy as np

from ..model.index_map import IndexMap
from ..model.parameters import LOC, SCALE, WEIGHT
from ..model.relabelling import sorting_order
from ..results.estimates import Estimates
from ..solver.batches import each
from ..status import Status, outcome
from ..torch_modes import to_numpy
from .batch import Standardized
from .solver.search import Solution
from .solver.space import LOG_NU, THETA_ROWS, Space
from .tails import NU, SCATTER
from .units import Placed

_SAME_WEIGHT = 4  # decimals to which weights are compared when the components are sorted


@dataclass
class EllipticalEstimates(Estimates):
    """One model's results. The rows of ``parameters`` are the weights, log-scales and shapes."""

    loc: np.ndarray  # (series, K, p)
    scatter_tril: np.ndarray  # (series, K, p, p)

    @classmethod
    def unknown(cls, n: int, k: int, p: int) -> "EllipticalEstimates":
        common = vars(Estimates.blank(n, (len(THETA_ROWS), k)))
        loc, scatter_tril = np.full((n, k, p), np.nan), np.full((n, k, p, p), np.nan)
        return cls(**common, loc=loc, scatter_tril=scatter_tril)


def _imposed(model: IndexMap, row: int, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Make tied and fixed values (series, K, ...) exact, which a change of units may not leave."""
    fixed = fixed[row].reshape(-1, *[1] * (values.ndim - 2))
    return np.where(np.isnan(fixed), values[:, list(model.groups[row])], fixed)


def _sort(model: IndexMap, found: EllipticalEstimates) -> None:
    """Order by falling weight, which no change of variables affects."""
    weights, *_ = found.parameters.swapaxes(0, 1)
    rank = np.lexsort((found.loc[..., 0], -weights.round(_SAME_WEIGHT))).argsort(-1)
    at = np.arange(len(rank))[:, None], sorting_order(model, rank)
    found.loc, found.scatter_tril = found.loc[at], found.scatter_tril[at]
    found.parameters = found.parameters.swapaxes(1, 2)[at].swapaxes(1, 2)


def _estimates(
    data: Standardized, space: Space, model: IndexMap, solution: Solution
) -> EllipticalEstimates:
    climb, assessment = solution
    mixtures = space.mixtures(climb.problems)
    placed = Placed(*map(to_numpy, (mixtures.loc, mixtures.log_scale, mixtures.factor)))
    loc, log_scale, factor = data.units.restored(placed)
    values, weights = model.values, np.exp(to_numpy(mixtures.log_weight))
    parameters = [
        _imposed(model, WEIGHT, weights / weights.sum(-1, keepdims=True), values),
        _imposed(model, SCALE, log_scale, np.log(values)),
        _imposed(model, NU, np.exp(to_numpy(mixtures.log_nu)), values),
    ]
    on_bound = to_numpy(space.on_bound(climb.problems)[:, LOG_NU]) & np.isnan(values[NU])
    history = np.empty(len(loc), dtype=object)
    if climb.history.shape[1]:
        for i, own in enumerate(data.in_data_units(climb.history)):
            history[i] = own[~np.isnan(own)]
    return EllipticalEstimates(
        parameters=np.stack(parameters, 1),
        log_likelihood=data.in_data_units(assessment.log_likelihood),
        entropy=to_numpy(assessment.entropy) / data.boost,
        n_iter=to_numpy(climb.n_iter),
        status=outcome(to_numpy(assessment.collapsed), to_numpy(climb.converged), on_bound.any(-1)),
        history=history,
        loc=_imposed(model, LOC, loc, values),
        scatter_tril=_imposed(model, SCATTER, factor, values),
    )


def estimates_of(
    data: Standardized, space: Space, solution: Solution, sort: bool
) -> list[EllipticalEstimates]:
    """Return each model's part of a solution."""
    results, n_models = [], len(space.models)
    for m, model in enumerate(space.models):
        found = _estimates(data, space, model, each(lambda t, m=m: t[m::n_models], solution))
        if sort:
            _sort(model, found)
        total = found.log_likelihood + found.parameters.sum((1, 2))
        found.fail(~np.isfinite(total), Status.FAILED)
        results.append(found)
    return results
