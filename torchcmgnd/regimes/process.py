"""A hidden Markov model as a `Process`, whose state is each regime's chance on the next day."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..data.days import Days
from ..model.parameters import LOC, WEIGHT, Coefficient
from ..model.q_function import log_joint
from ..results.forecasting.process import Process
from ..results.text import ordinal
from . import chain

TRANSITIONS = Coefficient("transition_matrix", 0.0, 1.0, component_axes=2)


class RegimeProcess(Process):
    """Each day's mixture has the same components, and the state is its weights."""

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(f"{ordinal(k)} state" for k in range(self.model.n_components))

    @property
    def keeps_its_components(self) -> bool:
        return True

    @property
    def transitions(self) -> Tensor:
        return self.values[TRANSITIONS.name]

    def at_rest(self) -> Tensor:
        return self.levels[:, WEIGHT]

    def mixtures(self, states: Tensor) -> Tensor:
        others = self.levels[:, LOC:].expand(states.shape[-1], -1, -1, -1)
        return torch.cat([states.movedim(-1, 0)[:, :, None], others], 2)

    def news(self, state: Tensor, x: Tensor) -> Tensor:
        """Each regime's log-density, as (S, K, N)."""
        unweighted = torch.cat([torch.ones_like(self.levels[:, :LOC]), self.levels[:, LOC:]], 1)
        return log_joint(self.family, unweighted, x)

    def advance(self, state: Tensor, news: Tensor, covariates: Sequence[Tensor]) -> Tensor:
        return self.transitions.mT @ (state.log() + news).softmax(1)

    def log_density(self, states: Tensor, x: Tensor) -> Tensor:
        return (states.log() + self.news(states, x)).logsumexp(1)

    def evidence(self, days: Days) -> Tensor:
        """What each day says for each regime (S, K, T): less if it is stale, nothing if missing."""
        news = self.news(self.at_rest(), days.x)
        relative = news - news.detach().amax(1, keepdim=True)
        return chain.evidence(relative * (days.fresh * days.present)[:, None])

    def daily_matrices(self, days: Days, moves: Tensor | None = None) -> Tensor:
        """Return (S, K, K, T), with a transition after each day that ``moves``, or is present."""
        steps = days.fresh * (days.present if moves is None else moves)
        transitions = chain.daily_transitions(self.transitions[..., None], steps)
        return self.evidence(days)[:, :, None] * transitions

    def filter(self, days: Days, state: Tensor) -> Tensor:
        return chain.forward(state, self.daily_matrices(days))

    def probabilities(self, days: Days, kind: str) -> Tensor:
        """Return the predicted, filtered or smoothed probabilities, as (S, K, T)."""
        if kind == "smoothed":
            return chain.both_ways(self.at_rest(), self.daily_matrices(days))
        shares = self.filter(days, self.at_rest())[..., :-1]
        shares = shares * self.evidence(days) if kind == "filtered" else shares
        return shares / shares.sum(1, keepdim=True)

    def likeliest(self, days: Days) -> Tensor:
        """Return Viterbi's path, as (S, T)."""
        before_the_last = days.present.cumsum(-1) < days.present.sum(-1, keepdim=True)
        matrices = self.daily_matrices(days, days.present & before_the_last)
        return chain.both_ways(self.at_rest(), matrices, torch.maximum).argmax(1)
