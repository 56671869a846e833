"""Out-of-sample forecasts of risk, their backtests, and comparisons between them."""

from .backtests import backtest
from .forecasts import Rolling
from .scoring import compare, losses
from .walking import WalkForward, walk_forward
from .windows import rolling

__all__ = ["Rolling", "WalkForward", "backtest", "compare", "losses", "rolling", "walk_forward"]
