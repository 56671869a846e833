"""The risk of a weighted sum of series, whose dependence comes from replaying past days."""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import resolve_seed, whole
from ..data.returns import listed
from ..data.samples import labelled, numbers
from ..status import AT_OPTIMUM, FitWarning, Status, explained
from ..torch_modes import autograd_enabled, to_numpy
from .forecasts import FIGURES, Choice, last_date, levels_of
from .scenarios import Scenarios

DEFAULT_PATHS = 20_000
_FEWEST_TAIL_PATHS = 10
_FEWEST_TAIL_DAYS = 5  # past days in the tail, below which the table's note says so
_STALE_AFTER = 5  # days behind the others: longer than a holiday
_TILE = 2**22  # series times days times paths that are simulated together


class Replay(NamedTuple):
    """What some series are to be simulated from, over D days on P paths."""

    scenarios: Scenarios
    columns: np.ndarray  # the series' positions in the scenarios
    orders: np.ndarray  # (D, P): which of the scenarios' paths each path takes on each day
    covariates: Any  # of the coming days, as the user gave them
    regressors: Any


def weights_of(weights: Any, names: Sequence[Hashable]) -> np.ndarray:
    """Return a weight for each series, from weights by name or one for each in order."""
    by_name = isinstance(weights, Mapping | pd.Series)
    values = numbers([value for _, value in weights.items()] if by_name else weights)
    if values is None or not np.isfinite(values).all():
        raise ValueError("weights must be finite numbers, in a dict by name or one for each series")
    if by_name:
        given, position = list(weights.keys()), {name: row for row, name in enumerate(names)}
        if unknown := [name for name in given if name not in position]:
            raise ValueError(f"the weights name {listed(unknown)}, which the fit doesn't have")
        values = np.bincount([position[name] for name in given], values, len(names))
    if len(values) != len(names):
        raise ValueError(f"there are {len(values)} weights for {len(names)} series")
    return values


def check_paths(n_paths: int, levels: np.ndarray) -> None:
    if levels.min() * whole("n_paths", n_paths) < _FEWEST_TAIL_PATHS:
        raise ValueError(f"alpha * n_paths must be at least {_FEWEST_TAIL_PATHS}: raise n_paths")


def past_transforms(choices: Sequence[Choice], held: np.ndarray) -> pd.DataFrame:
    """Return what ranks the past days of the series that a mask marks, as (days, held series)."""
    samples = choices[0].fit.record.samples
    by_row: dict[int, np.ndarray] = {}
    for fit, rows in (choice.among(held) for choice in choices):
        if len(rows):
            by_row |= dict(zip(rows, fit._transforms(rows), strict=True))
    own = [samples[row] for row in sorted(by_row)]
    if any(s.index is None for s in own) and len({len(s.values) for s in own}) > 1:
        raise ValueError(
            "the series differ in length and have no dates, so their days can't be matched: "
            "fit them as pandas objects, or as a table with NaN on the missing days"
        )
    return labelled(own, [by_row[row] for row in sorted(by_row)], single=False)


def tiles(rows: np.ndarray, n_paths: int) -> Iterator[np.ndarray]:
    """Cut series into groups that are simulated together."""
    size = max(1, _TILE // n_paths)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def tail_figures(returns: np.ndarray, alpha: float) -> np.ndarray:
    """Return `FIGURES` on a new last axis, from equally likely returns on the last axis."""
    var = -np.quantile(returns, alpha, axis=-1, method="hazen")
    beyond = np.maximum(-returns - var[..., None], 0).mean(-1)
    return np.stack([var, var + beyond / alpha, returns.std(-1)], -1)


def _simulated_returns(choices: Sequence[Choice], weights: np.ndarray, days: Replay) -> np.ndarray:
    """The portfolio's return on each path."""
    held, total = weights != 0, np.zeros(days.scenarios.n_paths)
    column = held.cumsum() - 1
    for fit, own in (choice.among(held) for choice in choices):
        for rows in tiles(own, days.orders.size):
            with autograd_enabled():
                sums = fit._replayed(rows, days._replace(columns=column[rows]))
            total += weights[rows] @ to_numpy(sums)
    return total


def _statuses(choices: Sequence[Choice], held: np.ndarray) -> dict[Status, list[Hashable]]:
    """The held series by their status, the gravest first."""
    found: dict[Status, list[Hashable]] = {}
    for fit, rows in (choice.among(held) for choice in choices):
        for row in rows:
            found.setdefault(fit.record.status[row], []).append(fit.record.samples[row].name)
    return {status: found[status] for status in reversed(Status) if status in found}


def _cautions(transforms: pd.DataFrame, n_days: int, alpha: float) -> list[str]:
    notes = []
    if alpha * n_days < _FEWEST_TAIL_DAYS and transforms.shape[1] > 1:
        notes.append(f"{n_days} past days say little about joint falls this rare")
    recent = transforms.dropna(how="all").tail(_STALE_AFTER + 1)
    if stale := list(recent.columns[recent.count() == 0]):
        notes.append(f"{listed(stale)} stopped before the others, so its forecast is an old one")
    return notes


def portfolio_table(
    choices: Sequence[Choice],
    weights: Any,
    alpha: Any,
    n_days: int,
    n_paths: int,
    seed: int | None,
    covariates: Any,
    regressors: Any,
) -> pd.DataFrame:
    """See `Mixed.portfolio_risk`."""
    samples, levels = choices[0].fit.record.samples, levels_of(alpha)
    weights, n_days = weights_of(weights, choices[0].fit.names), whole("n_days", n_days)
    check_paths(n_paths, levels)
    held, rng = weights != 0, np.random.default_rng(resolve_seed(seed))
    if not held.any():
        raise ValueError("the portfolio is empty: all its weights are zero")
    statuses = _statuses(choices, held)
    gravest = next(iter(statuses))
    if gravest in AT_OPTIMUM:
        transforms = past_transforms(choices, held)
        scenarios = Scenarios.of(transforms, n_paths, rng)
        orders = np.stack([rng.permutation(scenarios.n_paths) for _ in range(n_days)])
        days = Replay(scenarios, np.arange(held.sum()), orders, covariates, regressors)
        returns = _simulated_returns(choices, weights, days)
        figures = np.stack([tail_figures(returns, level) for level in levels])
        n_past, date = len(scenarios.days), transforms.last_valid_index()
        notes = ["; ".join(_cautions(transforms, n_past, level)) for level in levels]
    else:
        unsound = {s: names for s, names in statuses.items() if s not in AT_OPTIMUM}
        note = "; ".join(f"{listed(names)} is {explained(s)}" for s, names in unsound.items())
        warnings.warn(f"the portfolio has no risk figure: {note}", FitWarning, stacklevel=3)
        figures, notes = np.full((len(levels), len(FIGURES)), np.nan), [note] * len(levels)
        n_past, date = 0, None
    dated = last_date(samples[held.argmax()]) is not None
    return pd.DataFrame(
        {
            "series": "portfolio",
            "alpha": levels,
            **dict(zip(FIGURES, figures.T, strict=True)),
            "n_days": n_days,
            "n_past_days": n_past,
            "status": gravest.value,
            "last_date": [date if dated else None] * len(levels),
            "note": notes,
        }
    )
