"""The versioned JSON format of saved results, described in docs/storage.md."""

import hashlib
import json
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar, TextIO

import numpy as np
import torch

from ..data.samples import Sample
from ..data.ties import Ties
from ..model.constraints import Constraints
from ..model.families import BUILT_IN, FamilyLike, resolve_family
from ..model.family import Family
from ..model.index_map import IndexMap
from ..status import Status
from . import encoding
from .engine import Candidate
from .options import Options, require_device

FORMAT = "torchcmgnd"
VERSION = 1


class Storable:
    """Something that `save` writes. A subclass that names a ``kind`` can be loaded."""

    _KINDS: ClassVar[dict[str, type["Storable"]]] = {}
    _kind: ClassVar[str]

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls._kind, Storable._KINDS[kind] = kind, cls

    def _parts(self) -> tuple[list[Any], dict[str, Any]]:
        """The results inside, which share their series, and settings as JSON values."""
        return [self], {}

    @classmethod
    def _assemble(cls, parts: list[tuple[Any, ...]], settings: dict[str, Any]) -> Any:
        """Invert `_parts`, given the fields of each result."""
        (fields,) = parts
        return cls(*fields)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Open a text file that replaces ``path`` only once it is complete."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot write {path}: it is not a regular file")
    scratch = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "x", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            scratch.chmod(target.stat().st_mode)
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _checksum(content: Any) -> str:
    text = json.dumps(content, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def _encode_series(samples: Iterable[Sample], ties: Iterable[Ties]) -> dict[str, Any]:
    indexes: list[Any] = []
    series = []
    for sample, report in zip(samples, ties, strict=True):
        number = None
        if sample.index is not None:
            entry = encoding.encode_index(sample.index)
            indexes += [] if entry in indexes[-1:] else [entry]
            number = len(indexes) - 1
        series.append(
            {
                "name": encoding.encode_label(sample.name),
                "values": encoding.encode_array(sample.values),
                "weights": None
                if sample.weights is None
                else encoding.encode_array(sample.weights),
                "index": number,
                "problem": sample.problem,
                "ties": {**report._asdict(), "value": encoding.encode_number(report.value)},
            }
        )
    return {"series": series, "indexes": indexes}


def _encode_fit(result: Any) -> dict[str, Any]:
    arrays = {name: tensor.cpu().numpy() for name, tensor in result._arrays.items()}
    model = result._candidate.model
    return {
        "family": result.family,
        "groups": model.groups,
        "fixed": model.fixed,
        "options": asdict(result._options),
        "status": result._status,
        "arrays": {
            name: encoding.encode_array(array, readable=True) for name, array in arrays.items()
        },
    }


def save(path: str | os.PathLike[str], item: Storable) -> None:
    """Write a result or a selection."""
    results, settings = item._parts()
    content = {
        "kind": item._kind,
        "settings": settings,
        "single": results[0]._single,
        "fits": [_encode_fit(result) for result in results],
        **_encode_series(results[0]._samples, results[0]._ties),
    }
    document = {
        "format": FORMAT,
        "version": VERSION,
        "sha256": _checksum(content),
        "content": content,
    }
    with atomic(path) as file:
        json.dump(document, file, allow_nan=False)


def _decode_series(content: dict[str, Any]) -> tuple[tuple[Sample, ...], tuple[Ties, ...]]:
    indexes = [encoding.decode_index(entry) for entry in content["indexes"]]
    samples = tuple(
        Sample(
            encoding.decode_label(entry["name"]),
            encoding.decode_array(entry["values"]),
            entry["weights"] and encoding.decode_array(entry["weights"]),
            None if entry["index"] is None else indexes[entry["index"]],
            entry["problem"] and Status(entry["problem"]),
        )
        for entry in content["series"]
    )
    reports = (entry["ties"] for entry in content["series"])
    return samples, tuple(Ties(**{**r, "value": float(r["value"])}) for r in reports)


def _decode(content: dict[str, Any], families: dict[str, Family], device: torch.device) -> Any:
    samples, ties = _decode_series(content)
    parts = []
    for entry in content["fits"]:
        family, k = families[entry["family"]], len(entry["groups"][0])
        fixed = dict(zip(("loc", "scale", "nu"), entry["fixed"], strict=True))
        model = IndexMap.build(Constraints(*entry["groups"], fixed=fixed), k, family)  # type: ignore[misc]
        arrays = {name: encoding.decode_array(array) for name, array in entry["arrays"].items()}
        status = tuple(map(Status, entry["status"]))
        lengths = {len(status), *map(len, arrays.values())}
        if lengths != {len(samples)} or arrays["parameters"].shape[1:] != (4, k):
            raise ValueError("its arrays don't match its series")
        if device.type == "mps":
            arrays = {
                n: a.astype(np.float32) if a.dtype.kind == "f" else a for n, a in arrays.items()
            }
        tensors = {name: torch.as_tensor(array, device=device) for name, array in arrays.items()}
        options = Options.of(**entry["options"])
        parts.append(
            (Candidate(family, model), options, content["single"], samples, ties, status, tensors)
        )
    return Storable._KINDS[content["kind"]]._assemble(parts, content["settings"])


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a file's content, once it is known to be ours, whole and not too new."""
    with open(Path(path).expanduser(), "rb") as file:
        head = file.read(4096)
        foreign = ValueError(f"{path} is not a file saved by torchcmgnd")
        if not head.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
            raise foreign
        try:
            document = json.loads(head + file.read())
        except (ValueError, RecursionError):
            raise ValueError(f"{path} is truncated or damaged: it is not complete JSON") from None
    if document.get("format") != FORMAT:
        raise foreign
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than {VERSION}: upgrade torchcmgnd"
        )
    try:
        whole = version == VERSION and _checksum(document["content"]) == document["sha256"]
    except (KeyError, ValueError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is damaged or was edited: its version or checksum is wrong")
    return document["content"]


def load(
    path: str | os.PathLike[str], *, device: Any = "cpu", families: Iterable[FamilyLike] = ()
) -> Any:
    """Read a saved fit, selection or dynamic fit. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
    device : str or torch.device, default "cpu"
        Where to put the estimates, wherever they were made.
    families : sequence of Family, optional
        Your own families, which the file knows only by name.

    Returns
    -------
    Fit, Selection or DynamicFit

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign or from a newer version.
    """
    content, device = _read(path), require_device(device)
    known = {**BUILT_IN, **{family.name: family for family in map(resolve_family, families)}}
    try:
        missing = sorted({entry["family"] for entry in content["fits"]} - set(known))
        if not missing:
            return _decode(content, known, device)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error
    raise ValueError(
        f"{path} uses the family {missing[0]!r}: pass it as load(path, families=[...])"
    )
