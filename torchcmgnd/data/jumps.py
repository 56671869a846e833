"""Tells a split that was not adjusted for from a real jump."""

import numpy as np

# A jump looks like a split if it is far beyond the series' ordinary moves, and lies within an
# ordinary move of a split's ratio. All three are in standard deviations of the ordinary moves.
_FAR = 6.0
_NEAR_WHOLE_RATIO = 4.0
_NEAR_THREE_FOR_TWO = 2.0  # tighter, because real crashes are of this size too
SMALLEST_SPLIT = 30.0  # in percent: three for two is a return of -40.5
SD_PER_MEDIAN_MOVE = 1.4826  # as for a normal distribution


def ordinary_move(returns: np.ndarray) -> float:
    """A standard deviation that neither jumps nor unchanged prices move; zero without any move."""
    moves = np.abs(returns[np.abs(returns) > 0])
    return SD_PER_MEDIAN_MOVE * np.quantile(moves, 0.5, method="lower") if len(moves) else 0.0


def like_a_split(returns: np.ndarray, ordinary: np.ndarray | float) -> np.ndarray:
    """Mark the returns in percent that look like a split or a reverse split."""
    size = np.abs(returns)
    with np.errstate(over="ignore"):
        whole_ratio = np.maximum(2, np.exp(size / 100).round())
    near = np.abs(size - 100 * np.log(whole_ratio)) < _NEAR_WHOLE_RATIO * ordinary
    near |= np.abs(returns + 100 * np.log(3 / 2)) < _NEAR_THREE_FOR_TWO * ordinary
    return near & (size > np.maximum(SMALLEST_SPLIT, _FAR * ordinary))
