"""Numbers in any usual spelling, and which mark is the decimal one."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .hints import FileError

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "-",
        "--",
        "---",
        "–",
        "—",
        "?",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "nan",
        "null",
        "none",
    }
    | {
        "nil",
        "nd",
        "n/d",
        "n.d.",
        "k.a.",
        "<na>",
        "nat",
        "missing",
        "#n/a",
        "#na",
        "#nv",
        "#n/a n/a",
    }
    | {"#n/d", "#n/b", "#value!", "#div/0!", "\\n"}
)
_CODES = (
    "EUR|USD|GBP|GBX|GBp|CHF|JPY|CNY|HKD|CAD|AUD|NZD|SGD|INR|BRL|MXN|ZAR|PLN|SEK|NOK|DKK|CZK|HUF"
)
_CURRENCY = rf"(?:[A-Z]{{0,2}}[$€£¥₹₽₩₺₪¢]|{_CODES}|zł|kr\.?|Kč|Ft|S?Fr\.?)"
_DRESSED = re.compile(
    rf"([-+]?) ?(?:{_CURRENCY} ?)?([-+]?)([\d.,](?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?)"
    rf"(-?) ?(?:{_CURRENCY}|%)?",
    re.ASCII,
)
_SAME = str.maketrans({"−": "-", "–": "-", "’": "'", "‘": "'", "ʼ": "'", "´": "'", "`": "'"})
_GRAMMAR = {
    decimal: re.compile(
        rf"(?=[{decimal}]?\d)(\d*|[1-9]\d{{0,2}}([{group}' ])(\d{{2}}\2)*\d{{3}}(\2\d{{3}})*)"
        rf"([{decimal}]\d*)?([eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_PLAIN = {
    decimal: str.maketrans({group: None, "'": None, " ": None, decimal: "."})
    for decimal, group in (".,", ",.")
}


def trimmed(cell: Any) -> str:
    """A cell's text, without stray spaces or a spreadsheet's marks for text."""
    if not isinstance(cell, str):
        if pd.isna(cell):
            return ""
        return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    text = cell.strip().strip("\ufeff\u200b\u200e\u200f").removeprefix('="').strip("\"'")
    return " ".join(text.split())


def is_missing(cell: Any, extra: frozenset[str]) -> bool:
    text = trimmed(cell)
    return text.lower() in MISSING or text in extra


def value(cell: Any, decimal: str) -> float | None:
    """Read a cell with the given decimal mark; None if it is no number that way."""
    if not isinstance(cell, str):
        real = isinstance(cell, int | float | np.number) or type(cell).__name__ == "Decimal"
        return float(cell) if real and not isinstance(cell, bool) else None
    text = trimmed(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_SAME))
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if text.lower().lstrip("+-") in ("inf", "infinity") and len(text) - len(text.lstrip("+-")) < 2:
        return float(text)
    match = _DRESSED.fullmatch(text) if len(text) < 100 else None
    if not match or not _GRAMMAR[decimal].fullmatch(match[3]):
        return None
    sign = match[1] + match[2] + match[4]
    return float(sign + match[3].translate(_PLAIN[decimal])) if len(sign) < 2 else None


def is_number(cell: Any) -> bool:
    return any(v is not None and not math.isnan(v) for v in (value(cell, "."), value(cell, ",")))


def evidence(cells: Iterable[tuple[int, Any]]) -> dict[str, tuple[int, str]]:
    """Find, with its line, a cell that needs the decimal mark ``"."``, or ``","``.

    Failing that, ``"?."`` and ``"?,"`` hold one in which that mark may be either kind.
    """
    found: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            point, comma = value(cell, "."), value(cell, ",")
            if (point is None) != (comma is None):
                return {"." if comma is None else ",": (line, cell)}
            if point != comma:
                found.setdefault("?," if "," in cell else "?.", (line, cell))
    return found


def ambiguous(line: int, cell: str) -> FileError:
    return FileError(
        f"the mark in {trimmed(cell)!r} may separate decimals or thousands, so it is ambiguous; "
        "pass decimal='.' or decimal=','",
        line,
    )


def parse(column: pd.Series, name: str, decimal: str, missing: frozenset[str]) -> np.ndarray:
    """Read a column whose index holds the line numbers."""
    if column.dtype.kind in "fiu":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        marks = [mark for text in missing if (mark := value(text, decimal)) is not None]
        return np.where(np.isin(values, marks), np.nan, values) if marks else values
    codes, cells = pd.factorize(column.to_numpy(dtype=object))
    values = np.full(len(cells) + 1, np.nan)
    for code, cell in enumerate(cells):
        number = value(cell, decimal)
        if (number is None or missing) and is_missing(cell, missing):
            continue
        if number is None:
            text, line = trimmed(cell)[:40], column.index[np.argmax(codes == code)]
            if is_number(cell):
                problem = f"is not a number with the decimal mark {decimal!r}; pass decimal="
                raise FileError(f"{text!r} in column {name!r} {problem} or correct it", line)
            raise FileError(
                f"text {text!r} among the numbers of column {name!r}; correct it, or pass "
                f"na_values=[{text!r}] if it marks a missing price",
                line,
            )
        values[code] = number
    return values[codes]
