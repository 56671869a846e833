"""What a search found, as plain arrays that chunks fill in and a `Record` then keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..data.samples import padded
from ..data.terms import Inputs
from ..data.ties import Ties
from ..status import Status


@dataclass
class Estimates:
    """One model's results in the data's units, with the series on the first axis.

    Attributes
    ----------
    arrays : dict of ndarray
        ``parameters``, ``log_likelihood``, ``n_iter``, and whatever else the kind keeps.
    status : ndarray of Status
    history : list of ndarray
        Each series' objective by iteration; empty where none was kept.
    ties : list of Ties
    structure, inputs, pool_size
        As in `Record`.
    """

    arrays: dict[str, np.ndarray]
    status: np.ndarray
    history: list[np.ndarray] = field(default_factory=list)
    ties: list[Ties] = field(default_factory=list)
    structure: Any = None
    inputs: Inputs = field(default_factory=Inputs)
    pool_size: int = 0

    def __post_init__(self) -> None:
        self.history = self.history or [np.empty(0)] * len(self.status)
        self.ties = self.ties or [Ties()] * len(self.status)

    @classmethod
    def blank(cls, n: int, shapes: Mapping[str, tuple[int, ...]]) -> "Estimates":
        """Return ``n`` failures, with room for one series' array of each of these shapes."""
        shapes = {**shapes, "log_likelihood": ()}
        arrays = {name: np.full((n, *shape), np.nan) for name, shape in shapes.items()}
        status = np.array([Status.FAILED] * n, dtype=object)
        return cls({**arrays, "n_iter": np.zeros(n, dtype=np.int64)}, status)

    @property
    def parameters(self) -> np.ndarray:
        return self.arrays["parameters"]

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.arrays["log_likelihood"]

    @property
    def usable(self) -> np.ndarray:
        return np.array([status.usable for status in self.status], dtype=bool)

    def put(self, rows: Sequence[int] | np.ndarray, other: "Estimates") -> None:
        """Take in the results of the series at these positions."""
        for name, array in other.arrays.items():
            self.arrays[name][rows] = array
        self.status[rows] = other.status
        for row, history, ties in zip(rows, other.history, other.ties, strict=True):
            self.history[row], self.ties[row] = history, ties

    def fail(self, mask: np.ndarray, status: Status) -> None:
        """Blank the series that a mask marks."""
        for array in self.arrays.values():
            array[mask] = np.nan if array.dtype.kind == "f" else 0
        for row in np.flatnonzero(mask):
            self.status[row], self.history[row] = status, np.empty(0)

    def fail_unless_finite(self) -> None:
        """Blank the series for which any number is not finite."""
        finite = [np.isfinite(a).all(tuple(range(1, a.ndim))) for a in self.arrays.values()]
        self.fail(~np.all(finite, 0), Status.FAILED)

    def kept(self, history: bool) -> dict[str, np.ndarray]:
        """Return the numbers that a result keeps."""
        return {**self.arrays, **({"history": padded(self.history, np.nan)} if history else {})}
