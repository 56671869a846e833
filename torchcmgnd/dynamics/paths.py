"""Which parameters move, and which of them move together."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..model.index_map import IndexMap
from ..model.parameters import SCALE, WEIGHT

ROWS = ("weight", "loc", "scale", "nu")
NU = 3

Dynamic = str | Iterable[str] | Mapping[str, str]

_NAMES = {"weights": WEIGHT, **{name: row for row, name in enumerate(ROWS)}}


class Path(NamedTuple):
    """One moving value, added to a parameter of some components."""

    row: int
    members: tuple[int, ...]
    leverage: bool

    @property
    def n_params(self) -> int:
        return 2 + self.leverage

    def name(self, k: int) -> str:
        return ROWS[self.row] + ("" if len(self.members) == k else str(list(self.members)))


def paths_of(model: IndexMap, dynamic: Dynamic, leverage: bool) -> tuple[Path, ...]:
    """Resolve ``dynamic=``. Every path covers whole tied groups, so ties hold on every day."""
    names = [dynamic] if isinstance(dynamic, str) else dynamic
    if not isinstance(names, Iterable) or not names or not set(names) <= set(_NAMES):
        raise ValueError(f"dynamic names one or more of weights, loc, scale, nu; got {dynamic!r}")
    modes = dynamic if isinstance(dynamic, Mapping) else dict.fromkeys(names, "shared")
    k, paths = model.n_components, []
    for row, mode in sorted({_NAMES[name]: mode for name, mode in modes.items()}.items()):
        if mode not in ("shared", "groups"):
            raise ValueError(f"a dynamic parameter is 'shared' or 'groups', got {mode!r}")
        groups: dict[int, list[int]] = {}
        if row == WEIGHT:
            groups = {i: [i] for i in range(1, k)}  # odds against the first component
        else:
            for i in range(k):
                if model.fixed[row][i] is None:
                    key = model.groups[row][i] if mode == "groups" else 0
                    groups.setdefault(key, []).append(i)
        if not groups:
            raise ValueError(f"{ROWS[row]} cannot be dynamic: it is not free in this model")
        paths += [Path(row, tuple(g), bool(leverage) and row == SCALE) for g in groups.values()]
    return tuple(paths)
