"""Moves a fit on by new days, without a refit: first its history, and from that its state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.market import MARKET, Market
from ...data.naming import listed
from ...data.samples import Sample, check_time_order
from ...data.terms import Inputs
from ...status import Status
from ...warning import warn
from ..record import Record
from . import new_days
from .delivery import Delivery, Withdrawn
from .doubts import check_dates, check_values, warn_about_halts
from .run import filtered_states
from .timeline import Timeline

_DAYS_TO_RECOGNISE = 20  # so many values don't come again in the same order by chance
_SAME_SHOCK = 1e-12  # the market's shocks differ by so much through rounding alone


def _given(fit: Timeline, data: Any, axis: int) -> tuple[list[Sample], list[Sample]]:
    """Return new days for each series, blank for one that the data lacks or that can't be read."""
    (samples, others), _ = new_days.paired(fit, data, axis)
    readable = [
        s
        for s in samples
        if s and s.problem is not Status.NOT_NUMERIC and not np.isinf(s.values).any()
    ]
    if not readable:
        reason = "text or infinite values" if any(samples) else listed([s.name for s in others])
        raise ValueError(f"cannot update {listed(fit.names)}: the new days hold only {reason}")
    by_name = {sample.name: sample for sample in readable}
    model = max(readable, key=lambda sample: len(sample.values))
    blank = np.full(len(model.values), np.nan)
    lacking = [
        n for n, ok in zip(fit.names, fit.has_estimates, strict=True) if ok and n not in by_name
    ]
    notes = []
    if lacking:
        notes.append(
            f"the new days lack {listed(lacking)}, or hold text or infinite values for it, so its "
            "state and last date stay as they were; a later update can supply those days"
        )
    if others and not fit.record.single:
        notes.append(
            f"the fit has no {listed([s.name for s in others])}, which is left out; to add it, "
            "fit again with init="
        )
    for note in notes:
        warn(note)
    return [by_name.get(n) or Sample(n, blank, index=model.index) for n in fit.names], others


def _repeats(old: Sample, new: Sample) -> bool:
    """Whether new days without labels start with all the known ones, or are the last of them."""
    n = min(len(old.values), len(new.values))
    known = old.values[len(old.values) - n :]
    return (
        (old.index is None or new.index is None)
        and np.array_equal(known, new.values[:n], equal_nan=True)
        and len(np.unique(known)) >= _DAYS_TO_RECOGNISE
    )


def _doubt(delivery: Delivery) -> None:
    """Warn of days that move the state, though they are unlikely to be news."""
    fit, later = delivery.fit, delivery.later
    check_dates(fit, later)
    check_values(fit, delivery.news)
    warn_about_halts(fit, later)
    pairs = zip(fit.record.samples, later, fit.has_estimates, strict=True)
    if names := [new.name for old, new, ok in pairs if ok and _repeats(old, new)]:
        warn(
            f"the new days of {listed(names)} repeat those that the fit has seen, and now count "
            "twice: without dates or labels every day is new, so pass only the later ones"
        )


def _market(
    delivery: Delivery, joined: Timeline, others: Sequence[Sample]
) -> tuple[Market, list[np.ndarray]]:
    """Return the market after all days, and its shocks on each series' days."""
    fit, market = delivery.fit, delivery.fit.record.inputs.market
    assert market is not None
    rewritten = delivery.rewritten.any() or market.has_seen(delivery.later)
    if fit.holds_the_market and (rewritten or market.shocks.empty):
        return joined.market_again()
    if rewritten:
        warn(
            "the market's shock stays as it was on the days that it has seen, since this fit "
            "lacks the other series' history: update the fit of the whole panel instead"
        )
    market, shocks = new_days.market_after(fit, delivery.later, others)
    return market, delivery.with_later(fit.record.inputs.covariates[MARKET], shocks)


def _outdated(delivery: Delivery, inputs: Inputs) -> np.ndarray:
    """Mark the series whose state no longer follows from their known days."""
    fit = delivery.fit
    outdated = delivery.rewritten | fit.reopened(delivery.later)
    before, after = fit.record.inputs, inputs
    for old, new in ((before.covariates, after.covariates), (before.regressors, after.regressors)):
        for name in old:
            outdated |= delivery.differs(old[name], new[name], _SAME_SHOCK * (name == MARKET))
    return outdated


def _state(delivery: Delivery, joined: Timeline) -> Tensor:
    """Filter the later days from the old state, and outdated series from their first day."""
    fit, inputs = delivery.fit, joined.record.inputs
    state, diverged = fit.state.detach().clone(), torch.zeros_like(fit.process.has_estimates)
    if fit.process.is_still:
        return state
    outdated = _outdated(delivery, inputs) & fit.has_estimates
    later = Inputs(delivery.on_later(inputs.covariates), delivery.on_later(inputs.regressors))
    series = [one.packed() for one in fit.following(delivery.later, later, restart=False)]
    if rows := [row for row, one in enumerate(series) if len(one.x) and not outdated[row]]:
        process = fit.process.take(rows)
        _, states, _ = filtered_states(process, state[rows], [series[row] for row in rows])
        state[rows], diverged[rows] = states[..., -1].detach(), process.diverged(states)
    if rows := np.flatnonzero(outdated).tolist():
        again = joined.take(rows)
        _, states, _ = filtered_states(again.process, again.process.at_rest(), again.past())
        state[rows], diverged[rows] = states[..., -1].detach(), again.process.diverged(states)
    fit.process.warn_if_diverged(fit.names, diverged, "filter")
    return state


def updated(
    fit: Timeline,
    data: Any,
    covariates: Any = None,
    regressors: Any = None,
    axis: int = 0,
    revise: bool = False,
    withdrawn: Withdrawn | None = None,
) -> Record:
    """See `Mixed.update`. ``withdrawn`` names known days that are to lose their values."""
    record = fit.record
    if fit.process.is_still:  # its fit took the days in any order
        check_time_order([(sample.name, sample) for sample in record.samples])
    given, others = _given(fit, data, axis)
    delivery = Delivery.of(fit, given, withdrawn or {})
    inputs = delivery.inputs(covariates, regressors, revise)
    if not (delivery.adds_values or delivery.adds_days or _outdated(delivery, inputs).any()):
        return record

    _doubt(delivery)
    joined = Timeline(delivery.record(inputs), fit.process)
    if inputs.market is not None:
        market, shocks = _market(delivery, joined, others)
        joined = joined.with_market(market, shocks)
    return replace(
        joined.record, arrays={**joined.record.arrays, "state": _state(delivery, joined)}
    )
