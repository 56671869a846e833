"""Rolling forecasts of risk, and their backtests."""

from .backtests import backtest
from .windows import Rolling, rolling

__all__ = ["Rolling", "backtest", "rolling"]
