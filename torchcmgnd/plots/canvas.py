"""What every plot begins with: a figure, one fit and a title."""

from typing import TYPE_CHECKING, Any

from ..data.samples import Sample
from ..results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return plt


def axes(ax: "Axes | None", width: float = 6.4) -> "Axes":
    return pyplot().subplots(figsize=(width, 4), layout="constrained")[1] if ax is None else ax


def titled(name: Any, text: str) -> str:
    """Dollar signs in a name would start a formula."""
    return (text if name is None else f"{name}: {text}").replace("$", r"\$")


def one_fit(fit: Any, kind: type[Result]) -> tuple[Any, Sample, str]:
    if not isinstance(fit, kind):
        raise TypeError(f"this plot takes a {kind.__name__}, got {type(fit).__name__}")
    if len(fit) != 1:
        raise ValueError("a plot shows one series: pick it with fits[name]")
    one = next(iter(fit))
    if one.log_likelihood.isnan():
        raise ValueError(f"there is no fit to plot: {one.status.advice}")
    warning = "" if one.converged else f" ({one.status})"
    return one, one.record.samples[0], titled(one.names[0], one.title + warning)
