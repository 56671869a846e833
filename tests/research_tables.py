"""Small files of the kinds that researchers keep, with invented values."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import torchcmgnd as tc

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
