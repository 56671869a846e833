"""The fitted observations, as JSON values."""

from collections.abc import Iterable
from typing import Any

from ..data.samples import Sample
from ..data.ties import Ties
from ..status import Status
from . import encoding


def encode_series(samples: Iterable[Sample], ties: Iterable[Ties]) -> dict[str, Any]:
    """Write each series, and each run of equal indexes once."""
    indexes: list[Any] = []
    series, last_index = [], None
    for sample, report in zip(samples, ties, strict=True):
        number = None
        if sample.index is not None:
            if sample.index is not last_index:
                entry = encoding.encode_index(sample.index)
                indexes += [] if entry in indexes[-1:] else [entry]
            number, last_index = len(indexes) - 1, sample.index
        series.append(
            {
                "name": encoding.encode_label(sample.name),
                "values": encoding.encode_array(sample.values),
                "weights": None
                if sample.weights is None
                else encoding.encode_array(sample.weights),
                "index": number,
                "problem": sample.problem,
                "ties": _encode_ties(report),
            }
        )
        if sample.variables:
            series[-1]["variables"] = [encoding.encode_label(name) for name in sample.variables]
    return {"series": series, "indexes": indexes}


def decode_series(content: dict[str, Any]) -> tuple[tuple[Sample, ...], tuple[Ties, ...]]:
    indexes = [encoding.decode_index(entry) for entry in content["indexes"]]
    samples = tuple(
        Sample(
            encoding.decode_label(entry["name"]),
            encoding.decode_array(entry["values"]),
            entry["weights"] and encoding.decode_array(entry["weights"]),
            None if entry["index"] is None else indexes[entry["index"]],
            entry["problem"] and Status(entry["problem"]),
            tuple(map(encoding.decode_label, entry.get("variables", ()))),
        )
        for entry in content["series"]
    )
    return samples, tuple(_decode_ties(entry["ties"]) for entry in content["series"])


def _encode_ties(report: Ties) -> dict[str, Any]:
    return {
        **report._asdict(),
        "value": encoding.encode_number(report.value),
        "heavy": report.heavy,
    }


def _decode_ties(entry: dict[str, Any]) -> Ties:
    report = Ties(*(entry[name] for name in Ties._fields))._replace(value=float(entry["value"]))
    return report.with_heavy(entry.get("heavy", ()))  # files of version 1 lack it
