"""The contract's further terms for a kind of one variable: its process, its errors and refits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch

from ..data.days import Observed
from ..data.samples import Sample, checked
from ..data.ties import treat
from ..model.autodiff import jacobian_of
from ..model.candidates import Candidate
from ..model.coordinates import Coordinates, Units
from ..model.index_map import IndexMap
from ..model.parameters import ParameterTable, Values
from ..model.penalties import Penalties
from ..results.estimates import Estimates
from ..results.forecasting.process import Process
from ..results.forecasting.timeline import Timeline
from ..results.record import Record
from ..running import chunks
from ..running.options import Options
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from .init import Init
from .kind import Call, Kind, Starts
from .likelihood import FilterLikelihood
from .objective import Objective, boosted, estimates_at, standardized
from .search import search

_JITTER = 0.5  # of a further start, in each coordinate
_BYTES_PER_DAY_AND_ENTRY = 400  # of autograd's graph, for each day and each number of the model


@lru_cache(maxsize=256)
def _coordinates(model: IndexMap, _table: ParameterTable) -> Coordinates:
    return Coordinates(model)


def _as_many(points: list[np.ndarray], options: Options) -> list[np.ndarray]:
    """Return ``n_starts`` points (S, D): the usual ones, and then those again, moved at random."""
    rng, n = np.random.default_rng(options.seed), len(points)
    return [
        points[i % n] + (i >= n) * _JITTER * rng.standard_normal(points[0].shape[1])
        for i in range(options.n_starts or n)
    ]


class AtEstimates(NamedTuple):
    """A fit's days, and the point at which their covariance is wanted."""

    record: Record
    past: Sequence[Observed]  # in the data's units, on the samples' own days
    series: Sequence[Observed]  # standardised, and without missing days
    units: Units
    point: np.ndarray  # (S, D)


class UnivariateKind(Kind):
    """A kind whose fits are processes in time.

    It writes `process` and `cold_starts`. Estimation and standard errors then follow from autograd
    through the process's filter, and forecasts, updates, portfolios, walk-forward tests, bootstraps
    and tests from the process itself. The other methods are there to be overridden.
    """

    in_time_order: ClassVar[bool] = True
    likelihood: ClassVar[type[FilterLikelihood]] = FilterLikelihood
    n_replicates: ClassVar[int] = 200  # of a bootstrap, by default

    def process(self, candidate: Candidate, structure: Any, values: Values) -> Process:
        """Return the process of these values. ``structure`` is as in `Record`."""
        raise NotImplementedError

    def cold_starts(self, model: Candidate, series: Sequence[Observed]) -> Sequence[Values]:
        """Return one or more starts for standardised series, each with a row for every series."""
        raise NotImplementedError

    def coordinates(self, model: IndexMap, structure: Any = None) -> Coordinates:
        """Return the free coordinates, which also lay out the tables of estimates."""
        return _coordinates(model, model.table)

    def shapes(self, model: Candidate) -> Mapping[str, tuple[int, ...]]:
        return self.coordinates(model.model).shapes

    def footprint(self, call: Call, length: int) -> float:
        size = max(self.coordinates(one.model).size for one in call.models)
        return _BYTES_PER_DAY_AND_ENTRY * size * length

    def likelihood_of(
        self,
        model: Candidate,
        options: Options,
        runtime: Runtime,
        series: Sequence[Observed],
        units: Units,
    ) -> FilterLikelihood:
        """Return the objective of standardised series."""
        coordinates, penalties = (
            self.coordinates(model.model),
            options.penalties(model.n_components),
        )
        like = torch.zeros(0, dtype=runtime.dtype, device=runtime.device)
        process = partial(self.process, model, None)
        return self.likelihood(process, series, model.family, coordinates, penalties, units, like)

    def estimate_chunk(
        self, call: Call, samples: list[Sample], starts: Starts | None
    ) -> list[Estimates]:
        options, results = call.options, []
        ties = [treat(*sample.observed(), options.ties)[-1] for sample in samples]
        series, units = standardized([Observed.of(s, ties=options.ties) for s in samples], False)
        series, boost = boosted(series, pooled=False)
        for model in call.models:
            coordinates = self.coordinates(model.model)
            offset, factor = coordinates.in_units(units)
            cold = [
                coordinates.unflatten(coordinates.flatten(start) * factor + offset)
                for start in self.cold_starts(model, series)
            ]
            points = _as_many([coordinates.point(start, units) for start in cold], options)
            if starts is not None:
                given = coordinates.point({**cold[0], **starts[model.family.name]}, units)
                points = [given, *points] if options.n_starts else [given]
            likelihood = self.likelihood_of(model, options, call.runtime, series, units)
            ending = search(
                likelihood, likelihood.tensor(np.stack(points, 1)), options.tol, options.max_iter
            )
            results.append(estimates_at(ending, coordinates, series, units, boost))
            results[-1].ties = ties
        return results

    def covariance(self, at: AtEstimates, sandwich: bool, runtime: Runtime) -> np.ndarray:
        """Return the covariance (S, D, D) of the coordinates."""
        record, series, units, point = at.record, at.series, at.units, at.point
        call = Call((), [record.candidate], record.options, replace(runtime, executor=None))
        samples = [Sample(row, one.x) for row, one in enumerate(series)]
        pieces = chunks.cut(samples, range(len(series)), partial(self.footprint, call), runtime)
        found = np.empty((*point.shape, point.shape[1]))
        for rows, part in chunks.run(
            partial(self._covariance_of_chunk, call, sandwich),
            samples,
            pieces,
            lambda rows: ([series[row] for row in rows], units.take(rows), point[rows]),
            runtime,
        ):
            found[rows] = part
        return found

    def _covariance_of_chunk(self, call: Call, sandwich: bool, _: Any, own: Any) -> np.ndarray:
        series, units, point = own
        likelihood = self.likelihood_of(call.models[0], call.options, call.runtime, series, units)
        return to_numpy(likelihood.covariance(likelihood.tensor(point), sandwich))

    def errors(self, fit: Timeline, sandwich: bool, runtime: Runtime) -> np.ndarray:
        """Return the standard errors (S, N) of a fit whose series are all usable."""
        record = fit.record
        coordinates = self.coordinates(record.model, record.structure)
        past = fit.past(updates=False)
        series, units = standardized(past, bool(record.pool_size))
        point = coordinates.point(record.host_values, units)
        spread = self.covariance(AtEstimates(record, past, series, units, point), sandwich, runtime)

        on_host = torch.zeros(0, dtype=torch.float64, device="cpu")
        objective = Objective(record.family, coordinates, Penalties(), units, on_host)
        start = objective.tensor(point)
        slopes = jacobian_of(objective.in_units, start, objective.rows, coordinates.size)
        return np.sqrt(np.einsum("snd,sde,sne->sn", slopes.numpy(), spread, slopes.numpy()).clip(0))

    def refit(
        self,
        record: Record,
        series: Sequence[Observed],
        runtime: Runtime,
        origins: Sequence[int] | None,
        together: bool = False,
    ) -> Estimates:
        """Fit other series as ``record`` was fitted, from the estimates in its rows ``origins``.

        Without those they get the usual starts. Pooled parameters stay as they are, unless the
        series are to be taken ``together``, as the record's own panel under other weights.
        """
        samples = [checked(row, one.x, one.w) for row, one in enumerate(series)]
        options, init = replace(record.options, ties="none", history=False), None
        if origins is not None:
            options, init = replace(options, n_starts=None), Init.of(record, origins)
        (found,) = self.estimate(Call(samples, [record.candidate], options, runtime, init))
        return found

    def transforms(self, fit: Timeline, rows: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return these series' probability transforms on the fitted days, and their weights."""
        u, w = (to_numpy(t).T for t in (fit.run.probabilities, fit.run.w))
        return [(u[row, : (n := fit.record.n_fitted[row])], w[row, :n]) for row in rows]

    def nests(self, full: Record, restricted: Record) -> bool:
        """Whether ``full``, a fit of this kind, can move in time as ``restricted`` does."""
        same_kind = full.model.table.coefficients == restricted.model.table.coefficients
        fixed = (set(record.model.fixed_coefficients) for record in (full, restricted))
        return same_kind and set.issubset(*fixed)
