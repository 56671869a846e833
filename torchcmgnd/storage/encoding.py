"""Arrays, labels and indexes as JSON values, without loss."""

import base64
import contextlib
import datetime
import decimal
import re
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from .zones import decode_zone, encode_zone

_DTYPES = {"float32": "<f4", "float64": "<f8", "int64": "<i8"}


def encode_number(value: float) -> float | str:
    """JSON has no NaN or infinity, so they are written as text."""
    return value if np.isfinite(value) else repr(float(value))


def encode_array(array: np.ndarray, readable: bool = False) -> dict[str, Any]:
    """Write numbers as a flat list if ``readable``, and otherwise as base64."""
    head = {"dtype": array.dtype.name, "shape": list(array.shape)}
    if readable:
        return {**head, "values": [encode_number(value) for value in array.ravel().tolist()]}
    data = array.astype(_DTYPES[array.dtype.name]).tobytes()
    return {**head, "base64": base64.b64encode(data).decode("ascii")}


def decode_array(entry: dict[str, Any]) -> np.ndarray:
    if "values" in entry:
        flat = np.array(entry["values"], dtype=object).astype(_DTYPES[entry["dtype"]])
    else:
        flat = np.frombuffer(
            base64.b64decode(entry["base64"], validate=True), _DTYPES[entry["dtype"]]
        )
    return flat.astype(entry["dtype"]).reshape(entry["shape"])


def encode_label(label: Hashable) -> Any:
    """Write a name or an index entry. Objects of other types than these become their text."""
    if isinstance(label, tuple):
        return {"tuple": [encode_label(part) for part in label]}
    if label is pd.NA:
        return {"missing": None}
    if isinstance(label, datetime.datetime | np.datetime64):
        return _encode_moment(pd.Timestamp(label))
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, datetime.time):
        return {"time": label.isoformat()}
    if isinstance(label, datetime.timedelta | np.timedelta64):
        duration = pd.Timedelta(label)
        if duration is pd.NaT:
            return _encode_moment(duration)
        return {"duration": [int(duration.asm8.astype(np.int64)), duration.unit]}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"interval": [encode_label(label.left), encode_label(label.right), label.closed]}
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float):
        return {"float": encode_number(label)}
    if isinstance(label, decimal.Decimal):
        return {"decimal": str(label)}
    if isinstance(label, bytes):
        return {"bytes": label.hex()}
    return label if label is None or isinstance(label, str | int) else str(label)


def _encode_moment(moment: pd.Timestamp) -> dict[str, Any]:
    if moment.tzinfo is None:
        return {"timestamp": moment.isoformat()}
    return {"zoned": [moment.tz_convert(None).isoformat(), encode_zone(pd.DatetimeIndex([moment]))]}


def _decode_timestamp(text: str) -> pd.Timestamp:
    # Version 1 wrote local times with their offset, and pandas misreads one that has seconds.
    if re.search(r"[+-]\d\d:\d\d:\d\d$", text):
        return pd.Timestamp(datetime.datetime.fromisoformat(text))
    return pd.Timestamp(text)


_LABEL_READERS: dict[str, Callable[..., Hashable]] = {
    "tuple": lambda *parts: tuple(map(decode_label, parts)),
    "missing": lambda _: pd.NA,
    "timestamp": _decode_timestamp,
    "zoned": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(decode_zone(zone)),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda low, high, closed: pd.Interval(
        decode_label(low), decode_label(high), closed
    ),
    "float": float,
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
}


def decode_label(entry: Any) -> Hashable:
    if not isinstance(entry, dict):
        hash(entry)
        return entry
    ((kind, value),) = entry.items()
    return _LABEL_READERS[kind](*(value if isinstance(value, list) else [value]))


def encode_index(index: pd.Index) -> dict[str, Any]:
    """Write any index, with its names and its type."""
    entry: dict[str, Any] = {"names": [encode_label(name) for name in index.names]}
    if isinstance(index, pd.RangeIndex):
        return {**entry, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        codes = encode_array(np.array(index.codes, dtype=np.int64))
        return {**entry, "levels": list(map(encode_index, index.levels)), "codes": codes}
    if isinstance(index, pd.CategoricalIndex):
        codes, categories = encode_array(index.codes.astype(np.int64)), index.categories
        entry.update(categories=encode_index(categories), codes=codes, ordered=index.ordered)
        return entry
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        entry.update(unit=index.unit, freq=index.freqstr)
        if isinstance(index, pd.TimedeltaIndex):
            return {**entry, "durations": encode_array(index.asi8)}
        return {**entry, "ticks": encode_array(index.asi8), "zone": encode_zone(index)}
    # pandas 3 calls its default for text "str", which to pandas 2 means turning NaN into text.
    dtype = None if str(index.dtype) == "str" else str(index.dtype)
    return {**entry, "labels": [encode_label(label) for label in index], "dtype": dtype}


def decode_index(entry: dict[str, Any]) -> pd.Index:
    names = [decode_label(name) for name in entry["names"]]
    index: pd.Index
    if "range" in entry:
        index = pd.RangeIndex(*entry["range"])
    elif "levels" in entry:
        levels = [decode_index(level).rename(None) for level in entry["levels"]]
        index = pd.MultiIndex(levels, decode_array(entry["codes"]))
    elif "categories" in entry:
        dtype = pd.CategoricalDtype(decode_index(entry["categories"]), entry["ordered"])
        codes = decode_array(entry["codes"])
        index = pd.CategoricalIndex(pd.Categorical.from_codes(codes, dtype=dtype))
    elif "labels" in entry:
        index = _from_labels([decode_label(label) for label in entry["labels"]], entry)
    else:
        index = _from_ticks(entry)
    return index.set_names(names)


def _from_ticks(entry: dict[str, Any]) -> pd.Index:
    if "durations" in entry:
        index = pd.Index(decode_array(entry["durations"]).view(f"timedelta64[{entry['unit']}]"))
    else:
        index = pd.Index(decode_array(entry["ticks"]).view(f"datetime64[{entry['unit']}]"))
        if entry["zone"] is not None:
            index = index.tz_localize("UTC").tz_convert(decode_zone(entry["zone"]))
    # A custom calendar's name doesn't hold its holidays; the dates are whole without it.
    with contextlib.suppress(ValueError, TypeError):
        index = type(index)(index, freq=entry["freq"])
    return index


def _from_labels(labels: list[Any], entry: dict[str, Any]) -> pd.Index:
    n_levels = len(entry["names"])
    single = bool(labels) and all(isinstance(x, tuple) and len(x) == 1 for x in labels)
    if n_levels > 1 or (single and "dtype" not in entry):  # version 1 wrote a MultiIndex as tuples
        return pd.MultiIndex.from_tuples(labels, names=[None] * n_levels)
    if entry.get("dtype"):
        # The type may be another library's, or Arrow's where it is not installed.
        with contextlib.suppress(ImportError, NotImplementedError, TypeError, ValueError):
            return pd.Index(labels, dtype=entry["dtype"], tupleize_cols=False)
    return pd.Index(labels, tupleize_cols=False)
