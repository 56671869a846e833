"""A dynamic fit's structure to and from the settings of a saved file; see docs/layout.md."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..checks import whole
from ..data.market import Market
from ..data.terms import Inputs, Rows
from ..results.record import Record
from ..results.saving import MissingCodeError
from ..storage import encoding
from .fitting.coordinates import ScoreCoordinates
from .model.paths import Path
from .model.recursion import Recursion
from .model.rules import decode_rule, encode_rule


def _encode_terms(terms: Mapping[str, Rows]) -> list[dict[str, Any]]:
    """Write each term's distinct arrays once, and which of them each series has."""
    entries = []
    for name, rows in terms.items():
        distinct = {id(row): row for row in rows}
        numbers = {key: number for number, key in enumerate(distinct)}
        arrays = [encoding.encode_array(array) for array in distinct.values()]
        entries.append({"name": name, "arrays": arrays, "series": [numbers[id(r)] for r in rows]})
    return entries


def _decode_terms(entries: Sequence[dict[str, Any]]) -> dict[str, Rows]:
    terms: dict[str, Rows] = {}
    for entry in entries:
        arrays = [encoding.decode_array(array) for array in entry["arrays"]]
        terms[entry["name"]] = [arrays[number] for number in entry["series"]]
    return terms


def _encode_market(market: Market) -> dict[str, Any]:
    return {
        "names": [encoding.encode_label(name) for name in market.names],
        "squares": encoding.encode_array(market.squares),
        "n_days": encoding.encode_array(market.n_days),
        "dates": encoding.encode_index(market.shocks.index),
        "shocks": encoding.encode_array(market.shocks.to_numpy()),
    }


def _decode_market(entry: dict[str, Any]) -> Market:
    return Market(
        names=tuple(map(encoding.decode_label, entry["names"])),
        squares=encoding.decode_array(entry["squares"]),
        n_days=encoding.decode_array(entry["n_days"]),
        shocks=pd.Series(
            encoding.decode_array(entry["shocks"]), encoding.decode_index(entry["dates"])
        ),
    )


def encode(record: Record) -> dict[str, Any]:
    """Return the settings of a saved dynamic fit."""
    recursion, inputs = record.structure.recursion, record.inputs
    paths = [
        {
            "parameter": recursion.model.table.rows[path.row].label,
            "components": path.members,
            "leverage": path.leverage,
            "timescale": path.timescale,
        }
        for path in recursion.paths
    ]
    return {
        "paths": paths,
        "covariates": _encode_terms(inputs.covariates),
        "market": inputs.market and _encode_market(inputs.market),
        "lags": recursion.lags,
        "regressors": _encode_terms(inputs.regressors),
        "rule": encode_rule(recursion.rule),
        "pool": record.structure.pool,
        "pool_size": record.pool_size,
    }


def _with_later_arrays(record: Record) -> Record:
    """Add the arrays that version 1 lacked, for a model without the terms that they describe."""
    alpha = record.arrays["alpha"]
    defaults = {
        "gamma": alpha.new_zeros(*alpha.shape, 0),
        **{name: alpha.new_zeros(len(alpha), 0) for name in ("phi", "delta", "covariate_means")},
        "in_pool": record.tensor(np.zeros(len(alpha), dtype=int), torch.int64),
        "n_fitted": record.tensor(record.n_fitted, torch.int64),
    }
    return replace(record, arrays={**defaults, **record.arrays})


def decode(record: Record, settings: dict[str, Any]) -> Record:
    """Invert `encode`. A key that is absent, as in version 1, stands for no such term."""
    labels = [row.label for row in record.model.table.rows]
    paths = tuple(
        Path(
            labels.index(p["parameter"]),
            tuple(p["components"]),
            p["leverage"],
            p.get("timescale", ""),
        )
        for p in settings["paths"]
    )
    try:
        rule = decode_rule(settings.get("rule"))
    except LookupError as error:
        raise MissingCodeError(str(error)) from None
    covariates, regressors = (
        _decode_terms(settings.get(n, [])) for n in ("covariates", "regressors")
    )
    terms = tuple(covariates), whole("lags", settings.get("lags", 0), 0), tuple(regressors)
    recursion, market = (
        Recursion(record.family, record.model, paths, *terms, rule),
        settings.get("market"),
    )
    return replace(
        record if "n_fitted" in record.arrays else _with_later_arrays(record),
        structure=ScoreCoordinates(recursion, settings.get("pool")),
        inputs=Inputs(covariates, regressors, market and _decode_market(market)),
        pool_size=settings.get("pool_size", 0),
    )
