"""Arrays, labels and indexes as JSON values, without loss."""

import base64
import contextlib
import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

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
    if isinstance(label, datetime.datetime | np.datetime64):
        return {"timestamp": pd.Timestamp(label).isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": [label.ordinal, label.freqstr]}
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float):
        return {"float": encode_number(label)}
    return label if label is None or isinstance(label, str | int) else str(label)


def decode_label(entry: Any) -> Hashable:
    if not isinstance(entry, dict):
        hash(entry)
        return entry
    ((kind, value),) = entry.items()
    readers: dict[str, Any] = {
        "tuple": lambda parts: tuple(map(decode_label, parts)),
        "timestamp": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "period": lambda pair: pd.Period(ordinal=pair[0], freq=pair[1]),
        "float": float,
    }
    return readers[kind](value)


def encode_index(index: pd.Index) -> dict[str, Any]:
    names = [encode_label(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex):
        ticks = encode_array(index.asi8)
        zone = None if index.tz is None else str(index.tz)
        if zone is not None and zone.startswith("tzfile"):
            zone = "dateutil/" + zone.split("'")[1].rpartition("zoneinfo/")[2]
        return {
            "names": names,
            "ticks": ticks,
            "unit": index.unit,
            "zone": zone,
            "freq": index.freqstr,
        }
    return {"names": names, "labels": [encode_label(label) for label in index]}


def decode_index(entry: dict[str, Any]) -> pd.Index:
    index: pd.Index
    if "range" in entry:
        index = pd.RangeIndex(*entry["range"])
    elif "ticks" in entry:
        dates = pd.DatetimeIndex(decode_array(entry["ticks"]).view(f"datetime64[{entry['unit']}]"))
        index = dates.tz_localize("UTC").tz_convert(entry["zone"]) if entry["zone"] else dates
        # A custom calendar's name doesn't hold its holidays; the dates are whole without it.
        with contextlib.suppress(ValueError):
            index = pd.DatetimeIndex(index, freq=entry["freq"])
    else:
        index = pd.Index([decode_label(label) for label in entry["labels"]])
    return index.set_names([decode_label(name) for name in entry["names"]])
