"""Candidates that have been evaluated on the exact data."""

from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Assessment, Objective, Problems
from .points import Points
from .ranking import winners


class Solution(NamedTuple):
    """Problems with their outcome."""

    problems: Problems
    converged: Tensor
    blocked: Tensor  # stopped on the brink of a collapse
    assessment: Assessment

    @classmethod
    def assess(
        cls,
        objective: Objective,
        data: Points,
        problems: Problems,
        converged: Tensor,
        blocked: Tensor,
    ) -> "Solution":
        return cls(
            problems, converged, blocked, objective.assess(problems.theta, data, problems.series)
        )

    def best(self, objective: Objective, *others: "Solution") -> "Solution":
        """Keep one candidate for each series and model; the earlier one wins a draw."""
        problems = self.problems.join(*(s.problems for s in others))
        columns = zip(
            *((s.converged, s.blocked, *s.assessment) for s in (self, *others)), strict=True
        )
        converged, blocked, *assessment = (torch.cat(column) for column in columns)
        index = winners(objective.group(problems), Assessment(*assessment))
        kept = Assessment(*(t[index] for t in assessment))
        return Solution(problems.take(index), converged[index], blocked[index], kept)
