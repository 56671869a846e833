"""Pictures of fits and forecasts. Each takes and returns a matplotlib Axes.

Plots of a fit show one series: pick it from a batch with ``fits[name]``. Components are numbered
from 1, as in the columns of ``to_frame``.
"""

from .series import breaches, criteria, density, paths, qq, responsibilities

__all__ = ["breaches", "criteria", "density", "paths", "qq", "responsibilities"]
