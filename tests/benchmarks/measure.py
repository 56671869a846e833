"""What the benchmarks share."""

import argparse
import os
import platform
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import torchcmgnd as tc
from torchcmgnd.example import simulated_prices

SHARED = Path(__file__).resolve().parents[3] / "shared"
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def start(description, sections=()):
    """Parse the arguments, describe the machine, and return the returns and the sections to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("prices", nargs="?", help="any price file; without one, a simulated panel")
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    args = parser.parse_args()
    warnings.simplefilter("ignore", tc.FitWarning)
    prices = tc.read_prices(args.prices) if args.prices else simulated_prices(41, 3800)
    print(f"{platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}, on {DEVICE}")
    print(f"{args.prices or 'simulated prices'}: {prices.shape[1]} series, {len(prices)} days")
    return tc.log_returns(prices), args.only


def columns(returns):
    return [column.dropna().to_numpy() for _, column in returns.items()]


def race(contenders, repeats=5):
    """Time the contenders in turn, after a warm-up; return each one's median seconds and result."""
    times, results = {name: [] for name in contenders}, {}
    for _ in range(repeats + 1):
        for name, run in contenders.items():
            began = time.perf_counter()
            results[name] = run()
            if DEVICE == "cuda":
                torch.cuda.synchronize()
            times[name].append(time.perf_counter() - began)
    return {name: float(np.median(own[1:] or own)) for name, own in times.items()}, results
