import os
from pathlib import Path

import pandas as pd
import pytest
import torch
from samples import stock_like

import torchcmgnd as tc

os.environ["MPLBACKEND"] = "Agg"
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def _kernels_out_of_the_users_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHCMGND_CACHE_DIR", str(tmp_path_factory.mktemp("kernels")))
        yield


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("needs ../shared, which holds real prices that can't be shipped")
    return folder


@pytest.fixture(scope="session")
def sx5e(shared):
    return tc.log_returns(tc.read_prices(shared / "data" / "sx5e_prices.csv"))


@pytest.fixture(scope="session")
def panel():
    dates = pd.bdate_range("2020-01-01", periods=900)
    return pd.DataFrame({name: stock_like(900, seed) for seed, name in enumerate("ABC")}, dates)


@pytest.fixture(scope="session")
def fits(panel):
    return tc.fit(panel, 2, "CCU")
