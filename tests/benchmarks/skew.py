"""Whether a skew pays on the stock panel: python tests/benchmarks/skew.py"""

import warnings

import numpy as np
import pandas as pd
from measure import SHARED

import torchcmgnd as tc

PAIRS = {"sgnd": "gnd", "skewt": "t"}
CODES = ["UUU", "CUU", "UCU", "UUC", "CCU", "CUC", "UCC"]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    returns = tc.log_returns(tc.read_prices(SHARED / "data" / "sx5e_prices.csv"))
    symmetric = tc.select(returns, [1, 2], families=list(PAIRS.values())).table
    codes = [code + skew for code in CODES for skew in "UC"]
    skewed = tc.select(returns, [1, 2], codes, families=list(PAIRS)).table
    table = pd.concat([symmetric, skewed], ignore_index=True)
    print(table["status"].value_counts().to_string())
    table = table[[tc.Status(status).usable for status in table["status"]]]
    keys = ["family", "n_components", "series"]
    best = table.loc[table.groupby(keys)["bic"].idxmin()].set_index(keys)
    for family, case in PAIRS.items():
        for k in (1, 2):
            gain = best.loc[(case, k), "bic"] - best.loc[(family, k), "bic"]
            print(f"{family}, K={k}: lower BIC on {(gain > 0).sum()}, median {gain.median():.1f}")
        skew = best.loc[(family, 1), "skew1"]
        print(f"  one component: median skew {skew.median():.3f}, negative on {np.sum(skew < 0)}")
    winners = best["bic"].groupby("series").idxmin()
    print(winners.map(lambda key: key[:2]).value_counts().to_string())
