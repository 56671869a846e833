"""Files with several rows of headings, or several tables."""

import pandas as pd
import pytest
from research_tables import DAY, MONTHS, RET, B, check, prices, returns, rows

import torchcmgnd as tc

pytestmark = pytest.mark.filterwarnings("error::torchcmgnd.DataWarning")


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
