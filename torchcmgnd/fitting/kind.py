"""The contract: what every kind of model declares, so that one driver can fit it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ..data.doubts import warn_about_stray_repeats
from ..data.naming import describe
from ..data.returns import warn_about_prices
from ..data.samples import Sample, as_samples
from ..data.ties import discarded_shares, warn_about_discards, warn_about_repeats
from ..model.family import Family
from ..model.parameters import LEVELS, Coefficient, ParameterTable, table_of
from ..results.estimates import Estimates
from ..running import chunks
from ..running.options import Options
from ..running.runtime import Runtime
from ..status import Status
from .init import Init

# For each family, by its name, arrays with a row for each series; NaN where one has no start.
Starts = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Call:
    """What was asked for, checked.

    Attributes
    ----------
    models : sequence of Candidate
        Or of a kind's own models, which also have a ``family`` and a ``model``.
    settings : dict
        The keywords that only this kind takes, as they were given.
    """

    samples: Sequence[Sample]
    models: Sequence[Any]
    options: Options
    runtime: Runtime
    init: Init | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


class Kind:
    """How one kind of model is estimated. It holds no state, and brings only its mathematics.

    A kind writes `estimate_chunk`, `shapes` and `footprint`. Reading, checking, chunks, threads,
    executors, statuses for bad series and warnings come from here and from the driver.
    """

    coefficients: ClassVar[tuple[Coefficient, ...]] = ()  # beside the components' parameters
    own_keywords: ClassVar[tuple[str, ...]] = ()  # which go to `Call.settings`
    defaults: ClassVar[Mapping[str, Any]] = {}  # in place of `fit`'s, such as for tol
    has_methods: ClassVar[bool] = False  # whether it takes ``method=``
    in_time_order: ClassVar[bool] = False
    # The keys that a dict must have as ``init``, and any that it may have beyond the table's.
    needed_in_init: ClassVar[tuple[str, ...]] = ("loc", "scale")
    further_in_init: ClassVar[tuple[str, ...]] = ()

    def table(self, family: Family) -> ParameterTable:
        """The parameters that can be tied, fixed and started from, and that a prior sees."""
        return table_of(family, self.coefficients)

    def shapes(self, model: Any) -> Mapping[str, tuple[int, ...]]:
        """The shape of each array that one series' fit keeps, beside its log-likelihood."""
        raise NotImplementedError

    def footprint(self, call: Call, length: int) -> float:
        """Estimate the bytes of working memory for one series of this length."""
        raise NotImplementedError

    def estimate_chunk(
        self, call: Call, samples: list[Sample], starts: Starts | None
    ) -> list[Estimates]:
        """Fit each model to a few sound samples, of which all have `starts` or none has.

        This may run on another thread or machine, where ``call`` has no samples and no ``init``.
        """
        raise NotImplementedError

    def read(self, data: Any, sample_weight: Any, axis: int) -> tuple[list[Sample], bool]:
        """Return the samples in the data, and whether it was a single one."""
        samples, single = as_samples(data, sample_weight, axis, self.in_time_order)
        warn_about_prices(samples)
        if not self.in_time_order:
            warn_about_stray_repeats(samples)
        return samples, single

    def prepare(self, call: Call) -> Call:
        """Read any settings that are data themselves, and leave out the days that they lack."""
        return call

    def starts(self, init: Init, call: Call) -> Starts:
        """Return whichever of the levels and the coefficients ``init`` gives."""
        starts, models = {}, call.models
        for family in {one.family.name: one.family for one in models}.values():
            own = [one for one in models if one.family is family]
            shapes, table = self.shapes(own[0]), own[0].model.table
            given = init.given.keys() & table.named_coefficients.keys()
            starts[family.name] = {name: init.get(name, shapes[name]) for name in given}
            if "loc" in init.given:
                starts[family.name][LEVELS] = init.levels([one.model for one in own])
        return starts

    def too_few(self, samples: Sequence[Sample], models: Sequence[Any]) -> np.ndarray:
        """Mark, as (models, series), where there are fewer distinct values than parameters."""
        distinct = [0 if s.problem else len(np.unique(s.values[s.present])) for s in samples]
        return np.array([[max(2, one.model.n_params)] for one in models]) > distinct

    def has_large_operations(self, call: Call) -> bool:
        """Whether torch can share even a small chunk's work among threads; it then isn't fused."""
        return False

    def estimate(self, call: Call) -> list[Estimates]:
        """Fit every model to every sample, chunk by chunk."""
        samples, large = call.samples, self.has_large_operations(call)
        results = [Estimates.blank(len(samples), self.shapes(model)) for model in call.models]
        too_few = self.too_few(samples, call.models)
        wanted = np.array([sample.problem is None for sample in samples]) & ~too_few.all(0)
        starts = self.starts(call.init, call) if call.init else {}

        runtime = replace(call.runtime, compile=call.runtime.compile and not large)
        portable = replace(call, samples=(), init=None, runtime=replace(runtime, executor=None))
        work, footprint = partial(self.estimate_chunk, portable), partial(self.footprint, call)
        given = starts if any(starts.values()) else None
        for rows, parts in chunks.run_from_starts(
            work, samples, wanted, footprint, runtime, given, large
        ):
            for result, part in zip(results, parts, strict=True):
                result.put(rows, part)

        for result, short in zip(results, too_few, strict=True):
            result.fail(short, Status.TOO_FEW_OBSERVATIONS)
            for row, sample in enumerate(samples):
                result.status[row] = sample.problem or result.status[row]
        return results

    def why_unfitted(self, call: Call, statuses: Sequence[Status]) -> str:
        """Say why no model could be fitted to a call's one sample, given each model's status."""
        (sample,), counts = call.samples, ""
        if statuses[0] is Status.TOO_FEW_OBSERVATIONS:
            distinct = len(np.unique(sample.observed()[0]))
            counts = f" ({distinct} against {min(one.model.n_params for one in call.models)})"
        return f"cannot fit {describe(sample.name)}: {statuses[0].advice}{counts}"

    def review(self, call: Call, results: Sequence[Estimates]) -> None:
        """Warn of anything in the data that the results have brought to light."""
        names, ties = [sample.name for sample in call.samples], results[0].ties
        warn_about_repeats(names, ties)
        warn_about_discards(names, discarded_shares(ties, [s.n_obs for s in call.samples]))
