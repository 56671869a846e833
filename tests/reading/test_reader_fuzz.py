"""A damaged file is read, or refused with a ValueError that names it and the cause."""

import gzip
import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from research_tables import BAR, CRSP, DAY, DAYS, A, B, rows

import torchcmgnd as tc

pytestmark = pytest.mark.filterwarnings("ignore::torchcmgnd.DataWarning", "error::RuntimeWarning")


def few(form):
    return "".join(rows(form).splitlines(keepends=True)[8:14])


TEXTS = [
    "Date,Open,High,Low,Close,Volume\n" + few(f"{DAY},{BAR}"),
    "Date,p,q,r,s,t\n" + few(f"{DAY},{BAR}"),
    "\n".join(CRSP.splitlines()[:7]),
    "Price,Close,Close\nTicker,A,B\nDate,,\n" + few(DAY + ",{a},{b}"),
    "SPX,,,DAX,\nDate,PX_LAST,,Date,PX_LAST\n" + few(DAY + ",{a},,{other:%m/%d/%Y},{b}"),
    "Kurse\nDatum;Zeit;Kurs\n" + few("{time:%d.%m.%Y;%H:%M};{row},5") + "Ende",
    "Monthly\n,A\n" + few("{month:%Y%m},{ret}") + "\nAnnual\n,A\n1990,1.5\n1991,2.5\n",
    "year mon day A\n" + few("{day:%Y %m %d}  {a}"),
    "no,date,close,split\n" + few("007,{month:%Y.%m},{a},1") + few("4711,{month:%Y.%m},{b},2"),
    "ticker,time,close\n" + few('"A",{time}+01:00,"{a}"') + few("B,{time}Z,{b}"),
    "timestamp\tA\n" + few("{unix}\t{a}"),
    "A,B\n" + few("{a},{b}"),
]
PIECES = [
    *",;\t \n\r\"'#-:./%()\x00\x1f²٣é",
    *("", "\n\n", ",,,", "NA", "inf", "-inf", "1e999", "0", "True", "9" * 25, "9" * 400),
    *("Date", "Close", "ticker", "year", "sep=", "0001-01-01", "2021-02-30", "24:00", "+99:99"),
]


def mutated(text, rng):
    """Change a few letters, cells or lines."""
    for _ in range(rng.integers(1, 4)):
        parts = re.split(rng.choice(["()", "([,;\t \n])", "(?<=\n)"]), text)
        at, other = rng.integers(len(parts), size=2)
        piece = PIECES[rng.integers(len(PIECES))]
        changes = [piece], [parts[at], piece], [parts[other]], [parts[at], parts[other]], []
        parts[at : at + 1] = changes[rng.integers(len(changes))]
        text = "".join(parts[: at + 1] if rng.random() < 0.05 else parts)
    return text


def is_read(content, read=tc.read_prices):
    try:
        table = read(io.BytesIO(content))
    except ValueError as error:
        if not str(error).startswith("file 1: ") or "can be understood" in str(error):
            raise
        return False
    assert table.index.is_unique and table.index.is_monotonic_increasing
    assert (table.dtypes == "float64").all()
    return True


@pytest.mark.parametrize("number", range(len(TEXTS)))
def test_damaged_text(number):
    rng = np.random.default_rng(number)
    readers = [tc.read_prices, tc.read_returns] * 12
    assert {is_read(mutated(TEXTS[number], rng).encode(), r) for r in readers} == {True, False}


@pytest.mark.parametrize("form", ["gzip", "openpyxl", "pyarrow"])
def test_damaged_bytes(form):
    pytest.importorskip(form)
    table, file = pd.DataFrame({"A": A, "B": B}, DAYS)[:6], io.BytesIO()
    if form == "gzip":
        file.write(gzip.compress(table.to_csv().encode(), mtime=0))
    else:
        (table.to_excel if form == "openpyxl" else table.to_parquet)(file)
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(25):
        content = bytearray(file.getvalue())
        content[rng.integers(len(content))] = rng.integers(256)
        outcomes.append(is_read(content))
    assert is_read(file.getvalue()) and not all(outcomes)


def test_a_whole_number_beyond_all_floats_is_infinite():
    text = "Date,A,B\n" + few(DAY + ",{a},1") + "2022-01-03,1.5," + "9" * 400
    assert tc.read_prices(io.StringIO(text))["B"].iloc[-1] == np.inf


def test_an_archive_that_points_before_its_start():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("a.csv", TEXTS[0])
    content = bytearray(file.getvalue())
    content[-3] = 0x40  # the highest byte of the directory's offset
    assert not is_read(content)


def test_parquet_with_damaged_text_or_cells_that_are_lists():
    pytest.importorskip("pyarrow")
    table = pd.DataFrame({"date": DAYS, "ticker": "ABCD", "close": A})
    assert not is_read(table.to_parquet(compression=None).replace(b"ABCD", b"AB\xffD"))
    with pytest.raises(ValueError, match="file 1: it is not a table"):
        tc.read_prices(io.BytesIO(table.assign(ticker=[[1, 2]] * len(A)).to_parquet()))
