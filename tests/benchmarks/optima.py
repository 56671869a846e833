"""How often a plain fit of a random mixture reaches the log-likelihood of the truth.

python tests/benchmarks/optima.py [--seed 0] [--count 240]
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


def random_mixture(k, rng):
    """Return a sample and its log-likelihood under the mixture that it was drawn from."""
    weights = LEAST_WEIGHT + (1 - k * LEAST_WEIGHT) * rng.dirichlet(np.ones(k))
    loc = rng.standard_normal(k) * 10 ** rng.uniform(*LOG10_SPACING)
    scale, nu = 10 ** rng.uniform(*LOG10_SCALES, k), rng.uniform(*SHAPES, k)
    label = rng.choice(k, N_POINTS, p=weights)
    x = stats.gennorm.rvs(nu[label], loc[label], scale[label], random_state=rng)
    joint = np.log(weights) + stats.gennorm.logpdf(x[:, None], nu, loc, scale)
    return x, special.logsumexp(joint, 1).sum()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=240)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    everything = []
    for k in SIZES:
        rng = np.random.default_rng([args.seed, k])
        draws = [random_mixture(k, rng) for _ in range(args.count // len(SIZES))]
        samples, truth = zip(*draws, strict=True)
        began = time.process_time()
        fits = tc.fit(list(samples), k, nu_penalty=0, ties="none")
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


if __name__ == "__main__":
    main()
