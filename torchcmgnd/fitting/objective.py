"""What the likelihoods of models with coefficients share: units, coordinates and penalties."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.batch import centre_and_spread, merged
from ..data.days import Observed
from ..model.autodiff import grad
from ..model.coordinates import Coordinates, Units
from ..model.derivatives import Derivatives
from ..model.family import Family
from ..model.parameters import FIRST_SHAPE, LEVELS, SCALE, Values, unstack
from ..model.penalties import Penalties, log_prior_by_name
from ..results.estimates import Estimates
from ..status import outcome


def _size(terms: np.ndarray) -> np.ndarray:
    """The root mean square of each row, or one where that is zero."""
    size = np.sqrt((terms**2).sum(1) / max(1, terms.shape[1]))
    return np.where(size > 0, size, 1.0)


def _origins(regressors: np.ndarray) -> np.ndarray:
    """The mean of each row that lies far from zero, whose slope would act as a second intercept."""
    if not regressors.size:
        return np.zeros(len(regressors))
    first = regressors[:, 0]  # about which a constant's mean is exact
    means = first + (regressors - first[:, None]).mean(1)
    return np.where(np.abs(means) > regressors.std(1), means, 0.0)


def standardized(series: Sequence[Observed], pooled: bool) -> tuple[list[Observed], Units]:
    """Pack each series and bring it to unit size. A pool's covariates all get the same unit."""
    series = [one.packed() for one in series]
    centre, spread = np.array([centre_and_spread(*merged(one.x, one.w)) for one in series]).T
    of_covariates = np.array([_size(one.covariates) for one in series])
    if pooled and of_covariates.size:
        of_covariates[:] = np.median(of_covariates, 0)
    origins = np.array([_origins(one.regressors) for one in series])
    series = [
        one._replace(regressors=one.regressors - own[:, None])
        for one, own in zip(series, origins, strict=True)
    ]
    of_regressors = np.array([_size(one.regressors) for one in series])
    units = Units(centre, spread, of_covariates, of_regressors, origins / of_regressors)
    return [
        one._replace(
            x=(one.x - own.centre) / own.spread,
            earlier=(one.earlier - own.centre) / own.spread,
            covariates=one.covariates / own.covariates[:, None],
            regressors=one.regressors / own.regressors[:, None],
        )
        for one, own in zip(series, map(units.take, range(len(series))), strict=True)
    ], units


def boosted(series: Sequence[Observed], pooled: bool) -> tuple[list[Observed], np.ndarray]:
    """Raise weights that sum to less than their number, which would make every gain look small."""
    means = np.array([one.w.sum() / one.fresh.sum() for one in series])
    boost = 1 / np.minimum(1, np.full_like(means, means.max()) if pooled else means)
    return [one._replace(w=one.w * by) for one, by in zip(series, boost, strict=True)], boost


class Objective:
    """One model's coordinates for standardised series, on the device and in the dtype of ``like``.

    A point has the shape (S, D), and ``rows`` (S,) says of which series each one is.
    """

    def __init__(
        self,
        family: Family,
        coordinates: Coordinates,
        penalties: Penalties,
        units: Units,
        like: Tensor,
    ) -> None:
        self.family, self.coordinates, self.penalties = family, coordinates, penalties
        self.units, self.like = units, like
        self.rows = torch.arange(len(units.centre), device=like.device)
        self.base, self.matrix = map(self.tensor, (coordinates.base(units), coordinates.matrix))
        self.offset, self.factor = self.tensor(np.array(coordinates.in_units(units)))
        self.origins = self.tensor(units.origins)
        self.lower, self.upper, self.reach = self.tensor(coordinates.limits)

    def tensor(self, array: object) -> Tensor:
        return self.like.new_tensor(array)

    def values(self, point: Tensor, rows: Tensor) -> Values:
        """The parameters and coefficients, for the standardised data."""
        theta = self.base[rows] + point @ self.matrix.mT
        return self.coordinates.standard(theta, self.origins[rows])

    def in_units(self, point: Tensor, rows: Tensor) -> Tensor:
        """The parameters and coefficients in the data's units, as (S, N)."""
        values = self.coordinates.about(self.values(point, rows), -self.origins[rows])
        return self.coordinates.flatten(values) * self.factor[rows] + self.offset[rows]

    def cost(self, point: Tensor, rows: Tensor) -> Tensor:
        """What the penalties and the prior take from the log-likelihood, as (S,)."""
        values, coordinates = self.values(point, rows), self.coordinates
        weight, _, _, shapes = unstack(values[LEVELS])
        cost = self.penalties.of_components(self.family, weight.log(), shapes).sum(-1)
        if self.penalties.log_prior is None:
            return cost
        seen = coordinates.table.all_by_name(coordinates.unflatten(self.in_units(point, rows)))
        return cost - log_prior_by_name(self.penalties.log_prior, seen)

    def penalised(self, plain: Derivatives, point: Tensor, rows: Tensor) -> Derivatives:
        """Take off the cost. Its curvature joins the scores' where it is convex."""
        d = point.shape[1]
        copies = point.detach().repeat_interleave(d, 0).requires_grad_()
        cost = self.cost(copies, rows.repeat_interleave(d))
        (slopes,) = grad(cost, [copies], again=True)
        slope = slopes.view(-1, d, d).diagonal(0, 1, 2)
        curvature = grad(slope, [copies])[0].view(-1, d, d)
        return plain._replace(
            value=plain.value - cost.detach()[::d],
            gradient=plain.gradient - slope.detach(),
            outer=plain.outer + self._convex_part(curvature),
        )

    def _convex_part(self, curvature: Tensor) -> Tensor:
        """The diagonal will do, unless a prior sees an intercept, which the slopes move too."""
        if self.penalties.log_prior is None or not self.units.origins.any():
            return torch.diag_embed(curvature.diagonal(0, 1, 2).clamp_min(0))
        sizes, axes = torch.linalg.eigh(curvature.cpu().nan_to_num(0.0, 0.0, 0.0))
        return (axes * sizes.clamp_min(0)[:, None] @ axes.mT).to(curvature)


class Ending(NamedTuple):
    """How each series' climb ended, on the host and for the standardised data."""

    point: np.ndarray  # (S, D)
    log_likelihood: np.ndarray
    converged: np.ndarray
    collapsed: np.ndarray
    n_iter: np.ndarray
    history: list[np.ndarray]


def estimates_at(
    ending: Ending,
    coordinates: Coordinates,
    series: Sequence[Observed],
    units: Units,
    boost: np.ndarray,
    **others: np.ndarray,
) -> Estimates:
    """Give each ending its status, and take it to the data's units and weights."""
    point, levels = ending.point, coordinates.places[LEVELS]
    jacobian = np.array([one.w.sum() for one in series]) * np.log(units.spread)
    arrays = {"log_likelihood": (ending.log_likelihood - jacobian) / boost, "n_iter": ending.n_iter}
    status = outcome(
        collapsed=ending.collapsed,
        converged=ending.converged & ~coordinates.on_bound(point, levels[SCALE]),
        bounded=coordinates.on_bound(point, levels[FIRST_SHAPE:]),
    )
    history = [(h - j) / b for h, j, b in zip(ending.history, jacobian, boost, strict=True)]
    found = Estimates({**coordinates.restore(point, units), **arrays, **others}, status, history)
    found.fail_unless_finite()
    return found


def copies_of(x: np.ndarray) -> np.ndarray:
    """``1 / m`` for each of the m repeats of a value, as the test of a collapse takes them."""
    _, group, counts = np.unique(x, return_inverse=True, return_counts=True)
    return 1 / counts[group]
