"""Series and days as messages name them."""

from collections.abc import Hashable, Sequence


def describe(name: Hashable) -> str:
    return "the series" if name is None else f"series {name!r}"


def day_name(label: Hashable) -> str:
    return str(label).removesuffix(" 00:00:00")


def first_few(texts: Sequence[str], count: int = 5) -> str:
    """List up to ``count`` texts for a message, and say how many more there are."""
    more = len(texts) - count
    return ", ".join(texts[:count]) + (f" and {more} more" if more > 0 else "")


def listed(names: Sequence[Hashable]) -> str:
    """Name the first few series."""
    if len(names) == 1:
        return describe(names[0])
    return "series " + first_few(list(map(repr, names)))
