"""Checks that a loaded result makes sense, which a right checksum doesn't show.

Every file that any release wrote has to pass. So nothing here depends on the bounds of a search or
on a recomputed likelihood, and an array of an unknown name needs only its series axis.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.naming import describe
from ..data.samples import Sample
from ..data.ties import Ties
from ..model.coordinates import Coordinates
from ..model.parameters import FIRST_SHAPE, LEVELS, LOC, SCALE, WEIGHT
from ..status import Status
from ..torch_modes import to_numpy
from .forecasting.scenarios import CORRELATION
from .mixed import Mixed
from .record import Record
from .result import Result

_TOLERANCE = 1e-4  # relative: far above float32's rounding, even after a change of units
_SAFE_POWER = 0.4  # of the largest float: 1e15 in float32, whose square and sums still fit
_WHOLE = ("n_iter", "n_fitted", "in_pool", "halts_from")
_OF_PROBABILITIES = ("transition_matrix",)  # coefficients whose rows sum to one


class InconsistentError(ValueError):
    """A file's content contradicts itself, or is no estimate of its model."""


def _require(holds: Any, problem: str) -> None:
    if not holds:
        raise InconsistentError(problem)


def _close(values: Any, expected: Any, unit: Any = 0.0) -> np.ndarray:
    """Compare to within the tolerance of the values, and of a ``unit`` where they may be zero."""
    return (values == expected) | (np.abs(values - expected) <= _TOLERANCE * (abs(expected) + unit))


def _are_shares(values: np.ndarray) -> np.ndarray:
    return (values >= 0) & _close(values.sum(-1, keepdims=True), 1.0)


def _is_extreme(sample: Sample, dtype: torch.dtype) -> bool:
    """Tell observations or weights of a size at which estimates may overflow, or round to zero."""
    x, weights = sample.observed()
    reach = torch.finfo(dtype).max ** _SAFE_POWER
    columns = (np.abs(own[own != 0]) for own in (weights, *np.atleast_2d(x.T)) if own.any())
    return any(own.max() > reach or np.median(own) < 1 / reach for own in columns)


class _Arrays(NamedTuple):
    """A record's arrays, on the host."""

    record: Record
    judged: np.ndarray  # marks the series whose estimates have to make sense

    def get(self, name: str, *shape: int) -> np.ndarray:
        """Return an array, of which each series must have this shape."""
        _require(name in self.record.arrays, f"it lacks the array {name!r}")
        tensor, expected = self.record.arrays[name], (len(self.judged), *shape)
        _require(tensor.shape == expected, f"{name} has shape {(*tensor.shape,)}, not {expected}")
        like = self.record.arrays[LEVELS]
        fitting = tensor.dtype == like.dtype and like.is_floating_point()
        _require(fitting or name in (*_WHOLE, "n_obs"), f"{name} has the type {tensor.dtype}")
        return to_numpy(tensor).astype(float)

    def require(self, holds: np.ndarray, problem: str, everywhere: bool = False) -> None:
        """Name the first series for which any element of ``holds`` is false."""
        faulty = ~holds.all(tuple(range(1, holds.ndim))) & (self.judged | everywhere)
        for sample in compress(self.record.samples, faulty):
            excused = not everywhere and _is_extreme(sample, self.record.arrays[LEVELS].dtype)
            _require(excused, f"{describe(sample.name)} has {problem}")


def _check_sample(sample: Sample, ties: Ties, like: Sample) -> None:
    name, values = describe(sample.name), sample.values
    shape = (*values.shape[:1], len(like.variables)) if like.variables else (values.size,)
    _require(
        values.shape == shape and len(sample.variables) == len(like.variables),
        f"{name} has observations of shape {values.shape}",
    )
    _require(values.dtype.kind == "f", f"{name} has observations of the type {values.dtype}")
    for what, given in (("labels", sample.index), ("weights", sample.weights)):
        fitting = given is None or np.shape(given) == (len(values),)
        _require(fitting, f"{name} has {len(values)} observations, but not as many {what}")
    if sample.weights is not None:
        weights = sample.weights[Sample(sample.name, values).present]
        _require(np.all((weights >= 0) & (weights < np.inf)), f"{name} has impossible weights")
    counts = np.array([ties.n_tied, ties.n_spread, ties.n_discounted])
    _require(
        ties.treatment in ("none", "spread") and (counts >= 0).all(),
        f"{name} has an impossible report of repeated values",
    )


def _check_series(record: Record) -> None:
    n = len(record.samples)
    _require(n > 0 and record.single in (False, n == 1), f"it has {n} series")
    _require(len(record.rows) == n, "two series have one name")
    for sample, ties in zip(record.samples, record.ties, strict=True):
        _check_sample(sample, ties, record.samples[0])


def _check_inputs(record: Record) -> None:
    inputs, lengths = record.inputs, [sample.values.shape for sample in record.samples]
    for name, rows in (*inputs.covariates.items(), *inputs.regressors.items()):
        _require([row.shape for row in rows] == lengths, f"{name!r} doesn't match the series' days")
        _require(isinstance(name, str), f"a covariate or regressor is named {name!r}")
        distinct = {id(row): row for row in rows}.values()
        _require(not any(np.isinf(row).any() for row in distinct), f"{name!r} is infinite")
    if (market := inputs.market) is not None:
        sizes = market.squares, market.n_days
        _require(
            all(a.shape == (len(market.names),) and not (a < 0).any() for a in sizes)
            and inputs.market_position is not None,
            "its market doesn't match its members",
        )


def _check_statuses(arrays: _Arrays) -> None:
    """Compare each series' status with its likelihood, its counts and its observations."""
    record = arrays.record
    own = {name: arrays.get(name) for name in _WHOLE if name in record.arrays}
    likelihood, n_obs, _ = map(arrays.get, ("log_likelihood", "n_obs", "n_iter"))
    fitted = np.array([status.usable or status is Status.COLLAPSED for status in record.status])
    arrays.require(
        fitted | np.isnan(likelihood), "a likelihood, but was not fitted", everywhere=True
    )
    arrays.require(np.isfinite(likelihood), "no finite likelihood, though its status says so")
    arrays.require(n_obs > 0, "a fit of no observations")
    for name, counts in own.items():
        whole = not record.arrays[name].is_floating_point()
        arrays.require((counts >= 0) & whole, f"an {name} that is no count", everywhere=True)
    days = np.array([len(sample.values) for sample in record.samples])
    arrays.require(own.get("n_fitted", days) <= days, "more fitted days than days", everywhere=True)
    pooled = own.get("in_pool", np.zeros(1)).sum()
    _require(isinstance(record.pool_size, int) and record.pool_size >= pooled, "its pool is wrong")
    observed = (sample.values[sample.present] for sample in record.samples)
    sound = np.array([x.size > 0 and np.isfinite(x).all() for x in observed])
    arrays.require(
        sound | ~arrays.judged, "a fit of missing or infinite observations", everywhere=True
    )


def _check_constraints(
    arrays: _Arrays, row: int, values: np.ndarray, fixed: np.ndarray, unit: Any = 0.0
) -> None:
    """Compare one parameter (series, K, ...) with the model's ties, and ``fixed`` values (K,)."""
    model = arrays.record.model
    name, fixed = model.table.names[row], fixed.reshape(-1, *[1] * (values.ndim - 2))
    arrays.require(np.isfinite(values), f"values of {name} that are not finite")
    tied = _close(values, values[:, list(model.groups[row])], unit)
    arrays.require(tied, f"values of {name} that differ, though they are tied")
    held = np.isnan(fixed) | _close(values, fixed, unit)
    arrays.require(held, f"other values of {name} than the fixed ones")


def _check_parameter(arrays: _Arrays, row: int, values: np.ndarray) -> None:
    """Check weights, scales or shapes, of shape (series, K)."""
    model = arrays.record.model
    parameter = model.table.rows[row]
    _check_constraints(arrays, row, values, model.values[row], float(not parameter.positive))
    if row == WEIGHT:
        inside = _are_shares(values)
    elif parameter.positive or parameter.domain is None:
        inside = values > 0
    else:
        inside = _close(values, values.clip(parameter.domain.lower, parameter.domain.upper), 1.0)
    arrays.require(inside, f"impossible values of {parameter.name}")


def _check_mixture(arrays: _Arrays) -> None:
    model = arrays.record.model
    levels = arrays.get(LEVELS, *model.values.shape)
    for row in (WEIGHT, *range(SCALE, len(model.table))):
        _check_parameter(arrays, row, levels[:, row])
    size = np.abs(levels[:, [LOC, SCALE]]).max((1, 2))[:, None]
    _check_constraints(arrays, LOC, levels[:, LOC], model.values[LOC], size)


def _check_scatters(arrays: _Arrays, structure: str, k: int, p: int) -> None:
    """Check the Cholesky factors. A diagonal one is a column, or in older files a square."""
    square = structure == "full" or arrays.record.arrays["scatter_tril"].shape[-1] > 1
    factor = arrays.get("scatter_tril", k, p, p if square else 1)
    row = arrays.record.model.table.names.index("scatter")
    _check_constraints(arrays, row, factor, np.full(k, np.nan))
    diagonal = factor.diagonal(0, -2, -1) if square else factor[..., 0]
    logs = np.log(diagonal)
    arrays.require(_close(logs.mean(-1), 0.0, 1.0), "a scatter whose determinant is not 1")
    problem = f"no Cholesky factor of a {structure} scatter"
    if structure == "spherical":
        arrays.require(_close(diagonal, 1.0), problem)
    if square:
        may_be_filled = np.tri(p, dtype=bool) if structure == "full" else np.eye(p, dtype=bool)
        arrays.require(may_be_filled | (factor == 0), problem)


def _check_elliptical(arrays: _Arrays, structure: str) -> None:
    """Check a mixture of tables, whose ``parameters`` are the weights, log-scales and shapes."""
    record, model = arrays.record, arrays.record.model
    k, p = model.n_components, len(record.samples[0].variables)
    weights, log_scale, nu = arrays.get(LEVELS, 3, k).swapaxes(0, 1)
    _check_parameter(arrays, WEIGHT, weights)
    _check_parameter(arrays, FIRST_SHAPE, nu)
    _check_constraints(arrays, SCALE, log_scale, np.log(model.values[SCALE]), 1.0)
    _check_constraints(arrays, LOC, arrays.get("loc", k, p), model.values[LOC])
    _check_scatters(arrays, structure, k, p)


def _check_coefficients(arrays: _Arrays) -> None:
    model, structure = arrays.record.model, arrays.record.structure
    coordinates = structure if isinstance(structure, Coordinates) else Coordinates(model)
    for coefficient in model.table.coefficients:
        name = coefficient.name
        values = arrays.get(name, *coordinates.shapes[name])
        # The ends of the domain count, since an estimate may be rounded onto one.
        inside = _close(values, values.clip(coefficient.lower, coefficient.upper))
        arrays.require(inside & np.isfinite(values), f"a {name} that is not {coefficient.domain}")
        fixed = coordinates.fixed[coordinates.places[name]]
        held = np.isnan(fixed) | _close(values, fixed, _TOLERANCE)
        arrays.require(held, f"other values of {name} than the fixed ones")
        if name in _OF_PROBABILITIES:
            arrays.require(_are_shares(values), f"a {name} whose rows don't sum to 1")


def _check_process(arrays: _Arrays, fit: Mixed) -> None:
    """Check that the state stands for a mixture. It is not finite if the filter has diverged."""
    record, process = arrays.record, fit._timeline.process
    if "covariate_means" in record.arrays:
        means = arrays.get("covariate_means", len(record.inputs.covariates))
        arrays.require(np.isfinite(means), "a covariate whose mean is not finite")
    state = process.at_rest()
    if "state" in record.arrays:
        state = record.tensor(arrays.get("state", len(process.state_names)))
    weights = to_numpy(process.mixtures(state[..., None])[0, :, WEIGHT])
    arrays.require(np.isnan(weights) | _are_shares(weights), "an impossible state")


def _check_correlation(arrays: _Arrays) -> None:
    """Every series holds the panel's a and b, whose sum may have been rounded up to 1."""
    pairs = arrays.get(CORRELATION, 2)
    stationary = (pairs >= 0) & (pairs.sum(1, keepdims=True) <= 1 + _TOLERANCE)
    arrays.require(stationary & (pairs == pairs[0]), "an impossible correlation", everywhere=True)


def _check_fit(fit: Any) -> None:
    record = fit.record
    arrays = _Arrays(record, np.array([status.usable for status in record.status]))
    _check_inputs(record)
    _check_statuses(arrays)
    if CORRELATION in record.arrays:
        _check_correlation(arrays)
    if "icl" in fit.CRITERIA:
        arrays.require(np.isfinite(arrays.get("entropy")), "no finite entropy")
    _require(record.of_tables != isinstance(fit, Mixed), "its observations are of another kind")
    if isinstance(fit, Mixed):
        _check_mixture(arrays)
        _check_coefficients(arrays)
        _check_process(arrays, fit)
    else:
        _check_elliptical(arrays, fit.structure)


def check(fits: Sequence[Result], ranked: bool) -> None:
    """Raise an error unless the fits of one file, which share their series, make sense."""
    _require(len(fits) == 1 or (ranked and fits), f"it holds {len(fits)} models")
    _require(len(set(map(type, fits))) == 1, "its models are of different kinds")
    with np.errstate(all="ignore"):
        _check_series(fits[0].record)
        for fit in fits:
            _check_fit(fit)
