"""A dynamic fit's structure to and from the settings of a saved file; see docs/storage.md."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..results.record import Record
from ..results.saving import MissingCodeError
from ..storage import encoding
from .fitted import Fitted, Structure, n_days_to_last
from .inputs import Inputs, Rows
from .market import Market
from .paths import Path
from .recursion import Recursion
from .rules import decode_rule, encode_rule


def _encode_terms(names: Sequence[str], by_series: Sequence[Rows]) -> list[dict[str, Any]]:
    """Write each term's distinct arrays once, and which of them each series has."""
    entries = []
    for i, name in enumerate(names):
        distinct = {id(rows[i]): rows[i] for rows in by_series}
        numbers = {key: number for number, key in enumerate(distinct)}
        entries.append(
            {
                "name": name,
                "arrays": [encoding.encode_array(array) for array in distinct.values()],
                "series": [numbers[id(rows[i])] for rows in by_series],
            }
        )
    return entries


def _decode_terms(entries: Sequence[dict[str, Any]], n_series: int) -> tuple[Rows, ...]:
    terms = []
    for entry in entries:
        arrays = [encoding.decode_array(array) for array in entry["arrays"]]
        terms.append([arrays[number] for number in entry["series"]])
    return tuple(tuple(term[row] for term in terms) for row in range(n_series))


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


def encode(structure: Structure) -> dict[str, Any]:
    """Return the settings of a saved dynamic fit."""
    recursion, inputs = structure.recursion, structure.inputs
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
        "covariates": _encode_terms(recursion.covariates, inputs.covariates),
        "market": inputs.market and _encode_market(inputs.market),
        "lags": recursion.lags,
        "regressors": _encode_terms(recursion.regressors, inputs.regressors),
        "rule": encode_rule(recursion.rule),
        "pool": structure.pool,
        "pool_size": structure.pool_size,
    }


def _with_later_arrays(record: Record) -> Record:
    """Add the arrays that version 1 lacked, for a model without the terms that they describe."""
    alpha = record.arrays["alpha"]
    defaults = {
        "gamma": alpha.new_zeros(*alpha.shape, 0),
        **{name: alpha.new_zeros(len(alpha), 0) for name in ("phi", "delta", "covariate_means")},
        "in_pool": record.tensor(np.zeros(len(alpha), dtype=int), torch.int64),
        "n_fitted": record.tensor([n_days_to_last(s) for s in record.samples], torch.int64),
    }
    return replace(record, arrays={**defaults, **record.arrays})


def decode(record: Record, settings: dict[str, Any]) -> Fitted:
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
    covariates, regressors = settings.get("covariates", []), settings.get("regressors", [])
    recursion = Recursion(
        record.family,
        record.model,
        paths,
        covariates=tuple(entry["name"] for entry in covariates),
        lags=settings.get("lags", 0),
        regressors=tuple(entry["name"] for entry in regressors),
        rule=rule,
    )
    n, market = len(record.samples), settings.get("market")
    inputs = Inputs(
        _decode_terms(covariates, n),
        _decode_terms(regressors, n),
        market and _decode_market(market),
    )
    structure = Structure(recursion, inputs, settings.get("pool"), settings.get("pool_size", 0))
    return Fitted(record if "n_fitted" in record.arrays else _with_later_arrays(record), structure)
