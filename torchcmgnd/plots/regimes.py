"""Returns over time, with their regimes shaded behind them."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..results.text import ordinal
from ..torch_modes import to_numpy
from .canvas import axes, finish, one_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WIDE = 8  # inches
_PALEST, _DEEPEST, _OPACITY = 0.3, 0.85, 0.45  # of the shades, from the second state to the last


def regimes(fit: Any, ax: "Axes | None" = None, *, kind: str = "smoothed") -> "Axes":
    """Draw one series' returns, with each day shaded by its states. The 1st state stays white.

    Parameters
    ----------
    fit : RegimeFit
    ax : Axes, optional
    kind : {"smoothed", "filtered", "predicted"}
        Which probabilities: a shade fills that share of the height. Only the last two were known on
        the day.
    """
    fit, sample, title = one_fit(fit, hasattr(fit, "state_probabilities"), "a RegimeFit")
    from matplotlib import colormaps

    ax, present = axes(ax, _WIDE), sample.present
    labels = sample.labels
    days = (labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels)[present]
    shares, stays = (
        fit.state_probabilities(kind).to_numpy()[present],
        list(enumerate(to_numpy(fit.durations))),
    )
    ax.plot(days, sample.values[present], color="0.2", linewidth=0.5, label="return")
    shades = colormaps["OrRd"](np.linspace(_DEEPEST, _PALEST, fit.n_components - 1), _OPACITY)
    low, height = sample.values[present].min(), np.ptp(sample.values[present])
    ax.stackplot(
        days,
        np.full(len(days), low),
        height * shares[:, :0:-1].T,
        colors=["none", *shades],
        labels=[
            "",
            *(f"{ordinal(k)} state, mean stay {stay:.0f} days" for k, stay in stays[:0:-1]),
        ],
        linewidth=0,
        zorder=0,
    )
    ax.set_ylabel("return")
    ax.margins(x=0)
    return finish(ax, title)
