"""Candidates that have been evaluated on the exact data."""

from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Assessment
from .problems import Problems
from .ranking import winners
from .space import Space


class Solution(NamedTuple):
    """Problems with their outcome."""

    problems: Problems
    converged: Tensor
    blocked: Tensor  # stopped on the brink of a collapse
    demoted: Tensor  # ranked below every optimum, as whatever is blocked is as a rule
    assessment: Assessment

    @property
    def unsound(self) -> Tensor:
        return self.assessment.collapsed | self.demoted

    def take(self, index: Tensor) -> "Solution":
        return Solution(
            self.problems.take(index),
            self.converged[index],
            self.blocked[index],
            self.demoted[index],
            self.assessment.take(index),
        )

    def best(self, space: Space, *others: "Solution") -> "Solution":
        """Keep one candidate for each series and model; the earlier one wins a draw."""
        everyone = (self, *others)
        joined = Solution(
            self.problems.join(*(other.problems for other in others)),
            torch.cat([one.converged for one in everyone]),
            torch.cat([one.blocked for one in everyone]),
            torch.cat([one.demoted for one in everyone]),
            Assessment(*map(torch.cat, zip(*(one.assessment for one in everyone), strict=True))),
        )
        return joined.take(winners(space.pair(joined.problems), joined.assessment, joined.demoted))
