"""The reader beside pandas, and under a memory cap: python tests/benchmarks/reading.py"""

import argparse
import gzip
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import torchcmgnd as tc
from torchcmgnd.example import simulated_prices

MEMORY_CAP = 2_500_000_000  # bytes of address space


def compare(title, theirs, ours):
    """Print the best of two runs of each, in CPU time, and check that they agree."""
    seconds, results = {theirs: [], ours: []}, {}
    for run in (theirs, ours) * 2:
        began = time.process_time()
        results[run] = run()
        seconds[run].append(time.process_time() - began)
    np.testing.assert_allclose(results[ours][results[theirs].columns], results[theirs])
    a, b = min(seconds[theirs]), min(seconds[ours])
    print(f"{title}: {b:.2f} s, {b / a:.1f} times pandas' {a:.2f} s", flush=True)


def wide(folder):
    path = folder / "wide.csv"
    simulated_prices(5000, 3999).round(4).to_csv(path)
    compare(
        "5,000 columns of 4,000 days",
        lambda: pd.read_csv(path, index_col=0),
        lambda: tc.read_prices(path),
    )


def long(folder):
    path, prices = folder / "long.csv", simulated_prices(1250, 3999).round(4)
    prices.index = prices.index.strftime("%Y-%m-%d")
    prices.unstack().to_csv(path, header=["price"], index_label=["ticker", "date"])
    compare(
        "a long table of 5 million rows",
        lambda: pd.read_csv(path).pivot(index="date", columns="ticker", values="price"),
        lambda: tc.read_prices(path),
    )


def memory(folder):
    """Read gzip files in a process whose memory is capped (Linux)."""
    row = b"2024-01-02" + b",1" * 1000 + b"\n"
    contents = {
        "40 rows": gzip.compress(simulated_prices(2, 39).to_csv().encode()),
        "2.2 GB unpacked": gzip.compress((b"x" * 99_999 + b"\n") * 100) * 220,
        "300 million cells": gzip.compress(row * 1000) * 300,
    }
    for title, content in contents.items():
        path = folder / "capped.csv.gz"
        path.write_bytes(content)
        code = f"""
import resource, time
resource.setrlimit(resource.RLIMIT_AS, ({MEMORY_CAP}, {MEMORY_CAP}))
import torchcmgnd as tc
began = time.process_time()
try:
    outcome = f"read as {{tc.read_prices({str(path)!r}).shape}}"
except ValueError as error:
    outcome = str(error).split(": ", 1)[1]
print(f"{title}: {{time.process_time() - began:.1f}} s, {{outcome}}")"""
        subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (long, wide, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    for name in parser.parse_args().only:
        with tempfile.TemporaryDirectory() as temporary:
            sections[name](Path(temporary))
