"""Time zones as text. The instants are stored in UTC, so a zone only says how to show them."""

import datetime
import re

import pandas as pd
from dateutil import tz

from ..warning import warn

_FIXED = re.compile(r"(tzoffset|timezone)\((?:None|['\"](.*)['\"]), (-?[\d.]+)\)", re.DOTALL)
_PYTZ_MINUTES = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")
_UTC_OFFSET = re.compile(r"UTC([+-])(\d\d):(\d\d)(?::(\d\d))?")
_IN_A_PATH = re.compile(r"zoneinfo/([\w/+-]+)")


def _zone(text: str) -> datetime.tzinfo | None:
    """Return the zone that ``text`` stands for, or None if this machine knows none."""
    if found := _FIXED.fullmatch(text):
        kind, name, seconds = found.groups()
        offset = datetime.timedelta(seconds=float(seconds))
        return tz.tzoffset(name, offset) if kind == "tzoffset" else datetime.timezone(offset, name)
    if found := _PYTZ_MINUTES.fullmatch(text):
        return datetime.timezone(datetime.timedelta(minutes=int(found[1])))
    if found := _UTC_OFFSET.fullmatch(text):
        sign, hours, minutes, seconds = found.groups("0")
        offset = datetime.timedelta(hours=int(hours), minutes=int(minutes), seconds=int(seconds))
        return datetime.timezone(-offset if sign == "-" else offset)
    if text == "tzutc()":
        return tz.tzutc()
    try:
        return pd.Timestamp(0, tz=found[1] if (found := _IN_A_PATH.search(text)) else text).tz
    except (KeyError, OSError, TypeError, ValueError):
        return None


def _text(zone: datetime.tzinfo) -> str:
    text = str(zone)
    if isinstance(zone, datetime.timezone):
        offset = zone.utcoffset(None)
        named = text != str(datetime.timezone(offset))
        return f"timezone({text!r}, {offset.total_seconds():g})" if named else text
    if found := _IN_A_PATH.search(text):
        return f"dateutil/{found[1]}" if isinstance(zone, tz.tzfile) else found[1]
    if isinstance(zone, tz.tzfile) and (found := re.search(r"'(.*)'", text)):
        return f"dateutil/{found[1]}"
    return text


def encode_zone(dates: pd.DatetimeIndex) -> str | None:
    """Name the zone of ``dates`` so that they will show the same local times when read."""
    if dates.tz is None:
        return None
    text, local = _text(dates.tz), dates.tz_localize(None)
    zone = _zone(text)
    if zone is not None and dates.tz_convert(zone).tz_localize(None).equals(local):
        return text
    offsets = (local - dates.tz_convert(None)).dropna().unique()
    if len(offsets) == 1:
        return str(datetime.timezone(offsets[0].to_pytimedelta()))
    warn(f"the time zone {text} has no name to save, so its times are saved in UTC")
    return "UTC"


def decode_zone(text: str) -> datetime.tzinfo:
    """Return the zone that ``text`` names, or UTC with a warning if it is unknown here."""
    zone = _zone(text)
    if zone is None:
        warn(
            f"the saved time zone {text!r} is unknown here, so its times are given in UTC; they "
            "are the same instants, but a date may differ by a day"
        )
    return zone or datetime.timezone.utc
