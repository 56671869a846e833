"""Brings the content of files from earlier releases to today's form, one version at a time."""

from typing import Any

VERSION = 2


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had rows for loc, scale and nu alone, and one kind of fit to a file."""
    kind, settings = content["kind"], content["settings"]
    ranked = kind == "selection"
    fits = []
    for entry in content["fits"]:
        k = len(entry["groups"][0])
        names = ("weights", "loc", "scale", "nu")
        fits.append(
            {
                **entry,
                "kind": "fit" if ranked else kind,
                "settings": {} if ranked else settings,
                "groups": dict(zip(names, [list(range(k)), *entry["groups"]], strict=True)),
                "fixed": dict(zip(names, [[None] * k, *entry["fixed"]], strict=True)),
                # These fits had no penalty on the weights, whatever today's default is.
                "options": {**entry["options"], "weight_penalty": 0.0, "log_prior": False},
            }
        )
    kept = {name: content[name] for name in ("single", "series", "indexes")}
    return {**kept, "fits": fits, "criterion": settings["criterion"] if ranked else None}


_STEPS = {1: _from_version_1}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Return content of the given version as `VERSION` writes it."""
    for step in range(version, VERSION):
        content = _STEPS[step](content)
    return content
