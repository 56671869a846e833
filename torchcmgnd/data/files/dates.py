"""Dates in any usual spelling. The calendar date is kept as written, whatever its time and zone."""

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .hints import FileError, Hints
from .numbers import trimmed
from .vocabulary import plain

_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari stycznia styczen",
    "february februar fevrier febrero febbraio fevereiro februari lutego luty",
    "march marz maerz mrz mars marzo marco maart mrt marca marzec",
    "april avril abril aprile kwietnia kwiecien",
    "may mai mayo maggio maio mei maja",
    "june juni juin junio giugno junho czerwca czerwiec",
    "july juli juillet julio luglio julho lipca lipiec",
    "august aout agosto augustus augusti sierpnia sierpien",
    "september septembre septiembre settembre setembro wrzesnia wrzesien",
    "october oktober octobre octubre ottobre outubro pazdziernika",
    "november novembre noviembre novembro listopada",
    "december dezember decembre diciembre dicembre dezembro grudnia grudzien",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so|de|of|at)\b"
    r"|\b\w+(tag|woch)\b|(?<=\d)(st|nd|rd|th|er)\b|[年月日]"
)
_TIME = re.compile(
    r"(T|[ ,_]+)\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[ap]\.?m\.?)?( ?[a-z]{1,4}\b(?!/))?"
    r"( ?[-+]\d\d?(:?\d\d)?)?( ?[(\[]?[a-z][a-z_/ ]+[)\]]?$)?"
    r"|(?<=^\d{8})[T ]?\d{6}(Z|[-+][\d:]+)?$",
    re.IGNORECASE,
)
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)")
_NUMERIC = re.compile(r"(\d{1,4}) ?([-/. ]) ?(\d\d?) ?\2 ?(\d{1,4})\.?|(\d{4})[-/](\d\d)")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)


class Spelled(NamedTuple):
    """Three numbers, and the orders that they may be in."""

    parts: tuple[int, int, int]
    orders: tuple[str, ...]

    def read(self, order: str) -> datetime.date | None:
        order = order if order in self.orders else self.orders[0]
        year, month, day = (self.parts[order.index(letter)] for letter in "ymd")
        if year < 100:
            year += 2000 if 2000 + year <= datetime.date.today().year + 1 else 1900
        with contextlib.suppress(ValueError, OverflowError):
            return datetime.date(year, month, day) if 1678 <= year <= 2261 else None
        return None


def _certain(date: datetime.date) -> Spelled:
    return Spelled((date.year, date.month, date.day), ("ymd",))


def _with_month_name(text: str) -> Spelled | None:
    words = re.findall(r"\d+|[^\W\d]+", _FILLER.sub(" ", plain(text)))
    months = [_MONTHS[word] for word in words if word in _MONTHS]
    digits = [word for word in words if word.isdecimal()]
    if len(digits) == 3 == len(words) and len(digits[0]) == 4 and "年" in text:
        return Spelled((int(digits[0]), int(digits[1]), int(digits[2])), ("ymd",))
    if len(months) != 1 or len(words) != len(digits) + 1:
        return None
    if len(digits) == 1 and len(digits[0]) == 4:
        digits = ["1", *digits]
    if len(digits) != 2:
        return None
    return Spelled(
        (int(digits[0]), months[0], int(digits[1])), ("ymd" if len(digits[0]) == 4 else "dmy",)
    )


def spelled(cell: Any, date_format: str | None = None) -> Spelled | None:
    """Split a cell that is written like a date; the date need not exist."""
    if isinstance(cell, datetime.date):
        return None if pd.isna(cell) else _certain(cell)
    text = trimmed(cell)
    if date_format is not None:
        with contextlib.suppress(ValueError, re.error):
            return _certain(datetime.datetime.strptime(text, date_format))
        return None
    if not 6 <= len(text) <= 80:
        return None
    if match := _ISO.fullmatch(text):
        return Spelled((int(match[1]), int(match[2]), int(match[3])), ("ymd",))
    text = _TIME.sub("", text)
    if re.fullmatch(r"(18|19|20|21)\d\d[01]\d[0-3]\d", text):
        return Spelled((int(text[:4]), int(text[4:6]), int(text[6:])), ("ymd",))
    match = _NUMERIC.fullmatch(re.sub(r"^[^\W\d]{2,10}\.?,? (?=\d+[-/.]\d)", "", text))
    if not match:
        return _with_month_name(text) if re.search(r"[^\W\d]", text) else None
    if match[5]:
        return Spelled((int(match[5]), int(match[6]), 1), ("ymd",))
    orders = {(4, 1): ("ymd",), (4, 2): ("ymd",), (1, 4): ("dmy", "mdy"), (2, 4): ("dmy", "mdy")}
    orders |= {(1, 2): ("dmy", "mdy"), (2, 2): ("dmy", "mdy", "ymd")}
    possible = orders.get((len(match[1]), len(match[4])))
    return Spelled((int(match[1]), int(match[3]), int(match[4])), possible) if possible else None


def counted(cell: Any) -> Spelled | None:
    """Read a spreadsheet's day number or a Unix time, which only a column's name marks as dates."""
    text = trimmed(cell)
    if re.fullmatch(r"[1-7]\d{4}([.,]\d*)?", text):
        return _certain(_EXCEL_EPOCH + datetime.timedelta(int(text[:5])))
    if re.fullmatch(r"\d{9,10}(000)?", text):
        seconds = int(text[:-3] if len(text) > 10 else text)
        return _certain(datetime.date(1970, 1, 1) + datetime.timedelta(seconds=seconds))
    return None


def is_dotted(cell: Any) -> bool:
    return bool(re.match(r"\d\d?\. ?\d\d?\.", trimmed(cell)))


def parse(column: pd.Series, hints: Hints, warn: Callable[[str], None]) -> pd.DatetimeIndex:
    """Read a column whose index holds the line numbers."""
    codes, cells = pd.factorize(column.to_numpy(dtype=object), use_na_sentinel=False)

    def refuse(code: int, problem: str) -> FileError:
        line = column.index[np.argmax(codes == code)]
        return FileError(f"{trimmed(cells[code])[:40]!r} {problem}", line)

    spellings = []
    for code, cell in enumerate(cells):
        spelling = spelled(cell, hints.date_format) or (
            None if hints.date_format else counted(cell)
        )
        if spelling is None:
            raise refuse(code, "is not a date; correct it, or pass date_format= or date_column=")
        spellings.append(spelling)

    open_ = [code for code, s in enumerate(spellings) if len(s.orders) > 1]
    orders = [
        o for o in ("dmy", "mdy", "ymd") if all(o in spellings[code].orders for code in open_)
    ]
    if hints.dayfirst is not None or not open_:
        orders = ["dmy" if hints.dayfirst else "mdy"]
    readings: dict[str, list[Any]] = {o: [s.read(o) for s in spellings] for o in orders}
    valid = {order: dates for order, dates in readings.items() if None not in dates}
    if not valid:
        code = max(dates.index(None) for dates in readings.values())
        problem = "is not a date in the order of the others" if open_ else "is not a date"
        raise refuse(code, f"{problem}; correct it, or pass dayfirst= or date_format=")
    if "ymd" in valid and len(valid) > 1:
        # With two-digit years, days read as years scatter a series over decades.
        jumps = {o: np.abs(np.diff(np.array(d, "datetime64[D]"))).sum() for o, d in valid.items()}
        year_first = jumps.pop("ymd") < min(jumps.values())
        if year_first:
            raise refuse(
                open_[0], "may begin or end with its year; pass dayfirst= or date_format='%y/%m/%d'"
            )
        del valid["ymd"]
    if len(valid) > 1 and valid["dmy"] != valid["mdy"]:
        code = next(c for c in open_ if valid["dmy"][c] != valid["mdy"][c])
        if not is_dotted(cells[code]):
            raise refuse(
                code, "is ambiguous, as no day is above 12; pass dayfirst=True or dayfirst=False"
            )
        warn("no day is above 12, so dotted dates were read day first; dayfirst=False changes that")
    days = np.array(next(iter(valid.values())), "datetime64[D]")[codes]
    return pd.DatetimeIndex(days.astype("datetime64[us]"), name="date")
