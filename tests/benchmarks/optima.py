"""How often the search finds the truth: in random mixtures, and beside a small component.

python tests/benchmarks/optima.py [--seed 0] [--count 240] [--sizes 2 3] [--compile]
"""

import argparse
import time
import warnings

import numpy as np
from scipy import special, stats

import torchcmgnd as tc

SIZES = range(2, 7)
N_POINTS = 1500
LEAST_WEIGHT = 0.03
LOG10_SCALES = (-1.5, 1.5)
SHAPES = (0.7, 2.5)
LOG10_SPACING = (-0.5, 2.0)  # of the locations: from nested components to distant clusters
ALLOWANCE = 1.0

# Weights, locations, scales and shapes.
SMALL_COMPONENTS = {
    "8%, narrow, at one end": ([0.5, 0.42, 0.08], [0, 5, 10], [1.4, 1.4, 0.3], [2, 2, 2]),
    "5%, narrow, in a dip": ([0.6, 0.05, 0.35], [0, 3, 7], [1.4, 0.2, 1.5], [2, 1.2, 1.6]),
    "3%, in a gap": ([0.58, 0.03, 0.39], [-6, 0, 7], [1.5, 0.4, 2], [1.5, 2, 1.2]),
    "2%, in a tail": ([0.02, 0.58, 0.4], [-8, 0, 5], [1, 1.4, 1.2], [2, 1.5, 2]),
}
SMALL_SAMPLES, SMALL_POINTS, NEAR = 100, 1000, 0.7


def draw(weights, loc, scale, nu, n, rng):
    label = rng.choice(len(weights), n, p=weights)
    return stats.gennorm.rvs(nu[label], loc[label], scale[label], random_state=rng)


def random_mixture(k, rng):
    """Return a sample and its log-likelihood under the mixture that it was drawn from."""
    weights = LEAST_WEIGHT + (1 - k * LEAST_WEIGHT) * rng.dirichlet(np.ones(k))
    loc = rng.standard_normal(k) * 10 ** rng.uniform(*LOG10_SPACING)
    scale, nu = 10 ** rng.uniform(*LOG10_SCALES, k), rng.uniform(*SHAPES, k)
    x = draw(weights, loc, scale, nu, N_POINTS, rng)
    joint = np.log(weights) + stats.gennorm.logpdf(x[:, None], nu, loc, scale)
    return x, special.logsumexp(joint, 1).sum()


def random_mixtures(args):
    everything = []
    for k in args.sizes:
        rng = np.random.default_rng([args.seed, k])
        draws = [random_mixture(k, rng) for _ in range(args.count // len(SIZES))]
        samples, truth = zip(*draws, strict=True)
        began = time.process_time()
        fits = tc.fit(list(samples), k, nu_penalty=0, ties="none", compile=args.compile)
        seconds = time.process_time() - began
        usable = [status.usable for status in fits.status]
        gaps = np.where(usable, fits.log_likelihood.numpy() - truth, -np.inf)
        everything.append(gaps)
        missed = {i: round(gap, 1) for i, gap in enumerate(gaps.tolist()) if gap < -ALLOWANCE}
        print(
            f"{fits!r} in {seconds:.1f} CPU s; median gain {np.median(gaps):.1f}; short: {missed}"
        )
    gaps = np.concatenate(everything)
    print(
        f"{np.mean(gaps >= -ALLOWANCE):.1%} of {len(gaps)} reach it; the worst is {gaps.min():.1f}"
    )


def small_components(args):
    rng = np.random.default_rng(args.seed)
    for name, design in SMALL_COMPONENTS.items():
        weights, loc, scale, nu = map(np.array, design)
        samples = [draw(weights, loc, scale, nu, SMALL_POINTS, rng) for _ in range(SMALL_SAMPLES)]
        errors = np.abs(tc.fit(samples, 3, compile=args.compile).loc.numpy() - loc).max(1)
        print(f"{name}: all three locations within {NEAR} in {np.mean(errors < NEAR):.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=240)
    parser.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    parser.add_argument("--compile", action="store_true", help="each size has its own kernels")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    random_mixtures(arguments)
    if 3 in arguments.sizes:
        small_components(arguments)
