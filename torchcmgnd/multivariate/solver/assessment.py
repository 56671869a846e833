"""How good each problem's mixture is, and whether one of its components has collapsed."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...solver.collapse import MIN_CORE
from .objective import Objective
from .space import Problems
from .steps import thickness

# A component thinner than this, in the data's spread, lies in a plane but for rounding.
_FLAT = {torch.float64: 1e-9, torch.float32: 1e-5}


class Assessment(NamedTuple):
    """What one pass without derivatives tells about each problem."""

    value: Tensor  # (P,) the objective; -inf if not a number
    log_likelihood: Tensor  # (P,)
    entropy: Tensor  # (P,) of the responsibilities
    collapsed: Tensor  # (P,)


def is_flat(width: Tensor) -> Tensor:
    return width < _FLAT[width.dtype]


def assess(objective: Objective, problems: Problems) -> Assessment:
    """Evaluate each problem, and look for the three kinds of collapse.

    A component can shrink onto a point, or put a spike on one. A full scatter can rest on so few
    observations that they nearly lie in a plane. And any number of them can lie in one exactly.
    """
    space, tally, radial = objective.space, objective.tally(problems), objective.radial(problems)
    collapsed = tally.core.thinnest < MIN_CORE
    if space.structure == "full":
        collapsed |= tally.members.thinnest < space.p - 1 + MIN_CORE
    collapsed |= is_flat(thickness(radial, objective.whitening(problems)))
    value = tally.log_likelihood - objective.cost(radial)
    if objective.log_prior is not None:
        value = value + objective.log_prior(problems).detach()
    value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return Assessment(value, tally.log_likelihood, tally.entropy, collapsed)
