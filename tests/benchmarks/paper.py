"""Sets the studies' output beside the paper's tables: python tests/benchmarks/paper.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import SHARED

KEYS = ["overlap", "truth", "n", "fitted"]

if __name__ == "__main__":
    if len(sys.argv) != 2 or not (SHARED / "reference").is_dir():
        sys.exit(f"{__doc__}\nIt needs the paper's tables in ../shared/reference.")
    folder, reference = Path(sys.argv[1]), SHARED / "reference"

    pd.set_option("display.max_columns", None, "display.width", 200)
    paper = pd.read_csv(reference / "paper_rmse.csv", index_col=KEYS)
    ours = pd.concat(pd.read_csv(path, index_col=KEYS) for path in folder.glob("rmse_*.csv"))
    ratio = (ours.loc[paper.index, paper.columns] / paper[paper >= 0.05]).xs(
        "CMGND", level="fitted"
    )
    logs = np.log(ratio.stack().dropna())
    print(ratio.round(2), np.exp(logs.groupby("overlap").mean()).round(2), sep="\n")
    print(f"geometric mean of {len(logs)} ratios: {np.exp(logs.mean()):.3f}\n")

    paper = pd.read_csv(reference / "paper_bic.csv", index_col="series").rename(columns=str.upper)
    ours = pd.read_csv(folder / "paper_bic.csv", index_col="series")
    tables = {"paper": paper.loc[ours.index], "ours": ours}
    gaps = pd.DataFrame(
        {(r, who): t[r] - t["CMGND"] for r in ("CMND", "CMSTD") for who, t in tables.items()}
    )
    print(gaps.round(1), gaps.describe().round(1), gaps.corr().round(2), sep="\n")
