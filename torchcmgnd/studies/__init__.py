"""The simulation study and the stock application of arXiv:2506.03285.

Run them as ``python -m torchcmgnd.studies simulation`` and ``... application FILE``.
"""

from .application import Application, descriptive_statistics, run_application
from .simulation import Simulation, run_simulation

__all__ = [
    "Application",
    "Simulation",
    "descriptive_statistics",
    "run_application",
    "run_simulation",
]
