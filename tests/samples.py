"""Samples and reference formulas that owe nothing to the library."""

from pathlib import Path

import numpy as np
import torch
from scipy import special, stats

import torchcmgnd as tc

ROOT = Path(__file__).resolve().parents[1]
SAVED = ROOT / "tests" / "saved"
STOCK = ([0.8, 0.2], [0.0, 0.0], [1.3, 1.3], [1.7, 0.8])
REGULAR = ([0.6, 0.4], [-2.0, 3.0], [1.5, 1.5], [1.8, 1.6])


def draw(parameters, n, seed=0):
    rng = np.random.default_rng(seed)
    weights, loc, scale, nu = map(np.array, parameters)
    k = rng.choice(len(weights), n, p=weights)
    return stats.gennorm.rvs(nu[k], loc[k], scale[k], random_state=rng)


def stock_like(n, seed=0):
    return draw(STOCK, n, seed)


def parameters_of(fit):
    return [t.numpy() for t in (fit.weights, fit.loc, fit.scale, fit.nu)]


def log_density(x, weights, loc, scale, nu):
    joint = np.log(weights) + stats.gennorm.logpdf(np.asarray(x)[..., None], nu, loc, scale)
    return special.logsumexp(joint, -1)


def cdf(x, weights, loc, scale, nu):
    return stats.gennorm.cdf(np.asarray(x)[..., None], nu, loc, scale) @ np.array(weights)


def double(*values, grad=False):
    return [torch.tensor(v, dtype=torch.float64, requires_grad=grad) for v in values]


class Logistic(tc.Family):
    name = "logistic"

    def log_kernel(self, z, nu):
        return -z - 2 * torch.nn.functional.softplus(-z)


class JohnsonSU(tc.Family):
    name = "johnsonsu"
    shapes = {"a": tc.Shape(-3.0, 3.0), "b": tc.Shape(0.3, 10.0)}  # noqa: RUF012

    def log_kernel(self, z, a, b):
        return -((a + b * z.asinh()) ** 2 + torch.log1p(z * z)) / 2

    def log_constant(self, a, b):
        return b.log() - np.log(2 * np.pi) / 2
