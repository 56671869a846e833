"""How a dynamic model and its estimates are named in titles and tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..results.reports import estimates_table
from ..results.text import component_label, path_label
from .coordinates import Coordinates

_NUMBERED_COEFFICIENTS = ("alpha", "beta", "leverage", "phi")


def level_label(name: str) -> str:
    """Name a long-run level in tables, apart from a coefficient that a user's shape is named as."""
    return f"shape_{name}" if name in _NUMBERED_COEFFICIENTS else name


class Entry(NamedTuple):
    """One estimated number beside the long-run levels."""

    place: int  # among the flattened estimates
    parameter: str
    position: int  # of its path, or of its lag or regressor
    column: str  # its name in ``to_frame``
    on_path: bool


def entries(coordinates: Coordinates) -> Iterator[Entry]:
    """List the dynamics and the terms in the location, in the order of tables."""
    recursion, places, estimated = coordinates.recursion, coordinates.places, coordinates.estimated
    for name in ("alpha", "beta", "leverage"):
        for p in np.flatnonzero(getattr(estimated, name)).tolist():
            yield Entry(getattr(places, name)[p], name, p, f"{name}{p + 1}", True)
    for i, name in enumerate(recursion.covariates):
        for p in np.flatnonzero(estimated.gamma[:, i]).tolist():
            yield Entry(places.gamma[p, i], f"gamma[{name}]", p, f"gamma{p + 1}_{name}", True)
    for i, place in enumerate(places.phi):
        yield Entry(place, f"phi[{i + 1}]", i, f"phi{i + 1}", False)
    for i, name in enumerate(recursion.regressors):
        yield Entry(places.delta[i], f"delta[{name}]", i, f"delta_{name}", False)


def summary_tables(coordinates: Coordinates, errors: pd.DataFrame) -> list[str]:
    """Lay out one series' standard errors: its levels, its paths, and its location's terms."""
    listed, path_names = list(entries(coordinates)), coordinates.recursion.path_names
    of_paths = errors["parameter"].isin([e.parameter for e in listed if e.on_path])
    of_location = errors["parameter"].isin([e.parameter for e in listed if not e.on_path])
    parts = [
        (errors[~of_paths & ~of_location], component_label),
        (errors[of_paths], lambda p: f"{path_label(path_names[p])} path"),
        (errors[of_location].assign(component=0), lambda _: "location"),
    ]
    return [estimates_table(rows, label) for rows, label in parts if len(rows)]


def dynamics_in_words(coordinates: Coordinates) -> str:
    """Say what moves, with which terms, and what is pooled."""
    recursion = coordinates.recursion
    words = f"moving {', '.join(map(path_label, recursion.path_names))}"
    terms = [*recursion.covariates, *recursion.regressors]
    if recursion.lags:
        terms.append("1 lag" if recursion.lags == 1 else f"{recursion.lags} lags")
    if terms:
        words += f", with {', '.join(terms)}"
    return f"{words}, pool={coordinates.pool}" if coordinates.pool else words
