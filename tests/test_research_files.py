"""Small files of the kinds that researchers keep, with invented values."""

import bz2
import gzip
import io
import json
import lzma
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchcmgnd as tc
from torchcmgnd.cli import main
from torchcmgnd.data.files import hints, sources

pytestmark = pytest.mark.filterwarnings("error::torchcmgnd.DataWarning")

N = 30
RNG = np.random.default_rng(1)
DAYS = pd.bdate_range("2021-03-01", periods=N)
OTHER_DAYS = pd.bdate_range("2021-03-01", periods=N + 1).delete(5)
MONTHS = pd.date_range("1990-01-01", periods=N, freq="MS")
TIMES = pd.date_range("2021-03-15 09:30", periods=N, freq="65min")
A, B = (100 * np.exp(RNG.normal(0, 0.01, (2, N)).cumsum(1))).round(2)
RET = RNG.normal(0, 0.01, N).round(5)
OPEN = np.r_[100, A[:-1]]
SPLIT = np.where(np.arange(N) < 10, 4, 1)  # four for one on the eleventh day
FIELDS = pd.DataFrame(
    {
        **{"day": DAYS, "other": OTHER_DAYS, "month": MONTHS, "time": TIMES, "row": range(N)},
        **{"a": A, "b": B, "ret": RET, "open": OPEN, "volume": RNG.integers(1e5, 1e7, N)},
        "high": (np.maximum(OPEN, A) * RNG.uniform(1, 1.01, N)).round(2),
        "low": (np.minimum(OPEN, A) * RNG.uniform(0.99, 1, N)).round(2),
        "unix": [int(time.timestamp()) for time in TIMES],
        "unadjusted": A * SPLIT,
    }
)
DAY, BAR = "{day:%Y-%m-%d}", "{open},{high},{low},{a},{volume}"


def rows(form, **more):
    return "".join(form.format(**row) + "\n" for row in FIELDS.assign(**more).to_dict("records"))


def prices(text, **keywords):
    return tc.read_prices(io.StringIO(text), **keywords)


def returns(text, **keywords):
    return tc.read_returns(io.StringIO(text), **keywords)


def check(series, values=A, dates=DAYS):
    series = series.squeeze(axis=1) if series.ndim == 2 else series
    assert list(series.dropna().index) == list(dates)
    assert_allclose(series.dropna(), values, rtol=1e-12)


CRSP = "PERMNO,date,TICKER,RCRDDT,PRC,RETX,RET\n" + rows(
    "14593,{day:%d%b%Y},AAPL,,{unadjusted},0.5,{ret}"
)


def test_returns_and_prices_come_from_their_own_columns():
    assert returns(CRSP).attrs == {"price_column": "RET"}
    check(returns(CRSP)["AAPL"], RET)
    with pytest.warns(tc.DataWarning, match="split.*'AAPL' on 2021-03-15"):
        tc.log_returns(prices(CRSP))


def test_the_wrong_kind_of_file_is_noticed():
    with pytest.warns(tc.DataWarning, match="use read_returns"):
        prices("date,ticker,ret\n" + rows(DAY + ",X,{ret}"))
    with pytest.raises(ValueError, match="use read_returns"):
        prices("date,ticker,ret,size\n" + rows(DAY + ",X,{ret},{b}"))
    with pytest.warns(tc.DataWarning, match="use read_prices"):
        returns("Date,Open,High,Low,Close,Volume\n" + rows(f"{DAY},{BAR}"))


@pytest.mark.parametrize("mark", ["C", "B", ".c", "-66", "-99.0", "-99.99", "-999"])
@pytest.mark.parametrize("head", ["permno,date,ret\n", "x,date,Fund\n"])
def test_marks_for_a_missing_return(mark, head):
    text = head + rows("7," + DAY + ",{ret}", ret=[mark, *RET[1:-1], mark])
    check(returns(text).iloc[:, -1], RET[1:-1], DAYS[1:-1])


def test_a_percentage_is_not_taken_for_a_code():
    percent = np.r_[-66, 200 * RET[1:]]
    check(returns("date,ret\n" + rows(DAY + ",{ret}", ret=percent)), percent)


def test_a_negative_crsp_price_is_a_midpoint_and_no_other_is():
    signed = np.r_[0, -99.99, -A[2:9], A[9:]]
    check(prices("date,PRC\n" + rows(DAY + ",{a}", a=signed)), np.abs(signed[1:]), DAYS[1:])
    check(prices("date,Close\n" + rows(DAY + ",{a}", a=-A)), -A)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("CFACPR", SPLIT),
        ("ajexdi", SPLIT),
        ("split factor", SPLIT),
        ("adj_factor", 4 / SPLIT),
        ("splitFactor", np.where(np.arange(N) == 10, 4, 1)),
        ("AdjustmentFactor", np.where(np.arange(N) == 10, 0.25, 1)),
        ("FACPR", ["3" if row == 10 else "" for row in range(N)]),
    ],
)
def test_a_split_factor_is_applied(name, factor):
    lines = rows(DAY + ",X,{unadjusted},{factor}", factor=factor).splitlines(keepends=True)
    table = prices(f"date,tic,prccd,{name}\n" + "".join(lines[::-1]) + rows(DAY + ",Y,{b},"))
    check(table["X"])
    check(table["Y"], B)
    assert table.attrs["split_factor"] == name


@pytest.mark.parametrize("head", ["Date,Close,Stock Splits", "Date,Adj Close,CFACPR"])
def test_a_split_is_not_applied_twice(head):
    table = prices(f"{head}\n" + rows(DAY + ",{a},{split}", split=4 * (np.arange(N) == 10)))
    check(table)
    assert "split_factor" not in table.attrs


def test_a_permanent_number_outlives_tickers():
    renamed = rows("1," + DAY + ",{ticker},{a}", ticker=["FB"] * 9 + ["META"] * 20 + [""])
    text = "PERMNO,date,TICKER,PRC\n" + renamed + rows("2," + DAY + ",FB,{b}")
    check(prices(text)["META"])
    check(prices(text)["FB"], B)
    issues = rows("0016,01,X," + DAY + ",{a}") + rows("0016,02,X," + DAY + ",{b}")
    assert list(prices("gvkey,iid,tic,datadate,prccd\n" + issues)) == ["X (0016-01)", "X (0016-02)"]


def test_tickers_stay_as_they_are_written():
    for tickers in (["000001", "000002"], ["NA", "TRUE"]):
        text = "".join(rows(DAY + f",{ticker},{{a}}") for ticker in tickers)
        assert list(prices("date,code,close\n" + text)) == tickers


@pytest.mark.parametrize("other", ["nestlé", "Nestle\u0301", "Ｎestlé"])
def test_tickers_that_look_alike_get_a_warning(other):
    text = "Date,Ticker,Price\n" + rows(DAY + ",Nestlé,{a}") + rows(DAY + f",{other},{{b}}")
    with pytest.warns(tc.DataWarning, match="letter case or Unicode form"):
        assert list(prices(text)) == ["Nestlé", other]


@pytest.mark.parametrize(
    ("head", "day", "encoding"),
    [
        ("日期,开盘价(元),最高价(元),最低价(元),收盘价(元),成交量", "{day:%Y%m%d}", "gbk"),
        ("日期,開盤價,最高價,最低價,收盤價,成交股數", "110/{day:%m/%d}", "big5"),
        ("日付,始値,高値,安値,終値,出来高", "{day.year}年{day.month}月{day.day}日(月)", "cp932"),
        ("날짜,시가,고가,저가,종가,거래량", "{day.year}년 {day.month}월 {day.day}일", "cp949"),
        ("Date,Open,Last,Low,Close,Volume", DAY, "ascii"),
    ],
)
def test_one_instrument_in_known_words(head, day, encoding):
    content = (f"{head}\n" + rows(f"{day},{BAR}")).encode(encoding)
    check(tc.read_prices(io.BytesIO(content), encoding=encoding))


@pytest.mark.parametrize(
    "changes", [{}, {"open": A - 0.1, "high": A + 1, "low": A - 1}], ids=["traded", "computed"]
)
def test_one_instrument_in_unknown_words_is_asked_about(changes):
    text = "Ημέρα,Άνοιγμα,Υψηλό,Χαμηλό,Κλείσιμο,Όγκος\n" + rows(f"{DAY},{BAR}", **changes)
    with pytest.raises(ValueError, match="'Υψηλό' the high.*price_column="):
        prices(text)
    check(prices(text, price_column=4))
    check(prices(text, columns="Κλείσιμο"))
    assert prices(text, layout="wide").shape == (N, 5)


def test_series_that_lie_between_others_are_not_one_instrument():
    rng = np.random.default_rng(0)
    slope = 0.15 + rng.normal(0, 0.005, (N, 1)).cumsum(0)
    curve = 3 + rng.normal(0, 0.05, (N, 1)).cumsum(0) + slope * np.arange(5)
    levels = np.column_stack([A / 2, A, B, 2 * B])
    for values in (curve, levels):
        frame = pd.DataFrame(values, DAYS).add_prefix("S")
        assert_allclose(prices(frame.to_csv()), values)


@pytest.mark.parametrize(
    ("head", "form", "dates"),
    [
        (",A", "{month:%Y%m},{a}", MONTHS),
        (",ym,A", "{row},{month:%Y%m},{a}", MONTHS),
        ("permno,date,prc", "7,{month:%Y%m},{a}", MONTHS),
        ("date,A", "{month.year}m{month.month},{a}", MONTHS),
        ("Date,A", "{month:%m/%Y},{a}", MONTHS),
        ("วันที่,ราคาปิด", "{day:%d/%m}/2564,{a}", DAYS),
        ("year,month,A", "{month.year},{month:%b},{a}", MONTHS),
        ("year mon day A", "{day:%Y %m %d}  {a}", DAYS),
        ("mon day year\tOpen Close", "{day.month} {day.day} {day.year}\t{open}\t{a}", DAYS),
        ("", "{day:%Y %m %d} {a}", DAYS),
        ("Date,Year,Month,A", DAY + ",{day.year},{day.month},{a}", DAYS),
        ("Date,A", DAY + " 17:30:00+01:00,{a}", DAYS),
        ("timestamp,A", "{unix},{a}", TIMES),
        ("A,t", "{a},{unix}000", TIMES),
        ("open_time,close,volume,close_time", "{unix}000000,{a},7,{unix}999999", TIMES),
        ("Gmt time,A", "{time:%d.%m.%Y %H:%M:%S}.000 GMT+0200,{a}", TIMES),
        ("Date,Time,A", "{time:%m/%d/%Y},{time:%I:%M %p},{a}", TIMES),
        ("<DATE>;<TIME>;<CLOSE>", "{time:%Y%m%d};{time:%H%M%S};{a}", TIMES),
        ("date,time,A", "{time:%Y-%m-%d},{time:%Y%m%d%H%M%S},{a}", TIMES),
        ("date hour minute A", "{time:%Y%m%d} {time.hour} {time.minute} {a}", TIMES),
    ],
)
def test_dates_and_times(head, form, dates):
    lines = rows(form).splitlines()
    check(prices("\n".join([head, *lines])), A, dates)
    check(prices("\n".join([head, *lines[::-1]])), A, dates)


def test_dates_that_are_not_understood_are_not_a_series():
    text = "code,date,A\n" + rows("7,{day:%y%m%d},{a}")
    with pytest.raises(ValueError, match="line 2: '210301'.*date_format="):
        prices(text)
    check(prices(text, date_format="%y%m%d"))


@pytest.mark.parametrize("origin", ["1960-01-01", "1970-01-01"])
def test_day_numbers_from_another_origin_are_reported(origin):
    def counted_from(origin):
        return "date,A\n" + rows("{n},{a}", n=(DAYS - pd.Timestamp(origin)).days)

    check(prices(counted_from("1899-12-30")))
    with pytest.warns(tc.DataWarning, match="Stata, SAS or R"):
        prices(counted_from(origin))


def test_months_in_columns_are_not_twelve_series():
    head = ",".join(["Year", *MONTHS[:12].strftime("%b"), "YTD"])
    text = head + "\n" + rows("{year}" + ",{ret}" * 13, year=range(1990, 1990 + N))
    with pytest.raises(ValueError, match="a column for each month.*layout='wide'"):
        returns(text)
    assert returns(text, layout="wide").shape == (N, 13)


def test_numbered_series_may_share_no_date():
    table = prices("date,id,close\n" + rows(DAY + ",1,{a}") + rows("{month:%Y-%m-%d},2,{b}"))
    check(table["1"])
    check(table["2"], B, MONTHS)
    flagged = "date,code,close\n" + rows(DAY + ",{flag},{a}", flag=np.arange(N) % 2)
    check(prices(flagged, price_column="close"))


def test_percent_and_fractions_do_not_share_a_column():
    percent = (100 * RET).round(3)
    cells = ["0", *(f"{value}%" for value in percent[1:])]
    check(returns("Date,A\n" + rows(DAY + ",{cell}", cell=cells)), [0, *percent[1:]])
    cells[5] = RET[5]
    with pytest.raises(ValueError, match="line 7: .*no percent sign"):
        returns("Date,A\n" + rows(DAY + ",{cell}", cell=cells))


def test_gross_returns_are_questioned():
    text = "Date,Close,Return\n" + rows(DAY + ",{a},{gross}", gross=1 + RET)
    with pytest.warns(tc.DataWarning, match="'Return' is always positive"):
        returns(text)
    check(returns(text, price_column="Return"), 1 + RET)


@pytest.mark.parametrize("other", ["market_cap", "Shares Outstanding", "Dividend"])
def test_a_price_beside_one_other_field(other):
    check(prices(f"Date,Price,{other}\n" + rows(DAY + ",{a},{volume}")))


@pytest.mark.parametrize(
    ("head", "other", "doubt"),
    [
        ("Datum,Kurs,Rendite", "{ret}", "'Kurs' names a field"),
        ("Date,SPX,Return", "{ret}", "'Return' names a field"),
        ("תאריך,נעילה,מחזור", "{volume}", "jumps like a volume"),
    ],
)
def test_fields_that_were_read_as_series_are_questioned(head, other, doubt):
    text = head + "\n" + rows(DAY + ",{a}," + other)
    with pytest.warns(tc.DataWarning, match=f"{doubt}.*price_column="):
        prices(text)
    check(prices(text, price_column=1))
    assert prices(text, layout="wide").shape == (N, 2)


def test_series_that_are_named_like_fields_are_not_questioned():
    assert prices("Date,NAV,IBM\n" + rows(DAY + ",{a},{b}")).shape == (N, 2)
    assert returns("Date,Value,Growth\n" + rows(DAY + ",{ret},{ret}")).shape == (N, 2)


def test_a_value_without_a_date_is_reported():
    lines = rows(DAY + ",{a}").splitlines(keepends=True)
    with pytest.raises(ValueError, match="line 5: .*no date"):
        prices("".join(["Date,A\n", *lines[:3], ",1.5\n", *lines[3:]]))
    with pytest.warns(tc.DataWarning, match="line 2 has numbers.*line 33 has numbers"):
        check(prices("".join([",A\n", "NA,1.5\n", *lines, ",1.5\n"]))["A"])


@pytest.mark.parametrize("duplicates", ["first", "last"])
def test_one_price_a_day_goes_by_time_and_not_by_line(duplicates):
    lines = np.random.default_rng(0).permutation(rows("{time},{a}").splitlines())
    expected = pd.Series(A, TIMES).groupby(TIMES.normalize()).agg(duplicates)
    check(prices("\n".join(["Time,A", *lines]), duplicates=duplicates), expected, expected.index)
    halves = [io.StringIO("\n".join(["Time,A", *part])) for part in np.split(np.sort(lines), 2)]
    check(tc.read_prices(halves[::-1], duplicates=duplicates), expected, expected.index)


def test_one_stray_quote_does_not_make_a_daily_series_intraday():
    with pytest.raises(ValueError, match="two values for 2021-03-01.*line 2.*line 32"):
        prices("Date,A\n" + rows(DAY + " 16:00,{a}") + "2021-03-01 12:00,1.5")


def test_bars_stay_in_order_when_the_clocks_go_back():
    times = pd.date_range("2021-10-30 22:00", periods=N, freq="30min", tz="UTC")
    with pytest.warns(tc.DataWarning, match="UTC"):
        table = prices("Time,A\n" + rows("{time},{a}", time=times.tz_convert("Europe/Berlin")))
    check(table, A, times.tz_localize(None))


@pytest.mark.parametrize(
    ("head", "form"),
    [
        ("Date,SPX,Date,DAX", DAY + ",{a},{other:%Y-%m-%d},{b}"),
        ("Date,SPX,Date.1,DAX", "{day:%Y%m%d},{a},{other:%Y%m%d},{b}"),
        ("SPX,Date,DAX,Date", "{a}," + DAY + ",{b},{other:%Y-%m-%d}"),
        ("SPX,,,DAX,", "{day:%m/%d/%Y},{a},,{other:%m/%d/%Y},{b}"),
        ("SPX,,,DAX,\nDate,PX_LAST,,Date,PX_LAST", "{day:%m/%d/%Y},{a},,{other:%m/%d/%Y},{b}"),
        ("SPX,,,DAX,,\nDate,Open,Close,Date,Open,Close", DAY + ",1,{a},{other:%Y-%m-%d},1,{b}"),
    ],
)
def test_each_series_keeps_its_own_dates(head, form):
    table = prices(f"{head}\n" + rows(form))
    assert list(table) == ["SPX", "DAX"]
    check(table["SPX"])
    check(table["DAX"], B, OTHER_DAYS)
    check(prices(f"{head}\n" + rows(form), columns="DAX"), B, OTHER_DAYS)


@pytest.mark.parametrize("short", [0, 1])
def test_series_with_their_own_dates_may_end_early(short):
    blocks = [rows("{day:%d/%m/%Y},{a}").split(), rows("{other:%d/%m/%Y},{b}").split()]
    blocks[short][4:] = [","] * (N - 4)  # too few days to tell the day from the month
    table = prices("\n".join(["Date,A,Date,B", *map(",".join, zip(*blocks, strict=True))]))
    ends = [4, N] if short == 0 else [N, 4]
    check(table["A"], A[: ends[0]], DAYS[: ends[0]])
    check(table["B"], B[: ends[1]], OTHER_DAYS[: ends[1]])


def test_dates_of_events_date_no_series():
    check(prices("Date,A,Paid,B\n" + rows(DAY + ",{a},2020-01-15,{b}"))["B"], B)


@pytest.mark.parametrize(
    "head",
    [
        "Start Date,3/1/2021,\n,,\n,SAP,BP\n,Last Price,Last Price\nDates,PX_LAST,PX_LAST",
        ",SAP,BP\nDates,SOME_FIELD,SOME_FIELD",
        "Start,01/03/2021,\nFrequency,D,\nName,SAP,BP\nCode,D:SAP(P),900995(P)\nCURRENCY,E,£",
        "Code,D:SAP(P),BP.(P)\nName,SAP,BP",
        "Date,SAP,BP\n,EUR,GBP",
        ",SAP,BP\n,EUR per share,GBp",
        "Prices, daily, adjusted\n,SAP,BP",
        ",Shares,\nDate,SAP,BP",
    ],
)
def test_the_row_of_names_is_found(head):
    table = prices(f"{head}\n" + rows(DAY + ",{a},{b}"))
    assert list(table) == ["SAP", "BP"]
    check(table["BP"], B)


def test_a_given_header_is_obeyed():
    text = "Name,SAP,BP\nCode,D:SAP,BP.\nCURRENCY,E,£\n" + rows(DAY + ",{a},{b}")
    assert list(prices(text, header=2)) == ["D:SAP", "BP."]


@pytest.mark.parametrize("sep", [",", "   "])
def test_several_tables(sep):
    text = "\n".join(
        [
            "This file was made from the 202101 database.\n\n  Value Weighted\n,Lo,Hi",
            rows("{month:%Y%m},{ret},-99.99"),
            "  Equal Weighted\n,Lo,Hi",
            rows("{month:%Y%m},{a},{b}"),
            "  Annual: January-December\n,Lo,Mid,Hi\n  1990,1.5,2.5,3.5\n  1991,4.5,5.5,6.5",
            "\nCopyright 2021",
        ]
    ).replace(",", sep)
    with pytest.warns(tc.DataWarning, match="line 36 .'Equal Weighted'.*table=1"):
        check(returns(text)["Lo"], RET, MONTHS)
    assert returns(text, table=0)["Hi"].isna().all()
    check(returns(text, table=1)["Hi"], B, MONTHS)
    check(returns(text, table=2)["Mid"], [2.5, 5.5], pd.to_datetime(["1990", "1991"]))
    with pytest.raises(ValueError, match="past its last table, table=2"):
        returns(text, table=3)


def test_a_repeated_heading_continues_the_table():
    lines, heading = rows(DAY + ",{a}").splitlines(), ["Prices of 2021", "Date,A", ",EUR"]
    check(prices("\n".join([*heading, *lines[:9], *heading, *lines[9:]])))


def test_a_repeated_heading_starts_a_table_if_the_dates_start_again():
    text = "Date,A\n" + rows(DAY + ",{a}") + "Date,A\n" + rows(DAY + ",{b}")
    with pytest.warns(tc.DataWarning, match="table=1"):
        check(prices(text))
    check(prices(text, table=1), B)
    long = "Date,Id,A\n" + rows(DAY + ",1,{a}") + "Date,Id,A\n" + rows(DAY + ",2,{b}")
    check(prices(long)["2"], B)


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("prices.csv", content)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_small_file_takes_little_memory_and_a_large_one_is_not_held(pack, monkeypatch):
    small = pack(("Date,A\n" + rows(DAY + ",{a}")).encode())
    large = pack(b"x" * 2**23)
    monkeypatch.setattr(hints, "MAX_BYTES", 2**23 - 1)
    monkeypatch.setattr(sources, "_PIPE_IN_MEMORY", 100)
    tracemalloc.start()
    try:
        check(tc.read_prices(io.BufferedReader(io.BytesIO(small))))
        with pytest.raises(ValueError, match="larger than the limit"):
            tc.read_prices(io.BytesIO(large))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**23 * (2 if pack is lzma.compress else 1)  # xz has a dictionary of 8 MiB
    if pack is not bytes:
        with pytest.raises(ValueError, match="not a whole file"):
            tc.read_prices(io.BytesIO(small[:-20]))


def test_the_command_prefers_returns_to_unadjusted_prices(tmp_path, capsys):
    def run(text, *flags):
        (tmp_path / "a.csv").write_text(text)
        fitting = ["-k", "1", "--families", "normal", "--format", "json"]
        assert main([str(tmp_path / "a.csv"), *fitting, *flags]) == 0
        out, err = capsys.readouterr()
        return json.loads(out)[0]["n_obs"], err

    n, said = run(CRSP)
    assert (n, "'RET'" in said, "warning" in said) == (N, True, False)
    n, said = run(CRSP, "--price-column", "PRC")
    assert (n, "unadjusted split" in said) == (N - 1, True)
    assert "'Adj Close'" in run("Date,Adj Close,Return\n" + rows(DAY + ",{a},{ret}"))[1]
    assert "--table 1" in run(f"{CRSP}\nMore\n{CRSP}")[1]


def test_real_files(shared):
    encodings = {"netease_gbk.csv": "gbk", "nikkei_sjis.csv": "cp932"}
    answers = pd.read_csv(shared / "reference/research_files.csv", dtype={"first_series": str})
    for row in answers.itertuples():
        read = tc.read_returns if row.holds == "returns" else tc.read_prices
        table = read(shared / "data/research" / row.file, encoding=encodings.get(row.file), table=0)
        first = table[row.first_series].dropna()
        assert (table.shape[1], len(first)) == (row.n_series, row.n), row.file
        assert first.iloc[[0, -1]].to_dict() == {
            pd.Timestamp(row.first_date): row.first_value,
            pd.Timestamp(row.last_date): row.last_value,
        }
    for path in (shared / "data/research/made").iterdir():
        table = tc.read_prices(path)
        assert table.count().tolist() == [40] * (1 if path.stem[-3:] in ("cpr", "row") else 2), path
        assert tc.log_returns(table).abs().max().max() < 5
