"""The keywords that only a fit of several variables takes."""

from typing import NamedTuple

from ..checks import non_negative
from ..fitting.kind import Call


class Settings(NamedTuple):
    """Only ``reg_covar`` is public. The others serve scikit-learn's interface."""

    reg_covar: float = 0.0
    keep_order: bool = False  # leave the components unsorted, in the order of their start
    only_start: bool = False  # return the start, without any iteration

    @classmethod
    def of(cls, call: Call) -> "Settings":
        given = cls(**call.settings)
        return given._replace(reg_covar=non_negative("reg_covar", given.reg_covar))


class Scatters(NamedTuple):
    """What a fit's record holds of its model, beside the family and the constraints."""

    structure: str
    reg_covar: float = 0.0
