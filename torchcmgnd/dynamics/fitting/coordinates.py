"""The coordinates in which a score-driven model is estimated, and the names of its numbers."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...model.coordinates import LOC_REACH, MAX_ATANH, Coordinate, Coordinates, Entry, Units, moving
from ...model.parameters import LEVELS, LOC, Coefficient, Values
from ...results.text import path_label
from ..model.paths import FAST, SLOW, Path
from ..model.recursion import Recursion

POOLS = ("dynamics", "all")
_RESPONSE_REACH = 0.05  # the longest step in a path's response: about the size of a typical one
_NUMBERED_COEFFICIENTS = ("alpha", "beta", "leverage", "phi")


class ScoreCoordinates(Coordinates):
    """The free coordinates of one recursion. ``pool`` says which of them series have in common.

    A response is estimated as it is, so that it can reach zero. A fast path's persistence is a
    share of the slow one's, which keeps the two in order.
    """

    def __init__(self, recursion: Recursion, pool: str | None = None) -> None:
        self.recursion, self.pool, self.pools_levels = recursion, pool, pool == "all"
        p = len(recursion.paths)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(("alpha", "beta", "leverage"), (p,))
        shapes["gamma"] = p, len(recursion.covariates)
        shapes["phi"], shapes["delta"] = (recursion.lags,), (len(recursion.regressors),)
        super().__init__(recursion.model, shapes)

    @cached_property
    def entries(self) -> list[Entry]:
        recursion, places, paths = (
            self.recursion,
            self.places,
            list(enumerate(self.recursion.paths)),
        )
        headings = [f"{path_label(name)} path" for name in recursion.path_names]
        entries = [
            Entry(places[name][p], name, p, f"{name}{p + 1}", headings[p])
            for name in ("alpha", "beta", "leverage")
            for p, path in paths
            if path.leverage or name != "leverage"
        ]
        entries += [
            Entry(places["gamma"][p, i], f"gamma[{name}]", p, f"gamma{p + 1}_{name}", headings[p])
            for i, name in enumerate(recursion.covariates)
            for p, path in paths
            if path.takes_covariates
        ]
        for i, place in enumerate(places["phi"]):
            entries.append(Entry(place, f"phi[{i + 1}]", i, f"phi{i + 1}", "location", "location"))
        for i, (place, name) in enumerate(zip(places["delta"], recursion.regressors, strict=True)):
            entries.append(
                Entry(place, f"delta[{name}]", i, f"delta_{name}", "location", "location")
            )
        return entries

    def label(self, name: str) -> str:
        return f"shape_{name}" if name in _NUMBERED_COEFFICIENTS else name

    @property
    def exchangeable(self) -> bool:
        return all(len(path.members) == self.model.n_components for path in self.recursion.paths)

    def _responses(self, p: int, path: Path) -> Iterator[Coordinate]:
        alpha, leverage = self.places["alpha"][p], self.places["leverage"][p]
        pooled, least_alpha, most_leverage = self.pool is not None, 0.0, math.inf
        if path.timescale == SLOW and path.leverage:
            # Neither a large fall nor a large rise may narrow a path that hardly forgets.
            if np.isnan(self.fixed[[alpha, leverage]]).all():
                for sign in (1.0, -1.0):
                    yield Coordinate({alpha: 0.5, leverage: sign / 2}, pooled, _RESPONSE_REACH, 0.0)
                return
            least_alpha, most_leverage = abs(self.fixed[leverage]), self.fixed[alpha]
        yield Coordinate(moving(alpha), pooled, _RESPONSE_REACH, least_alpha)
        if path.leverage:
            yield Coordinate(
                moving(leverage), pooled, _RESPONSE_REACH, -most_leverage, most_leverage
            )

    def _of_paths(self) -> Iterator[Coordinate]:
        pooled, betas = self.pool is not None, self.places["beta"]
        for p, path in enumerate(self.recursion.paths):
            yield from self._responses(p, path)
            least = 0.0 if path.timescale else -MAX_ATANH
            if path.timescale == SLOW and (fast := self.fixed[betas[p + 1]]) > 0:
                least = min(math.atanh(fast), MAX_ATANH)
            yield Coordinate(moving(betas[p]), pooled, 1.0, least, MAX_ATANH)
            for place in self.places["gamma"][p] if path.takes_covariates else ():
                yield Coordinate(moving(place), pooled, _RESPONSE_REACH)

    def of_coefficients(self) -> Iterator[Coordinate]:
        places = *self.places["phi"], *self.places["delta"]
        of_location = (Coordinate(moving(place), False, LOC_REACH) for place in places)
        every = *self._of_paths(), *of_location
        return (one for one in every if np.isnan(self.fixed[list(one.moves)]).all())

    @cached_property
    def _shares(self) -> list[int]:
        """The paths whose persistence is estimated as a share of the one before."""
        free = np.isnan(self.fixed[self.places["beta"]])
        return [
            p for p, path in enumerate(self.recursion.paths) if path.timescale == FAST and free[p]
        ]

    def to_theta(self, coefficient: Coefficient, values: np.ndarray) -> np.ndarray:
        if coefficient.name != "beta":
            return values
        shares = values.copy()
        for p in self._shares:
            shares[:, p] /= np.maximum(values[:, p - 1], np.finfo(float).eps)
        return np.arctanh(shares.clip(-1, 1))

    def from_theta(self, coefficient: Coefficient, theta: Tensor) -> Tensor:
        if coefficient.name != "beta":
            return theta
        betas = list(theta.tanh().unbind(1))
        for p in self._shares:
            betas[p] = betas[p] * betas[p - 1]
        return torch.stack(betas, 1)

    def coefficient_units(self, units: Units) -> Values:
        delta = units.spread[:, None] / units.regressors
        return {"gamma": 1 / units.covariates[:, None], "delta": delta}

    def about(self, values: Values, origins: Any) -> Values:
        """Lags are taken about the locations, which therefore move by the long-run effect."""
        if not self.recursion.regressors:
            return values
        effect = (values["delta"] * origins).sum(1) / (1 - values["phi"].sum(1))
        rows = list(values[LEVELS].swapaxes(0, 1))
        rows[LOC] = rows[LOC] + effect[:, None]
        levels = torch.stack(rows, 1) if isinstance(effect, Tensor) else np.stack(rows, 1)
        return {**values, LEVELS: levels}

    def in_words(self) -> str:
        """Say what moves, with which terms, and what is pooled."""
        recursion = self.recursion
        words = f"moving {', '.join(map(path_label, recursion.path_names))}"
        terms = [*recursion.covariates, *recursion.regressors]
        if recursion.lags:
            terms.append("1 lag" if recursion.lags == 1 else f"{recursion.lags} lags")
        if terms:
            words += f", with {', '.join(terms)}"
        return f"{words}, pool={self.pool}" if self.pool else words
