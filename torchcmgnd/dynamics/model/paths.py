"""Which parameters move, and which of them move together."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ...model.index_map import IndexMap
from ...model.parameters import SCALE, WEIGHT

Dynamic = str | Iterable[str] | Mapping[str, str]

SLOW, FAST = "slow", "fast"


class Path(NamedTuple):
    """One moving value, added to a parameter of some components."""

    row: int  # of the parameter table
    members: tuple[int, ...]  # the components that it moves
    leverage: bool
    timescale: str = ""  # SLOW or FAST, where a scale has two paths

    @property
    def takes_covariates(self) -> bool:
        return self.row == SCALE and self.timescale != SLOW

    def name(self, model: IndexMap) -> str:
        components = "" if len(self.members) == model.n_components else str(list(self.members))
        return f"{self.timescale} {model.table.rows[self.row].label}{components}".lstrip()


def paths_of(
    model: IndexMap, dynamic: Dynamic, leverage: bool, timescales: int = 1
) -> tuple[Path, ...]:
    """Resolve ``dynamic=``. Every path covers whole tied groups, so they stay tied every day."""
    modes = _modes(model, dynamic)
    if isinstance(timescales, bool) or timescales not in (1, 2):
        raise ValueError(f"timescales must be 1 or 2, got {timescales!r}")
    if timescales == 2 and SCALE not in modes:
        raise ValueError("timescales=2 splits the scale's path, so dynamic must name 'scale'")
    paths = []
    for row, mode in sorted(modes.items()):
        groups = model.free_groups(row)
        if row == WEIGHT:
            groups = groups[1:]  # odds against the first free group
        elif mode == "shared" and groups:
            groups = [tuple(sorted(component for group in groups for component in group))]
        if not groups:
            label = model.table.rows[row].label
            raise ValueError(f"{label} cannot be dynamic: it is not free in this model")
        speeds = (SLOW, FAST) if row == SCALE and timescales == 2 else ("",)
        levered = bool(leverage) and row == SCALE
        paths += [Path(row, group, levered, speed) for group in groups for speed in speeds]
    return tuple(paths)


def _modes(model: IndexMap, dynamic: Dynamic) -> dict[int, str]:
    """For each row that moves, whether it has one path or one for each group."""
    rows = {"weight": WEIGHT, **{name: row for row, name in enumerate(model.table.names)}}
    names = [dynamic] if isinstance(dynamic, str) else dynamic
    names = list(names) if isinstance(names, Iterable) else []
    if not names or not set(names) <= set(rows):
        known = ", ".join(row.name for row in model.table.reported.values())
        raise ValueError(f"dynamic names one or more of {known}; got {dynamic!r}")
    modes = dynamic if isinstance(dynamic, Mapping) else dict.fromkeys(names, "shared")
    for mode in modes.values():
        if mode not in ("shared", "groups"):
            raise ValueError(f"a dynamic parameter is 'shared' or 'groups', got {mode!r}")
    return {rows[name]: mode for name, mode in modes.items()}
