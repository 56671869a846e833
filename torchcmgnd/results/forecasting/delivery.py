"""What an update brings to a fit's history: later days, late ones, and corrections."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch

from ...data.matching import is_dated, on_days, positions, share_labels
from ...data.naming import day_name, describe, listed
from ...data.samples import Sample
from ...data.splicing import Merged, Splice, splices_of
from ...data.terms import Inputs, Rows, Term, rows_of
from ...model.parameters import SCALE
from ...torch_modes import to_numpy
from ...warning import warn
from ..record import Record
from .new_days import given_terms
from .timeline import Timeline

_AGREEMENT = 1e-5  # of a series' scale: allows for values that went through a text file

Withdrawn = Mapping[Hashable, pd.Index]  # by series: known days that have no value after all
_T = TypeVar("_T")


def tolerances(fit: Timeline) -> np.ndarray:
    """Return by how much each series' known values may differ when they come again."""
    return _AGREEMENT * to_numpy(fit.process.levels[:, SCALE]).max(-1)


class _Change(NamedTuple):
    """Known days of one series, or of one term, that now have other values."""

    what: str
    labels: pd.Index
    before: np.ndarray
    after: np.ndarray

    def at(self, i: int) -> str:
        now = "no value" if np.isnan(self.after[i]) else f"{self.after[i]:.8g}"
        day = day_name(self.labels[i])
        return f"{self.what} had {self.before[i]:.8g} on {day}, and now has {now}"


def _settle(changes: Sequence[_Change], revise: bool) -> None:
    """Refuse changes, or else say how many there are and how large."""
    if not changes:
        return
    if not revise:
        raise ValueError(
            f"the new days disagree with days that the fit has already seen: {changes[0].at(0)}. "
            "If the history was corrected, pass revise=True, or refit with init="
        )
    sizes = [np.abs(np.nan_to_num(change.after) - change.before) for change in changes]
    largest, count = int(np.argmax([size.max() for size in sizes])), sum(map(len, sizes))
    warn(
        f"revised {count} known value{'s' * (count > 1)}, by at most {sizes[largest].max():.4g}: "
        f"{changes[largest].at(int(sizes[largest].argmax()))}"
    )


def _shared(function: Callable[..., _T], *columns: Sequence[Any]) -> list[_T]:
    """Map over the series, once for the same objects, so that what they shared stays shared."""
    known: dict[tuple[int, ...], _T] = {}
    results = []
    for arguments in zip(*columns, strict=True):
        if (key := tuple(map(id, arguments))) not in known:
            known[key] = function(*arguments)
        results.append(known[key])
    return results


class _Part(NamedTuple):
    """Some of an update's days."""

    labels: pd.Index | None
    places: np.ndarray  # among all days


@dataclass(frozen=True, eq=False)
class Delivery:
    """An update's values, merged with each series' known ones."""

    fit: Timeline
    given: Sequence[Sample]
    splices: Sequence[Splice]
    merged: Sequence[Merged]

    @classmethod
    def of(cls, fit: Timeline, given: Sequence[Sample], withdrawn: Withdrawn) -> "Delivery":
        samples = fit.record.samples
        splices, merged = splices_of(samples, given), []
        for old, new, splice, tolerance in zip(
            samples, given, splices, tolerances(fit), strict=True
        ):
            one = Merged.of(splice.known(old.values), splice.given(new.values), tolerance)
            if old.name in withdrawn:
                one = one.without(positions(splice.labels, withdrawn[old.name], "the fit"))
            merged.append(one)
        return cls(fit, given, splices, merged)

    @cached_property
    def _n_known(self) -> list[int]:
        """For each series, how many of all days reach to its last known value."""
        pairs = zip(self.fit.record.samples, self.splices, strict=True)
        return [splice.reach(old.n_days_to_last) for old, splice in pairs]

    @cached_property
    def rewritten(self) -> np.ndarray:
        """Mark the series of which a day up to the last known one came late, or has changed."""
        return np.array(list(map(Merged.touches, self.merged, self._n_known)), dtype=bool)

    def _parts(self, earlier: Sequence[np.ndarray]) -> list[_Part]:
        """The update's days after each series' last, and these earlier ones of all days."""
        known: dict[tuple[int, int, bytes], _Part] = {}
        parts = []
        for new, splice, n, days in zip(
            self.given, self.splices, self._n_known, earlier, strict=True
        ):
            if (key := (id(splice), n, (days := days[days < n]).tobytes())) not in known:
                wanted = (splice.places >= n) | np.isin(splice.places, days)
                index = None if new.index is None else new.index[splice.rows[wanted]]
                known[key] = _Part(index, splice.places[wanted])
            parts.append(known[key])
        return parts

    def _samples(self, parts: Sequence[_Part]) -> list[Sample]:
        return [
            Sample(name, one.values[part.places], index=part.labels)
            for name, one, part in zip(self.fit.names, self.merged, parts, strict=True)
        ]

    @cached_property
    def _later_parts(self) -> list[_Part]:
        return self._parts([np.empty(0, dtype=int)] * len(self.merged))

    @cached_property
    def later(self) -> list[Sample]:
        """Each series' days after its last known value."""
        return self._samples(self._later_parts)

    @cached_property
    def news(self) -> list[Sample]:
        """The `later` days, and any that came late or have changed."""
        if not self.rewritten.any():
            return self.later
        return self._samples(self._parts([np.union1d(m.added, m.changed) for m in self.merged]))

    def on_later(self, terms: Mapping[str, Rows]) -> dict[str, Rows]:
        """Cut terms of all days down to the `later` ones."""
        return {
            name: _shared(lambda row, part: row[part.places], rows, self._later_parts)
            for name, rows in terms.items()
        }

    def with_later(self, old: Rows, new: Rows) -> list[np.ndarray]:
        """Join a term's values on the known days and on the `later` ones."""

        def joined(old: np.ndarray, new: np.ndarray, splice: Splice, part: _Part) -> np.ndarray:
            values = splice.known(old)
            values[part.places] = new
            return values

        return _shared(joined, old, new, self.splices, self._later_parts)

    def differs(self, old: Rows, new: Rows, tolerance: float) -> np.ndarray:
        """Mark the series for which a term has another value on a day that they have seen."""

        def days(old: np.ndarray, new: np.ndarray, splice: Splice) -> np.ndarray:
            now = new[splice.old_places]
            return np.flatnonzero(
                (np.abs(now - old) > tolerance) | (np.isnan(now) != np.isnan(old))
            )

        pairs = zip(self.fit.record.samples, _shared(days, old, new, self.splices), strict=True)
        return np.array([len(own) > 0 and sample.present[own].any() for sample, own in pairs])

    def _change(self, what: str, row: int, one: Merged, days: np.ndarray) -> list[_Change]:
        if len(days) == 0:
            return []
        labels = self.splices[row].labels
        labels = pd.Index(days) if labels is None else labels[days]
        return [_Change(what, labels, one.known[days], one.values[days])]

    def _merged_term(self, what: str, term: Term, old: Rows) -> list[Merged]:
        """A term must cover the days that are added. With labels it may also repeat known ones."""
        parts = self._parts([one.added for one in self.merged])
        needed = rows_of(what, [term], self._samples(parts))[term.name]
        assert needed is not None

        def by_label(old: np.ndarray, column: Sample, splice: Splice) -> Merged:
            given = on_days(column.values, column.index, splice.labels, splice.n_days, term.name)
            known = old[~np.isnan(old)]
            size = np.abs(known).mean() if len(known) else 0.0
            return Merged.of(splice.known(old), given, _AGREEMENT * size)

        def by_position(old: np.ndarray, new: np.ndarray, splice: Splice, part: _Part) -> Merged:
            given = np.full(splice.n_days, np.nan)
            given[part.places] = new
            return Merged.of(splice.known(old), given, np.inf)

        columns = term.columns * (len(old) // len(term.columns))
        if all(_shared(_has_labels, columns, self.splices, [new.index for new in self.given])):
            return _shared(by_label, old, columns, self.splices)
        return _shared(by_position, old, needed, self.splices, parts)

    def _term_changes(self, what: str, merged: Sequence[Merged]) -> list[_Change]:
        """A change counts once, however many series share it, and not on days that none saw."""
        seen: dict[int, tuple[int, np.ndarray]] = {}
        for row, (one, own) in enumerate(zip(merged, self.merged, strict=True)):
            if len(one.changed):
                days = one.changed[~np.isnan(own.known[one.changed])]
                seen[id(one)] = row, np.union1d(days, seen.get(id(one), (row, days))[1])
        return [
            c for row, days in seen.values() for c in self._change(what, row, merged[row], days)
        ]

    def _joined(
        self, what: str, old: Mapping[str, Rows], given: Sequence[Term]
    ) -> tuple[dict[str, Rows], list[_Change]]:
        """Return the covariates, or the regressors, on all days, and what has changed in them."""
        rows: dict[str, Rows] = {n: _shared(Splice.known, self.splices, old[n]) for n in old}
        changes = []
        for term in (term for term in given if term.columns):
            merged = self._merged_term(what, term, old[term.name])
            changes += self._term_changes(f"the {what.removesuffix('s')} {term.name!r}", merged)
            rows[term.name] = [one.values for one in merged]
        return rows, changes

    @property
    def adds_values(self) -> bool:
        return any(len(one.added) for one in self.merged)

    @property
    def adds_days(self) -> bool:
        pairs = zip(self.fit.record.samples, self.splices, strict=True)
        return any(splice.n_days > len(old.values) for old, splice in pairs)

    def inputs(self, covariates: Any, regressors: Any, revise: bool) -> Inputs:
        """Return the terms on all days, with the market's still to come, once all is agreed."""
        fit, known = self.fit, self.fit.record.inputs
        terms: tuple[list[Term], list[Term]] = [], []
        if self.adds_values or covariates is not None or regressors is not None:
            terms = given_terms(fit.process, fit.names, covariates, regressors, bool(known.market))
        of_covariates, in_covariates = self._joined("covariates", known.covariates, terms[0])
        of_regressors, in_regressors = self._joined("regressors", known.regressors, terms[1])
        in_series = [
            change
            for row, (name, one) in enumerate(zip(fit.names, self.merged, strict=True))
            for change in self._change(describe(name), row, one, one.changed)
        ]
        _settle([*in_series, *in_covariates, *in_regressors], revise)
        self._warn_about_holes()
        return Inputs(of_covariates, of_regressors, known.market)

    def _warn_about_holes(self) -> None:
        """A fitted day may have been left blank on purpose."""
        record = self.fit.record
        names = [
            old.name
            for old, one, splice, n in zip(
                record.samples, self.merged, self.splices, record.n_fitted, strict=True
            )
            if len(one.added) and one.added[0] < splice.reach(n) and old.problem is None
        ]
        if names:
            warn(
                f"the new days fill blanks among the fitted days of {listed(names)}. They move the "
                "state, but the estimates were made without them"
            )

    def record(self, inputs: Inputs) -> Record:
        """Return the record with all days, and no state."""
        record, samples = self.fit.record.without_state(), []
        for old, splice, one in zip(record.samples, self.splices, self.merged, strict=True):
            weights = None if old.weights is None else splice.known(old.weights, fill=1.0)
            if weights is not None:
                weights[one.added] = 1.0
            samples.append(replace(old, values=one.values, weights=weights, index=splice.labels))
        counts = {"n_fitted": record.n_fitted}
        if "halts_from" in record.arrays:
            counts["halts_from"] = record.arrays["halts_from"].tolist()
        arrays = record.arrays | {
            name: record.tensor(list(map(Splice.reach, self.splices, own)), torch.int64)
            for name, own in counts.items()
        }
        return replace(record, samples=tuple(samples), arrays=arrays, inputs=inputs)


def _has_labels(column: Sample, splice: Splice, given: pd.Index | None) -> bool:
    """Whether a term's labels are those of the series' days, and no mere count of its rows."""
    if is_dated(column.index):
        return is_dated(splice.labels)
    return splice.labels is not None and share_labels(column.index, given)
