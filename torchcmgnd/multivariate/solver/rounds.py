"""How many starts each pair of data set and model gets: more, while they disagree."""

from collections.abc import Sequence

import numpy as np

from ..models import Model
from .starts import default_count

_FEWEST = 4  # starts in a first round; each later round doubles their number
_AGREEING = 3  # starts that must have found the best optimum
_PATIENCE = 16  # from this many starts on, a round that finds nothing better is the last
# A start's pass over the data costs rows * K * (p + _WORK_ON_A_DISTANCE). This much of that takes
# about as long as the calls of an iteration, which all the starts share.
_FREE_WORK, _WORK_ON_A_DISTANCE = 2**19, 8


class Rounds:
    """The plan of a search. Its arrays are (series, models), and no pair depends on another.

    Attributes
    ----------
    most, first : ndarray
        The number of starts at most, and in the first round. A short table has many optima and
        cheap starts, so it gets them all at once. So does any table if ``n_starts`` is given.
    noise : ndarray
        The standard deviation of what a model gains on the sketch by fitting noise, which is half a
        chi-square times the rows that each one stands for. Starts that end closer than this agree.
    costly : ndarray
        Whether the passes over the data are most of the cost, so that it pays to stop climbs early.
    """

    def __init__(
        self,
        models: Sequence[Model],
        lengths: np.ndarray,
        sketched: np.ndarray,
        n_starts: int | None,
    ) -> None:
        work = [one.model.n_components * (one.tails.p + _WORK_ON_A_DISTANCE) for one in models]
        free = _FREE_WORK // np.outer(sketched, work)
        self.most = np.broadcast_to(
            [n_starts or default_count(m.model) for m in models], free.shape
        )
        self.first = self.most if n_starts else np.minimum(self.most, free.clip(_FEWEST))
        self.noise = np.outer(lengths / sketched, np.sqrt([one.n_params / 2 for one in models]))
        self.costly = free < self.most

    def after(self, made: np.ndarray, pair: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Say how many starts to have made after the next round.

        Parameters
        ----------
        made : ndarray of shape (series, models)
        pair, value : ndarray of shape (starts,)
            In the order of the rounds. The value of a start that collapsed is ``-inf``.
        """
        wanted = np.array(made)
        for series, model in np.argwhere(made < self.most):
            own = value[pair == series * made.shape[1] + model]
            if not _is_sure(own, self.noise[series, model]):
                wanted[series, model] = min(2 * len(own), self.most[series, model])
        return wanted


def _is_sure(values: np.ndarray, noise: float) -> bool:
    among_the_best = values > values.max() - noise
    nothing_new = len(values) >= _PATIENCE and among_the_best[: len(values) // 2].any()
    return bool(among_the_best.sum() >= _AGREEING or nothing_new)
