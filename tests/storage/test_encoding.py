"""Whatever `save` accepts has to load: any index, any time zone and any name."""

import datetime as dt
import decimal
import io
import json
import zoneinfo
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from samples import SAVED

import torchcmgnd as tc
from torchcmgnd.storage import encoding

N = 12
DAYS = pd.date_range("2020-03-20", periods=N, unit="us")  # Europe's clocks change among them
ODD_OFFSET = dt.timezone(-dt.timedelta(seconds=3615))
ZONES = {
    "bare": tz.tzoffset(None, 3600),
    "named": tz.tzoffset("BRT", -10800),
    "quoted": tz.tzoffset("O'Hare", -21600),
    "tzutc": tz.tzutc(),
    "tzlocal": tz.tzlocal(),
    "tzfile": tz.gettz("Europe/Paris"),
    "utc": dt.timezone.utc,
    "fixed": dt.timezone(dt.timedelta(hours=5, minutes=30)),
    "seconds": ODD_OFFSET,
    "exchange": dt.timezone(dt.timedelta(hours=2), "Exchange"),
    "a zone's name for an offset": dt.timezone(dt.timedelta(hours=1), "CET"),
    "zoneinfo": zoneinfo.ZoneInfo("Europe/Rome"),
}
NAMES = [
    None,
    True,
    2**70,
    1.5,
    "é",
    b"\xff",
    ("a", (1, 2.0)),
    (),
    decimal.Decimal("1.10"),
    dt.date(1, 1, 1),
    dt.time(9, 30),
    pd.Timedelta(1, "ns"),
    pd.Timestamp("2020-01-01 00:00:00.000000001"),
    pd.Timestamp("1900-01-01", tz="Europe/Amsterdam"),
    pd.Timestamp("2020-01-01", tz=ZONES["named"]),
    pd.Period("2020Q1"),
    pd.Interval(0, 1, "both"),
]


def with_gap(index):
    return index.where(np.arange(N) != 3)


INDEXES = {
    **{f"zone {name}": DAYS.tz_localize(zone) for name, zone in ZONES.items()},
    "range": pd.RangeIndex(30, 6, -2, name=("a", 1)),
    "NaT": with_gap(DAYS.tz_localize(ZONES["bare"])),
    "seconds": pd.date_range("1500-01-01", periods=N, unit="s"),
    "holidays": pd.bdate_range("2020-01-01", periods=N, freq="C", holidays=["2020-01-06"]),
    "offset": pd.date_range("2020-01-15", periods=N, freq=pd.DateOffset(months=1)),
    "period": with_gap(pd.period_range("2020", periods=N, freq="Q-MAR")),
    "timedelta": pd.timedelta_range("1s", periods=N, freq="250ms"),
    "timedelta NaT": with_gap(DAYS - DAYS[5]),
    "interval": pd.interval_range(0, N, closed="left"),
    "interval NaN": with_gap(pd.interval_range(0.0, float(N))),
    "interval of dates": pd.interval_range(pd.Timestamp("2020", tz=ZONES["bare"]), periods=N),
    "categorical": pd.CategoricalIndex([*"abc", None] * 3, categories=[*"cbaz"], ordered=True),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(N), 3)),
    "levels": pd.MultiIndex.from_arrays(
        [DAYS.tz_localize("Asia/Tokyo"), with_gap(pd.Index([*"ab"] * 6)), DAYS.to_period("D")],
        names=["day", None, 0],
    ),
    "one level": pd.MultiIndex.from_arrays([range(N)]),
    "tuples": pd.Index([(0,) * (i % 3) for i in range(N)], tupleize_cols=False),
    "dates": pd.Index(DAYS.date),
    "zoned labels": pd.Index([DAYS[0].tz_localize(zone) for zone in ZONES.values()], dtype=object),
    "mixed": pd.Index([pd.NA, pd.NaT, np.nan, *NAMES[: N - 3]], dtype=object),
    "text": with_gap(pd.Index([*"abcdefghijkl"])),
    "floats": pd.Index([np.nan, np.inf, *np.arange(N - 2) / 3], dtype="float32"),
    "unsigned": pd.Index(np.arange(N, dtype="uint64") + np.uint64(2**63)),
    "booleans": pd.Index([True, False] * 6),
    "nullable": with_gap(pd.Index(range(N), dtype="Int32")),
}


def saved_and_loaded(series, path):
    tc.fit(series, 1, family="normal").save(path / "fit.json")
    return tc.load(path / "fit.json")


def through_json(index):
    return encoding.decode_index(json.loads(json.dumps(encoding.encode_index(index))))


def assert_same(found, given):
    if isinstance(getattr(given, "tz", None), zoneinfo.ZoneInfo):
        given = given.tz_convert(given.tz.key)  # pandas 2 looks a saved name up in pytz
    assert (type(found), found.dtype, found.names) == (type(given), given.dtype, given.names)
    assert found.equals(given)
    assert list(map(str, found)) == list(map(str, given))


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_comes_back(kind, tmp_path):
    index = INDEXES[kind]
    loaded = saved_and_loaded(pd.Series(np.sin(np.arange(N)), index), tmp_path)
    assert_same(loaded.record.samples[0].index, index)
    assert through_json(index[:0]).empty


def test_a_frequency_comes_back():
    for kind in ("zone bare", "timedelta"):
        assert through_json(INDEXES[kind]).freq == INDEXES[kind].freq


@pytest.mark.parametrize(
    "dtype", ["date32", "timestamp[us]", "timestamp[ns, tz=Asia/Tokyo]", "duration[s]", "int16"]
)
def test_arrow_indexes(dtype):
    pytest.importorskip("pyarrow")
    index = pd.Index(
        [1, None, 3], dtype="int32[pyarrow]" if dtype == "date32" else "int64[pyarrow]"
    )
    index = index.astype(f"{dtype}[pyarrow]")
    assert_same(through_json(index), index)


def test_pytz_zones():
    pytz = pytest.importorskip("pytz")
    for zone in (pytz.FixedOffset(-90), pytz.timezone("Europe/Paris"), pytz.utc):
        dates = DAYS.tz_localize(zone)
        assert list(map(str, through_json(dates))) == list(map(str, dates))


def test_any_name_comes_back(tmp_path):
    loaded = saved_and_loaded({name: np.sin(np.arange(N)) for name in NAMES}, tmp_path)
    assert list(loaded.names) == NAMES
    assert list(map(str, loaded.names)) == list(map(str, NAMES))


def test_labels_of_unknown_types_become_their_text():
    assert through_json(pd.Index([frozenset(), range(2)])).tolist() == [
        "frozenset()",
        "range(0, 2)",
    ]


def test_a_zone_without_a_name():
    pytest.importorskip("tzdata")
    rules = (resources.files("tzdata") / "zoneinfo/Europe/Rome").read_bytes()
    dates = DAYS.tz_localize(tz.tzfile(io.BytesIO(rules)))
    if dates[0].utcoffset() == dates[-1].utcoffset():
        pytest.skip("this dateutil can't read the clock changes in tzdata's files")
    assert list(map(str, through_json(dates[:5]))) == list(map(str, dates[:5]))
    with pytest.warns(tc.DataWarning, match="saved in UTC"):
        assert through_json(dates).tolist() == dates.tolist()


def test_indexes_that_version_1_wrote_but_could_not_read():
    with pytest.warns(tc.DataWarning, match="'Exchange' is unknown"):
        fit = tc.load(SAVED / "v1_indexes.json")
    found = {sample.name: sample.index for sample in fit.record.samples}
    for name in ("bare", "named", "tzutc", "seconds"):
        assert_same(found[name], DAYS.tz_localize(ZONES[name]))
    assert_same(found["pytz"], DAYS.tz_localize(dt.timezone(dt.timedelta(minutes=-90))))
    assert found["exchange"].tolist() == DAYS.tz_localize(ZONES["exchange"]).tolist()
    assert found["tuples"].tolist() == [(i, "a") for i in range(N)]
    assert found["levels"].names == ["day", "n"]
    assert found["levels"].tolist() == list(
        zip(DAYS.tz_localize(ODD_OFFSET), range(N), strict=True)
    )
