"""Brings the content of files from earlier releases to today's form, one version at a time."""

from typing import Any

import numpy as np

from ..checks import LIMITS
from .encoding import decode_array, encode_array

VERSION = 3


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


def _n_days_to_last(series: dict[str, Any]) -> int:
    return int(np.flatnonzero(~np.isnan(decode_array(series["values"]))).max(initial=-1)) + 1


def _with_zeros(term: dict[str, Any]) -> dict[str, Any]:
    return {
        **term,
        "arrays": [encode_array(np.nan_to_num(decode_array(a))) for a in term["arrays"]],
    }


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 2 took a halt's zeros for calm days, and a blank regressor for zero: they stay so.

    It had no limit on the starts, of which a refit now makes as many as it may.
    """
    fits = []
    for entry in content["fits"]:
        if "state" in entry["arrays"]:
            first = np.array(list(map(_n_days_to_last, content["series"])), dtype=np.int64)
            arrays = {**entry["arrays"], "halts_from": encode_array(first, readable=True)}
            entry = {**entry, "arrays": arrays}
        if regressors := entry["settings"].get("regressors"):
            settings = {**entry["settings"], "regressors": list(map(_with_zeros, regressors))}
            entry = {**entry, "settings": settings}
        if (entry["options"]["n_starts"] or 0) > LIMITS["n_starts"]:
            entry = {**entry, "options": {**entry["options"], "n_starts": LIMITS["n_starts"]}}
        fits.append(entry)
    return {**content, "fits": fits}


_STEPS = {1: _from_version_1, 2: _from_version_2}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Return content of the given version as `VERSION` writes it."""
    for step in range(version, VERSION):
        content = _STEPS[step](content)
    return content
