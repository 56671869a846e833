"""What the solver found, as plain arrays in the data's units."""

import numpy as np

from ..model.index_map import IndexMap
from ..model.parameters import LEVELS, LOC, SCALE, WEIGHT
from ..model.relabelling import sorting_order
from ..optimize.batches import each
from ..results.estimates import Estimates
from ..status import Status, outcome
from ..torch_modes import to_numpy
from .batch import Standardized
from .models import Model
from .solver.search import Solution
from .solver.space import LOG_NU, THETA_ROWS, Space
from .tails import NU, SCATTER
from .units import Placed

_SAME_WEIGHT = 4  # decimals to which weights are compared when the components are sorted


def shapes_kept(model: Model) -> dict[str, tuple[int, ...]]:
    """The rows of ``parameters`` are the weights, the log-scales and the shapes."""
    k, p = model.model.n_components, model.tails.p
    factors = k, p, p if model.structure == "full" else 1
    return {LEVELS: (len(THETA_ROWS), k), "entropy": (), "loc": (k, p), "scatter_tril": factors}


def _imposed(model: IndexMap, row: int, values: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Make tied and fixed values (series, K, ...) exact, which a change of units may not leave."""
    fixed = fixed[row].reshape(-1, *[1] * (values.ndim - 2))
    return np.where(np.isnan(fixed), values[:, list(model.groups[row])], fixed)


def _sort(model: IndexMap, found: Estimates) -> None:
    """Order by falling weight, which no change of variables affects; one variable by location."""
    weights, *scale_and_shape = found.parameters.swapaxes(0, 1)
    arrays = found.arrays
    keys = arrays["loc"][..., 0], -weights.round(_SAME_WEIGHT)
    keys = keys if arrays["loc"].shape[-1] > 1 else keys[::-1]
    rank = np.lexsort((*reversed(scale_and_shape), *keys)).argsort(-1)  # the last key leads
    at = np.arange(len(rank))[:, None], sorting_order(model, rank)
    arrays["loc"], arrays["scatter_tril"] = arrays["loc"][at], arrays["scatter_tril"][at]
    arrays[LEVELS] = found.parameters.swapaxes(1, 2)[at].swapaxes(1, 2)


def _estimates(data: Standardized, space: Space, model: IndexMap, solution: Solution) -> Estimates:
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
    history = data.in_data_units(climb.history) if climb.history.shape[1] else ()
    arrays = {
        LEVELS: np.stack(parameters, 1),
        "log_likelihood": data.in_data_units(assessment.log_likelihood),
        "entropy": to_numpy(assessment.entropy) / data.boost,
        "n_iter": to_numpy(climb.n_iter),
        "loc": _imposed(model, LOC, loc, values),
        "scatter_tril": _imposed(model, SCATTER, factor, values),
    }
    status = outcome(to_numpy(assessment.collapsed), to_numpy(climb.converged), on_bound.any(-1))
    return Estimates(arrays, status, [own[~np.isnan(own)] for own in history])


def estimates_of(
    data: Standardized, space: Space, solution: Solution, sort: bool
) -> list[Estimates]:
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
