"""What a search found, as plain arrays that chunks fill in and a `Record` then keeps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.samples import padded
from ..status import Status


@dataclass
class Estimates:
    """One candidate's results, with the series on the first axis."""

    parameters: np.ndarray  # (series, R, K)
    log_likelihood: np.ndarray
    entropy: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray  # of Status
    history: np.ndarray  # of arrays, or of None where none was kept

    @classmethod
    def blank(cls, n: int, shape: tuple[int, ...]) -> "Estimates":
        return cls(
            parameters=np.full((n, *shape), np.nan),
            log_likelihood=np.full(n, np.nan),
            entropy=np.full(n, np.nan),
            n_iter=np.zeros(n, dtype=np.int64),
            status=np.array([Status.FAILED] * n, dtype=object),
            history=np.empty(n, dtype=object),
        )

    def put(self, rows: Sequence[int] | np.ndarray, other: "Estimates") -> None:
        for name, array in vars(self).items():
            array[rows] = getattr(other, name)

    def fail(self, mask: np.ndarray, status: Status) -> None:
        for array in vars(self).values():
            array[mask] = {"f": np.nan, "i": 0, "O": None}[array.dtype.kind]
        self.status[mask] = np.array([status], dtype=object)

    @property
    def usable(self) -> np.ndarray:
        return np.array([status.usable for status in self.status], dtype=bool)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the numbers that a result keeps."""
        arrays = {name: array for name, array in vars(self).items() if array.dtype != object}
        if any(own is not None for own in self.history):
            rows = [np.empty(0) if own is None else own for own in self.history]
            arrays["history"] = padded(rows, np.nan)
        return arrays
