"""Check that a device agrees with the CPU, and time both: python tests/devices/check.py [DEVICE]

The device is by default the accelerator that torch finds. "fake" is the simulated one, for which
launches, waits and uploads are counted in place of seconds.
"""

import argparse
import os
import platform
import sys
import time
import warnings
from functools import partial

import numpy as np
import torch
from tour import STOPS, Place, disagreements

import torchcmgnd as tc
from torchcmgnd.example import simulated_prices

DAYS = 3800
TOLERANCE = 0.02  # a device's rounding moves a flat optimum about as much as float32 does
SAME_OPTIMUM, LEAST_SHARE = 0.1, 0.97  # in log-likelihood, and of the fits that must be that close


def toured(device):
    """Run the whole interface there and on the CPU, and tell whether they agree."""
    there = Place(device)
    here, agree = Place("cpu", there.static.loc.dtype), True
    for name in STOPS:
        try:
            faults = list(disagreements(name, there, here, TOLERANCE))
        except ImportError as error:
            print(f"{name}: skipped, for lack of {error.name}")
            continue
        except Exception as error:
            faults = [f"{type(error).__name__}: {error}"]
        print(f"{name}: {'; '.join(faults) or 'agrees'}", flush=True)
        agree &= not faults
    return agree


def timed(call):
    """Return the seconds until the table is on the host, and its log-likelihoods in one order."""
    began = time.perf_counter()
    result = call()
    table = result.table if isinstance(result, tc.Selection) else result.to_frame()
    seconds = time.perf_counter() - began
    return seconds, table.sort_values(["series", "constraints"])["log_likelihood"].to_numpy()


def raced(fit, returns, device, compile):
    """Time a fit in both places, after a warm-up, and tell whether the optima agree."""
    results = []
    for place in ("cpu", device):
        call = partial(fit, device=place, compile=compile, progress=False)
        call(returns.iloc[:, :8])
        results.append(timed(partial(call, returns)))
    (on_cpu, reference), (seconds, likelihoods) = results
    share = np.mean(likelihoods > reference - SAME_OPTIMUM)
    print(
        f"{fit.__name__}, {returns.shape[1]} x {DAYS}: {seconds:.2f} s on {device}, "
        f"{on_cpu:.2f} s on the CPU ({on_cpu / seconds:.1f} times); "
        f"{share:.1%} of the fits reach the CPU's log-likelihood less {SAME_OPTIMUM}",
        flush=True,
    )
    return share >= LEAST_SHARE


def count_operations(returns):
    import simulated_device

    with simulated_device.counting() as counts:
        tc.select(returns, device="fake", progress=False)
    print(
        f"select, {returns.shape[1]} x {DAYS}: {counts.launches.total()} launches, "
        f"{counts.syncs.total()} synchronisations, {counts.uploads.total()} uploads",
        flush=True,
    )


def main():
    found = "cuda" if torch.cuda.is_available() else "mps" * torch.backends.mps.is_available()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default=found, help="such as cuda, cuda:1 or mps")
    parser.add_argument("--series", nargs="+", type=int, default=[41, 1000], help="panel sizes")
    parser.add_argument("--compile", action="store_true", help="time with compile=True")
    parser.add_argument("--no-tour", action="store_true", help="only run the panels")
    args = parser.parse_args()
    if not args.device:
        parser.error("torch finds no GPU; 'fake' is a simulated one")
    if args.device == "fake":
        import simulated_device  # noqa: F401
    try:
        tc.fit(np.arange(10.0), 1, family="normal", device=args.device)
    except ValueError as error:
        parser.error(str(error))
    for category in (tc.FitWarning, tc.DataWarning):
        warnings.simplefilter("ignore", category)
    name = torch.cuda.get_device_name(args.device) if "cuda" in args.device else args.device
    print(f"{name}; {platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    agree = args.no_tour or toured(args.device)
    for count in args.series:
        returns = tc.log_returns(simulated_prices(count, DAYS))
        if args.device == "fake":
            count_operations(returns)
            continue
        for fit in (tc.select, tc.fit_dynamic):
            agree &= raced(fit, returns, args.device, args.compile)
    return 0 if agree else "The device disagrees with the CPU: see above."


if __name__ == "__main__":
    sys.exit(main())
