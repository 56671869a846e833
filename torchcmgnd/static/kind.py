"""The static mixture as a kind of model: the process without a state, with a search of its own."""

from collections.abc import Mapping

import numpy as np

from ..data.samples import Sample
from ..fitting.kind import Call, Starts
from ..fitting.replicates import treated
from ..fitting.univariate_kind import UnivariateKind
from ..model.candidates import Candidate
from ..model.families import mixture
from ..model.parameters import Values
from ..results.estimates import Estimates
from ..results.forecasting.process import Process, Still
from ..results.forecasting.timeline import Timeline
from ..running.runtime import Runtime
from ..torch_modes import to_numpy
from . import engine
from .errors import standard_errors


class Static(UnivariateKind):
    """Observations are independent, so their order plays no part and weights are repeats."""

    has_methods = True
    in_time_order = False
    n_replicates = 500

    def process(self, candidate: Candidate, structure: None, values: Values) -> Process:
        return Still(*candidate, values)

    def shapes(self, model: Candidate) -> Mapping[str, tuple[int, ...]]:
        return engine.shapes_kept(model)

    def footprint(self, call: Call, length: int) -> float:
        return engine.footprint(call.models, call.options, length)

    def has_large_operations(self, call: Call) -> bool:
        return call.options.method == "ecm"  # its sweeps are over all the data

    def estimate_chunk(
        self, call: Call, samples: list[Sample], starts: Starts | None
    ) -> list[Estimates]:
        return engine.fit_chunk(call, samples, starts)

    def errors(self, fit: Timeline, sandwich: bool, runtime: Runtime) -> np.ndarray:
        return standard_errors(fit.record, sandwich, runtime)

    def transforms(self, fit: Timeline, rows: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        levels, found = fit.process.levels.cpu().double(), []
        for row in rows:
            x, w = treated(fit.record, row)
            found.append((to_numpy(mixture(fit.record.family, levels[row]).cdf(x)), w))
        return found
