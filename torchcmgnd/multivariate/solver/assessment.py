"""How good each problem's mixture is, and whether one of its components has collapsed."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...distributions.matrices import inverse
from ...model.collapse import MIN_CORE, CoreSums
from ...model.parameters import SCALE
from ..tails import NU
from .objective import Objective, cost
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


def _mean_core(core: CoreSums, alike: Tensor) -> CoreSums:
    """Average over the components (P, K, K) of one scale and shape, which can only shrink together.

    A small cluster in many variables may have hardly any rows near its centre, and be sound.
    """
    shares, squares = ((alike * t[:, None]).sum(-1) for t in (core.shares, core.squares))
    return CoreSums(core.counts, shares, squares * alike.sum(-1))


def assess(objective: Objective, problems: Problems) -> Assessment:
    """Evaluate each problem, and look for the three kinds of collapse.

    A component can shrink onto a point, or put a spike on one. A full scatter can rest on so few
    observations that they nearly lie in a plane. And any number of them can lie in one exactly.
    With ``reg_covar`` a plane has a thickness, and is sound unless rounding hides that.
    """
    space, tally, radial = objective.space, objective.tally(problems), objective.radial(problems)
    together = space.together[problems.model]
    core = _mean_core(tally.core, together[:, SCALE] * together[:, NU])
    collapsed = torch.minimum(core.thinnest, tally.members.thinnest) < MIN_CORE
    if space.structure == "full" and not objective.regularized:
        collapsed |= tally.sharers.thinnest < space.p - 1 + MIN_CORE
    collapsed |= is_flat(thickness(radial, inverse(problems.factor)))
    value = tally.log_likelihood - cost(space.tails, objective.penalties, radial)
    if objective.log_prior is not None:
        value = value + objective.log_prior(problems).detach()
    value = value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return Assessment(value, tally.log_likelihood, tally.entropy, collapsed)
