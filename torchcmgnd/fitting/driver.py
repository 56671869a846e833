"""The one way from a call to its results, for every kind of model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from ..checks import one_of
from ..data.doubts import warn_about_weights
from ..data.naming import listed
from ..data.samples import Sample
from ..model.candidates import Candidate
from ..results.record import Record
from ..results.result import Result
from ..results.selection import Selection, chosen_models
from ..running.options import split_keywords
from ..status import FitWarning, Status
from ..warning import warn
from .init import read_init
from .kind import Call, Kind

NEED_ATTENTION = "need attention"
_UNFINISHED = (Status.NOT_CONVERGED, Status.FAILED)

# A result's class, whose attribute ``kind`` estimates it.
_Result = TypeVar("_Result", bound=Result)
# The models, or a function of the samples that gives them.
Models = Sequence[Any] | Callable[[Sequence[Sample]], Sequence[Any]]


def _call(kind: Kind, data: Any, models: Models, keywords: Mapping[str, Any]) -> tuple[Call, bool]:
    """Check the arguments and read the data. Also tell whether that was a single series."""
    if "method" in keywords and not kind.has_methods:
        raise TypeError("this kind of fit has no method to choose")
    keywords = {**keywords, **{n: v for n, v in kind.defaults.items() if keywords.get(n) is None}}
    init, sample_weight = keywords.pop("init", None), keywords.pop("sample_weight", None)
    axis = keywords.pop("axis", 0)
    settings = {name: keywords.pop(name) for name in kind.own_keywords if name in keywords}
    options, runtime = split_keywords(data, keywords)

    samples, single = kind.read(data, sample_weight, axis)
    warn_about_weights(samples)
    models = models(samples) if callable(models) else models
    if init is not None:
        init = read_init(init, samples, models, kind.needed_in_init, kind.further_in_init)
    return kind.prepare(Call(samples, models, options, runtime, init, settings)), single


def _fit_all(
    result: type[_Result], data: Any, models: Models, keywords: Mapping[str, Any]
) -> list[_Result]:
    kind: Kind = result.kind
    call, single = _call(kind, data, models, keywords)
    found = kind.estimate(call)
    if single and all(np.isnan(one.log_likelihood[0]) for one in found):
        raise ValueError(kind.why_unfitted(call, [one.status[0] for one in found]))
    kind.review(call, found)
    shared = call.options, call.runtime, single, call.samples
    return [
        result(Record.of(Candidate(model.family, model.model), *shared, estimates))
        for model, estimates in zip(call.models, found, strict=True)
    ]


def _announce(results: Sequence[Result], chosen: np.ndarray) -> None:
    """Warn once about any trouble. ``chosen`` is each series' choice among the results.

    A model that lost is mentioned only if its search didn't finish, since it might yet have won.
    """
    trouble: dict[Status, list[Hashable]] = {}
    for number, result in enumerate(results):
        for name, status, choice in zip(result.names, result.record.status, chosen, strict=True):
            if status is not Status.CONVERGED and (choice == number or status in _UNFINISHED):
                trouble.setdefault(status, []).append(name)
    if trouble:
        count = sum(map(len, trouble.values()))
        lines = [f"{count} of {len(results) * len(chosen)} fits {NEED_ATTENTION}."]
        lines += [
            f"{listed(list(dict.fromkeys(n)))} [{s}]: {s.advice}." for s, n in trouble.items()
        ]
        warn(" ".join(lines), FitWarning)


def fit_model(result: type[_Result], data: Any, model: Models, /, **keywords: Any) -> _Result:
    """Fit a list of one model, with `fit`'s keywords and the kind's own."""
    (fit,) = _fit_all(result, data, model, keywords)
    _announce([fit], np.zeros(len(fit)))
    return fit


def select_model(
    result: type[Result], data: Any, models: Models, criterion: str, /, **keywords: Any
) -> Selection:
    """Fit several models, and rank them."""
    one_of("criterion", criterion, result.CRITERIA)
    fits = _fit_all(result, data, models, keywords)
    selection = Selection(tuple(fits), criterion)
    _announce(fits, chosen_models(selection))
    return selection
