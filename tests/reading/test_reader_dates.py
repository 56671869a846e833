"""Files' dates and times, and series that have their own."""

import io

import numpy as np
import pandas as pd
import pytest
from research_tables import (
    DAY,
    DAYS,
    MONTHS,
    OTHER_DAYS,
    TIMES,
    A,
    B,
    N,
    check,
    prices,
    returns,
    rows,
)

import torchcmgnd as tc

pytestmark = pytest.mark.filterwarnings("error::torchcmgnd.DataWarning")


@pytest.mark.parametrize(
    ("head", "form", "dates"),
    [
        (",A", "{month:%Y%m},{a}", MONTHS),
        (",ym,A", "{row},{month:%Y%m},{a}", MONTHS),
        ("Date,A", "{month:%Y.%m},{a}", MONTHS),
        ("Date;A", "{month:%Y,%m};{a}", MONTHS),
        (",ym,A", "{row},{month:%Y.%m}0000,{a}", MONTHS),
        ("", "{month:%Y.%m} {a}", MONTHS),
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


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet"])
def test_months_that_are_decimal_numbers(form, tmp_path):
    pytest.importorskip({"csv": "csv", "xlsx": "openpyxl", "parquet": "pyarrow"}[form])
    table, path = pd.DataFrame({"Date": MONTHS.year + MONTHS.month / 100, "P": A}), tmp_path / "a"
    table.loc[3, "Date"] += 1e-12
    with open(path, "wb") as file:
        getattr(table, "to_excel" if form == "xlsx" else f"to_{form}")(file, index=False)
    check(tc.read_prices(path), A, MONTHS)


@pytest.mark.parametrize("fraction", [(MONTHS.month - 1) / 12, MONTHS.quarter / 10])
def test_other_fractions_of_a_year_are_not_months(fraction):
    with pytest.raises(ValueError, match="is not a date"):
        prices("Date,A\n" + rows("{year:.2f},{a}", year=MONTHS.year + fraction))


def test_prices_that_look_like_months_are_prices():
    gold = 1850 + np.arange(N) % 12 / 100 + 0.01
    check(prices("Date,Gold\n" + rows("{month:%Y.%m},{gold:.2f}", gold=gold)), gold, MONTHS)


@pytest.mark.parametrize("n", [12, 1500])
@pytest.mark.parametrize("period", ["W-FRI", "M", "Q"])
def test_a_column_of_periods_dates_no_series(n, period):
    days = pd.bdate_range("2015-01-05", periods=n + 1)
    ends, values = days[1:].to_period(period).end_time.normalize(), np.arange(1.0, n + 1)
    first = np.where(ends.duplicated(), np.nan, values)
    columns = {"A": values, "end": ends, "B": values, "first": first}
    columns |= {"Date": days[:-1], "C": values, "end2": ends, "D": values}
    table = prices(pd.DataFrame(columns, days[1:]).to_csv())
    check(table["B"], values, days[1:])
    check(table["first"], values[~ends.duplicated()], days[1:][~ends.duplicated()])
    check(table["D"], values, days[:-1])


def test_the_week_may_stand_before_the_day():
    weeks = DAYS.to_period("W").start_time
    check(prices("week,traded,A\n" + rows("{week:%Y-%m-%d}," + DAY + ",{a}", week=weeks)))
