"""A score-driven mixture with given parameters: filtering and simulation."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..checks import one_of, resolve_seed, whole
from ..data.returns import listed
from ..data.samples import Sample, as_samples, labelled, padded
from ..distributions import Mixture
from ..distributions.location_scale import as_tensors
from ..model.candidates import candidate
from ..model.constraints import Constraints
from ..model.families import FamilyLike, mixture, resolve_family
from ..model.family import Family
from ..model.parameters import table_of
from ..status import DataWarning, Status
from ..torch_modes import autograd_enabled, to_numpy
from . import filters
from .estimation import as_days
from .paths import NU, Dynamic, paths_of
from .recursion import Coefficients, Days, Recursion


def coefficients_of(levels: Tensor, alpha: Tensor, beta: Tensor, leverage: Tensor) -> Coefficients:
    """From levels (S, 4, K) and dynamics (S, P). The copies are usable outside inference mode."""
    with autograd_enabled():
        weights, loc, scale, nu = levels.clone().unbind(1)
        parts = (weights.log(), loc, scale.log(), nu.log(), alpha, beta, leverage)
        return Coefficients(*(t.clone()[..., None] for t in parts))


def parameters_at(recursion: Recursion, c: Coefficients, states: Tensor) -> Tensor:
    """Return weights, loc, scale and nu at states (S, P, T), as (T, S, 4, K)."""
    rows = (t.expand(-1, -1, states.shape[-1]) for t in recursion.parameters(c, states))
    return torch.stack(list(rows), 1).movedim(-1, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Filtered:
    """One-step-ahead forecasts: each day's parameters depend on earlier days only.

    Tables carry the input's dates, and are a Series for one series and a DataFrame for a batch.

    Attributes
    ----------
    log_likelihood : Tensor of shape () or (series,)
        The sum of `log_density`, with stale fitted days discounted. It is differentiable in the
        parameters of a `ScoreDriven`.
    """

    _family: Family
    _samples: Sequence[Sample]
    _single: bool
    _parameters: Tensor  # (T + 1, S, 4, K)
    _log_density: Tensor  # (S, T), NaN where missing
    log_likelihood: Tensor

    def _mixture(self, days: slice | int) -> Mixture:
        parameters = self._parameters[days]
        return mixture(self._family, parameters[..., 0, :, :] if self._single else parameters)

    def _table(self, values: Tensor) -> Any:
        rows = to_numpy(values).reshape(len(values), -1).T
        return labelled(self._samples, rows, self._single)

    @property
    def distribution(self) -> Mixture:
        """Each day's forecast, of batch shape (days,) or (days, series)."""
        return self._mixture(slice(-1))

    @property
    def next_distribution(self) -> Mixture:
        """The forecast for the day after the last, of batch shape () or (series,)."""
        return self._mixture(-1)

    @property
    def log_density(self) -> Any:
        """Each day's log score; NaN on a missing day."""
        return self._table(self._log_density.T)

    @property
    def volatility(self) -> Any:
        """Each day's forecast standard deviation."""
        return self._table(self.distribution.stddev)

    @property
    def paths(self) -> pd.DataFrame:
        """Each day's weight1, ..., loc1, ..., scale1, ..., nu1, ...; in a batch, by series."""
        parameters = to_numpy(self._parameters)
        frames = [
            pd.DataFrame(table_of(self._family).columns(parameters[: len(s.values), i]), s.labels)
            for i, s in enumerate(self._samples)
        ]
        keys = pd.Index([sample.name for sample in self._samples], tupleize_cols=False)
        return frames[0] if self._single else pd.concat(frames, axis=1, keys=keys).sort_index()

    def value_at_risk(self, alpha: float) -> Any:
        """Return each day's value at risk at the lower tail's probability ``alpha``."""
        return self._table(self.distribution.value_at_risk(float(alpha)))

    def expected_shortfall(self, alpha: float) -> Any:
        """Return each day's expected shortfall at the lower tail's probability ``alpha``."""
        return self._table(self.distribution.expected_shortfall(float(alpha)))

    def __repr__(self) -> str:
        return f"<Filtered: {len(self._parameters) - 1} days x {len(self._samples)} series>"


def _new_days(samples: Sequence[Sample]) -> np.ndarray:
    """Stack the series as (S, T). A bad one is an error alone, and all NaN in a batch."""
    bad = [np.isinf(s.values).any() or s.problem is Status.NOT_NUMERIC for s in samples]
    if any(bad):
        names = [sample.name for sample in compress(samples, bad)]
        message = f"cannot filter {listed(names)}: it holds text or infinite values"
        if all(bad):
            raise ValueError(message)
        warnings.warn(f"{message}, so its forecasts are NaN", DataWarning, stacklevel=4)
    x = padded([sample.values for sample in samples], np.nan)
    x[bad] = np.inf
    return x


def run_filter(
    recursion: Recursion,
    c: Coefficients,
    first: Tensor,
    samples: Sequence[Sample],
    single: bool,
    method: str = "parallel",
    treated: tuple[np.ndarray, np.ndarray] | None = None,
) -> Filtered:
    """Filter from the states ``first`` (S, P). A series without parameters gives NaN."""
    looped = one_of("method", method, ("parallel", "loop")) == "loop"
    run = filters.looped if looped else filters.parallel
    if treated is None:
        x = _new_days(samples)
        treated = x, np.ones_like(x)
    if treated[0].shape[1] == 0:
        raise ValueError("there are no observations to filter")
    if not torch.is_grad_enabled():
        c = Coefficients(*(t.detach() for t in c))
    with autograd_enabled():
        days, first = as_days(*treated, c.loc), first.clone()[..., None]
        sound = torch.cat([*c, first], 1).isfinite().all(1)[:, 0]
        rows = (sound & sound.new_tensor(~np.isinf(treated[0]).any(1))).nonzero()[:, 0]
        path = first.new_full((*first.shape[:2], days.x.shape[1] + 1), torch.nan)
        if len(rows):
            path = path.index_copy(
                0, rows, run(recursion, c.take(rows), days.take(rows), first[rows])
            )
        density = recursion.log_joint(recursion.parameters(c, path[..., :-1]), days.x).logsumexp(1)
        total, parameters = (days.w * density).sum(-1), parameters_at(recursion, c, path)
    density = torch.where(days.present, density, torch.nan)
    return Filtered(
        recursion.family, samples, single, parameters, density, total[0] if single else total
    )


def draw_paths(
    recursion: Recursion,
    c: Coefficients,
    first: Tensor,
    n_days: int,
    n_paths: int,
    seed: int | None,
) -> Tensor:
    """Simulate from the states ``first`` (S, P), as (days, paths, S); NaN without parameters."""
    shape = whole("n_days", n_days), whole("n_paths", n_paths), len(first)
    generator = torch.Generator(first.device).manual_seed(resolve_seed(seed))
    with autograd_enabled():
        rows = first.isfinite().all(1).nonzero()[:, 0]
        c = Coefficients(*(t.detach()[rows] for t in c))
        # Independent paths take the place of days on the last axis.
        state = first[rows, :, None].expand(-1, -1, n_paths)
        draws = first.new_full(shape, torch.nan)
        for day in range(n_days):
            x = mixture(recursion.family, parameters_at(recursion, c, state)).sample((), generator)
            draws[day, :, rows] = x
            days = Days(x.T, torch.ones_like(x.T), torch.ones_like(x.T, dtype=torch.bool))
            state = recursion.step(c, state, days, differentiable=False)[1].detach()
    return draws


class ScoreDriven:
    """A score-driven mixture with given parameters, to simulate from or to put in a loss.

    Parameters
    ----------
    weights, loc, scale, nu : array_like
        Long-run levels, broadcast to (K,). ``nu`` is left out where the family has no free shape.
    alpha, beta, leverage : array_like
        Broadcast to one for each path, in the order of `path_names`. Leverage acts on scales only.
    constraints : str or Constraints, optional
        Defines the groups of ``dynamic={"scale": "groups"}``. The levels must meet it.
    family, dynamic
        As for `fit_dynamic`.

    Examples
    --------
    >>> model = ScoreDriven([0.9, 0.1], 0.0, 1.0, [2.0, 1.0], alpha=0.04, beta=0.98, leverage=0.03)
    >>> x = model.simulate(250)[:, 0]
    >>> model.filter(x).value_at_risk(0.01).shape
    (250,)
    """

    def __init__(
        self,
        weights: Any,
        loc: Any,
        scale: Any,
        nu: Any = None,
        *,
        alpha: Any,
        beta: Any,
        leverage: Any = 0.0,
        constraints: str | Constraints | None = None,
        family: FamilyLike = "gnd",
        dynamic: Dynamic = "scale",
    ) -> None:
        resolved = resolve_family(family)
        if nu is None and table_of(resolved).free_shapes:
            raise ValueError(f"the {resolved.name} family needs nu")
        nu = nu if table_of(resolved).free_shapes else table_of(resolved).shapes[NU].lower
        given = weights, loc, scale, nu, alpha, beta, leverage
        like = next((t for t in given if torch.is_tensor(t)), np.zeros(()))
        self._given, self._like = given, as_tensors(like)[0].new_zeros(())
        levels = self._levels()
        model = candidate(resolved, levels.shape[-1], constraints).model
        self._recursion = Recursion(resolved, paths_of(model, dynamic, leverage=True))
        values = to_numpy(levels)
        if (
            not np.isfinite(values).all()
            or (values[[0, 2, 3]] <= 0).any()
            or abs(values[0].sum() - 1) > 1e-5
        ):
            raise ValueError(
                "weights must be positive and sum to 1, and scale and nu must be positive"
            )
        if not np.allclose(values, model.imposed(values[None])[0], atol=0):
            raise ValueError(f"the parameters don't meet the constraints {constraints}")
        c = self._coefficients(1)
        if not ((c.beta.abs() < 1) & (c.alpha + c.leverage).isfinite()).all():
            raise ValueError(
                "beta must lie between -1 and 1, and alpha and leverage must be finite"
            )

    @property
    def path_names(self) -> list[str]:
        """The paths: a parameter, with its components in brackets unless it moves them all."""
        return [path.name(self._levels().shape[-1]) for path in self._recursion.paths]

    def _levels(self) -> Tensor:
        levels = torch.stack(as_tensors(self._like, *self._given[:4])[1:])
        if levels.dim() > 2:
            raise ValueError("weights, loc, scale and nu must have shape (K,)")
        return levels.reshape(4, -1)

    def _coefficients(self, n: int) -> Coefficients:
        paths = self._recursion.paths
        mask = self._like.new_tensor([path.leverage for path in paths])
        if any(np.shape(t) not in ((), (1,), (len(paths),)) for t in self._given[4:]):
            raise ValueError(
                f"alpha, beta and leverage need one value, or one for each of {self.path_names}"
            )
        _, alpha, beta, leverage = as_tensors(mask, *self._given[4:])
        dynamics = (t.expand(n, -1) for t in (alpha, beta, leverage * mask))
        return coefficients_of(self._levels().expand(n, -1, -1), *dynamics)

    def filter(self, data: Any, *, method: str = "parallel", axis: int = 0) -> Filtered:
        """Run the recursion over data, from the long-run levels.

        Parameters
        ----------
        data, axis : as for `fit`
        method : {"parallel", "loop"}
            Both give the same values and gradients. Only the loop gives second derivatives.
        """
        samples, single = as_samples(data, axis=axis, in_time_order=True)
        c = self._coefficients(len(samples))
        return run_filter(
            self._recursion, c, torch.zeros_like(c.alpha[..., 0]), samples, single, method
        )

    def simulate(self, n_days: int, n_paths: int = 1, seed: int | None = 0) -> Tensor:
        """Draw independent series from the long-run levels on, of shape (n_days, n_paths)."""
        c = self._coefficients(1)
        return draw_paths(
            self._recursion, c, torch.zeros_like(c.alpha[..., 0]), n_days, n_paths, seed
        )[..., 0]

    def __repr__(self) -> str:
        return f"<ScoreDriven {self._recursion.family.name}, moving {', '.join(self.path_names)}>"
