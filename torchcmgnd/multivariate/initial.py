"""What a user gives as ``init``, as starting parameters in the data's units."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..data.samples import Sample, on_host
from ..model.parameters import LOC
from ..torch_modes import to_numpy
from .models import Model
from .result import MultivariateFit
from .tables import positions_of
from .tails import Tails, tails_of

_KEYS = ("loc", "weights", "scale", "log_scale", "nu", "scatter")


class Start(NamedTuple):
    """One start for each data set, with leading axes (series, K); NaN for a data set with none."""

    weights: np.ndarray
    loc: np.ndarray
    log_scale: np.ndarray
    nu: np.ndarray
    factor: np.ndarray  # of determinant 1; times its transpose, it is the scatter


def _log_radius(tails: Tails, nu: np.ndarray) -> np.ndarray:
    return tails.log_radius(torch.from_numpy(np.array(nu, float))).numpy()


def _from_fit(fit: MultivariateFit, samples: Sequence[Sample], tails: Tails, k: int) -> Start:
    """Take each data set's estimates by name, or else by position."""
    record = fit.record
    rows = [record.rows[sample.name] for sample in samples if sample.name in fit]
    if len(rows) < len(samples):
        if len(fit) not in (1, len(samples)):
            raise ValueError(f"init has {len(fit)} data sets, and the data has {len(samples)}")
        rows = [i % len(fit) for i in range(len(samples))]
    if (fit.n_components, fit.n_variables) != (k, tails.p):
        raise ValueError(
            f"init has {fit.n_components} components in {fit.n_variables} variables, "
            f"and the model has {k} in {tails.p}"
        )
    mixture = fit.distribution.expand((len(fit),))
    parts = mixture.components
    tensors = mixture.weights, parts.loc, parts.log_scale, parts.nu, parts.scatter_tril
    start = Start(*(to_numpy(t)[np.array(rows)] for t in tensors))
    for i, (row, sample) in enumerate(zip(rows, samples, strict=True)):
        if sample.problem is None:
            order = positions_of(sample.variables, record.samples[row].variables, "init")
            start.loc[i], start.factor[i] = start.loc[i][:, order], start.factor[i][:, order]
    if type(parts) is tails.elliptical:
        return start
    # A t's shape means nothing to a GND, nor the reverse, so only the radius is carried over.
    nu = np.full_like(start.nu, tails.domain.typical)
    log_radius = start.log_scale + _log_radius(tails_of(fit.family, tails.p), start.nu)
    return start._replace(log_scale=log_radius - _log_radius(tails, nu), nu=nu)


def _checked(init: Any, shape: tuple[int, int], p: int) -> dict[str, np.ndarray]:
    if not isinstance(init, Mapping) or not {"loc"} <= set(init) <= set(_KEYS):
        raise ValueError(
            f"init must be a MultivariateFit, or a dict of loc and any of {', '.join(_KEYS[1:])}"
        )
    given = {}
    for name, value in init.items():
        array, positive = np.asarray(on_host(value), float), name in ("weights", "scale", "nu")
        full = (*shape, *{"loc": [p], "scatter": [p, p]}.get(name, []))
        if not np.isfinite(array).all() or (positive and (array <= 0).any()):
            raise ValueError(f"init must be finite{' and positive' * positive} in {name}")
        try:
            given[name] = np.broadcast_to(array, full)
        except ValueError:
            raise ValueError(f"init's {name} must have shape {full[1:]} or {full}") from None
    return given


def _spread_around(loc: np.ndarray, sample: Sample) -> np.ndarray:
    """Return the covariance (p, p) of the observations about the nearest of the locations."""
    if sample.problem is not None:
        return np.eye(loc.shape[1])
    x, w = sample.observed()
    unit = x.std(0)
    nearest = np.argmin([np.square((x - centre) / unit).sum(1) for centre in loc], axis=0)
    deviations = x - loc[nearest]
    # One further row's worth of the variances keeps it positive definite.
    return ((deviations.T * (w / w.mean())) @ deviations + np.diag(unit**2)) / (len(w) + 1)


def _from_dict(init: Any, samples: Sequence[Sample], tails: Tails, k: int) -> Start:
    """Weights start equal, shapes typical, and the rest as the data lie about ``loc``."""
    shape = len(samples), k
    given = _checked(init, shape, tails.p)
    nu = given.get("nu", np.full(shape, tails.domain.typical))
    spread = np.stack([_spread_around(*pair) for pair in zip(given["loc"], samples, strict=True)])
    spread = spread[:, None].repeat(k, 1)
    try:
        factor = np.linalg.cholesky(given.get("scatter", spread))
    except np.linalg.LinAlgError:
        raise ValueError("init's scatter must be positive definite") from None
    log_size = np.log(factor.diagonal(0, -2, -1)).mean(-1)
    if "log_scale" in given or "scale" in given:
        log_scale = given["log_scale"] if "log_scale" in given else np.log(given["scale"])
        log_scale = log_scale + log_size * ("scatter" in given)
    else:
        log_radius = (np.linalg.slogdet(spread)[1] / tails.p + np.log(tails.p)) / 2
        log_scale = log_radius - _log_radius(tails, nu)
    weights = given.get("weights", np.ones(shape))
    return Start(weights, given["loc"], log_scale, nu, factor / np.exp(log_size)[..., None, None])


def _without_twins(start: Start, models: Sequence[Model]) -> Start:
    """Drop the starts in which two components are alike: a climb may never part them."""
    k = start.weights.shape[1]
    parts = start.loc, start.log_scale, start.nu, start.factor
    forms = np.concatenate([part.reshape(len(part), k, -1) for part in parts], axis=2)
    alike = np.triu((forms[:, :, None] == forms[:, None]).all(-1), 1)
    fixed = np.array([model.index_map.fixed[LOC:] for model in models], dtype=object)
    alike &= (fixed[..., None] == fixed[..., None, :]).all(1).any(0)
    return start._replace(weights=np.where(alike.any((1, 2))[:, None], np.nan, start.weights))


def initial_parameters(
    init: Any, samples: Sequence[Sample], models: Sequence[Model]
) -> dict[str, Start]:
    """Return the start of each family, by its name."""
    k, *other_sizes = {model.index_map.n_components for model in models}
    if other_sizes:
        raise ValueError("init needs a single n_components")
    families = {model.tails.name: model.tails for model in models}
    if isinstance(init, MultivariateFit):
        return {name: _from_fit(init, samples, tails, k) for name, tails in families.items()}
    starts = {name: _from_dict(init, samples, tails, k) for name, tails in families.items()}
    return {name: _without_twins(start, models) for name, start in starts.items()}
