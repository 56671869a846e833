"""The panel's own shock, which ``covariates="market"`` stands for.

On day t it is the mean, over the series that traded, of ``-x[t] / s[t]``, softly bounded, where
``s[t]^2`` is an exponentially weighted mean of that series' squares before t. So it uses
no later day. A series stops counting on the day on which it is known to be halted.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .halts import trades
from .matching import Calendars, comparable, is_dated, positions
from .samples import Sample

MARKET = "market"
_NEWEST_WEIGHT = 0.03  # of a square: a memory of about a month and a half of trading days
_KEPT = 1 - _NEWEST_WEIGHT
_WARM_UP_DAYS = 10  # before which a series' own size is too uncertain for it to count
_BOUND = 8.0  # on one series' fall, as on a score: one crash is not the whole market's
_TILE = 2**18  # days times series that are worked on together, which bounds the memory


def _falls(x: Tensor, squares: Tensor, n_days: Tensor) -> tuple[Tensor, Tensor]:
    """Return each series' bounded fall, zero where it doesn't count, and whether it counts."""
    variance = squares / (1 - _KEPT**n_days)
    counts = (n_days >= _WARM_UP_DAYS) & (variance > 0)
    return torch.where(counts, _BOUND * torch.tanh(-x * variance.rsqrt() / _BOUND), 0.0), counts


@dataclass(frozen=True, eq=False)
class Market:
    """The series that make up the market, what is known of their size, and the shocks so far."""

    names: tuple[Hashable, ...]
    squares: np.ndarray  # each one's exponentially weighted sum of squares
    n_days: np.ndarray  # that each one has traded
    shocks: pd.Series

    @classmethod
    def new(cls, names: Sequence[Hashable]) -> "Market":
        zeros = np.zeros(len(names))
        return cls(tuple(names), zeros, zeros.astype(np.int64), pd.Series([], dtype=float))

    def has_seen(self, samples: Sequence[Sample]) -> bool:
        """Whether any of these values is of a date up to that of the last shock."""
        if self.shocks.empty:
            return False
        calendars, n_seen = Calendars.of(samples), []
        for index in calendars.indexes:
            known, days = comparable(self.shocks.index, index)
            n_seen.append((days <= known[-1]).sum() if is_dated(days) else 0)
        return any(
            n_seen[number] and sample.present[: n_seen[number]].any()
            for sample, number in zip(samples, calendars.numbers, strict=True)
        )

    def after(self, samples: Sequence[Sample]) -> tuple["Market", list[np.ndarray]]:
        """`after_trades`, for series that come without a past by which to judge their halts."""
        return self.after_trades([trades(sample) for sample in samples])

    def after_trades(self, samples: Sequence[Sample]) -> tuple["Market", list[np.ndarray]]:
        """Take in further days; also return the shock on each day of each sample.

        A date that already has a shock keeps it: to change the past, begin with a `new` market.
        A series may come in several samples. An infinite value counts as no trade.
        """
        calendars, members = Calendars.of(samples), {n: i for i, n in enumerate(self.names)}
        days, places = calendars.joined()
        squares, n_days = self.squares.copy(), self.n_days.copy()
        total, count = np.zeros(len(days)), np.zeros(len(days))
        pieces: dict[int, list[int]] = {}
        for i, sample in enumerate(samples):
            if sample.name in members:
                pieces.setdefault(members[sample.name], []).append(i)
        inside, width = list(pieces), max(1, _TILE // max(1, len(days)))
        for rows in (inside[first : first + width] for first in range(0, len(inside), width)):
            x = np.full((len(days), len(rows)), np.nan)
            for column, row in zip(x.T, rows, strict=True):
                for i in pieces[row]:
                    traded = samples[i].present & np.isfinite(samples[i].values)
                    column[places[i][traded]] = samples[i].values[traded]
            traded = ~np.isnan(x)
            terms = pd.DataFrame(np.vstack([squares[rows], x * x]))
            means = terms.ewm(alpha=_NEWEST_WEIGHT, adjust=False, ignore_na=True).mean()
            running = means.to_numpy(copy=True)
            n_before = np.where(traded, n_days[rows] + traded.cumsum(0) - 1.0, 0.0)
            falls, counts = _falls(*map(torch.from_numpy, (x, running[:-1], n_before)))
            total += falls.numpy().sum(1)
            count += counts.numpy().sum(1)
            squares[rows], n_days[rows] = running[-1], n_days[rows] + traded.sum(0)
        shocks = pd.Series(np.where(count > 0, total / count.clip(1), np.nan), days)
        values, record = self._recorded(shocks)
        by_calendar = {n: values[own] for n, own in zip(calendars.numbers, places, strict=True)}
        market = Market(self.names, squares, n_days, record)
        return market, [by_calendar[number] for number in calendars.numbers]

    def _recorded(self, shocks: pd.Series) -> tuple[np.ndarray, pd.Series]:
        """Return the shocks with those of known dates as they were, and all dates' shocks."""
        values = shocks.fillna(0.0).to_numpy(copy=True)
        if not is_dated(shocks.index):
            return values, self.shocks
        if self.shocks.empty:
            return values, shocks.dropna()
        found = positions(self.shocks.index, shocks.index, "the market")
        values[found >= 0] = self.shocks.to_numpy()[found[found >= 0]]
        added = shocks[found < 0].dropna()
        old, new = comparable(self.shocks.index, added.index)
        record = pd.Series(np.concatenate([self.shocks, added]), old.append(new))
        return values, record.sort_index()


class SimulatedMarket:
    """The market along N simulated paths of the series ``names``."""

    def __init__(self, market: Market, names: Sequence[Hashable], like: Tensor) -> None:
        members = {name: i for i, name in enumerate(market.names)}
        rows = np.array([members.get(name, -1) for name in names])
        self.squares = like.new_tensor(np.append(market.squares, np.nan)[rows, None])
        self.n_days = like.new_tensor(np.append(market.n_days, np.nan)[rows, None])

    def shock(self, x: Tensor) -> Tensor:
        """Take in one day (S, N), and return its shock (1, N)."""
        falls, counts = _falls(x, self.squares, self.n_days)
        self.squares, self.n_days = _KEPT * self.squares + _NEWEST_WEIGHT * x * x, self.n_days + 1
        return falls.sum(0, keepdim=True) / counts.sum(0, keepdim=True).clamp_min(1)
