"""Candidates that have been evaluated on the exact data."""

from typing import NamedTuple

from torch import Tensor

from ...optimize import batches
from ...optimize.ranking import winners
from .objective import Assessment
from .problems import Problems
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
        return batches.take(self, index)

    def best(self, space: Space, *others: "Solution") -> "Solution":
        """Keep one candidate for each series and model; the earlier one wins a draw."""
        joined = batches.join(self, *others)
        return joined.take(winners(space.pair(joined.problems), joined.assessment, joined.demoted))
