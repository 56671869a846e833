"""Tables of several variables, and a density that owes nothing to the library."""

import numpy as np
from scipy import special, stats


def unit_scatter(p, seed):
    root = np.random.default_rng(seed).normal(size=(p, 2 * p))
    matrix = root @ root.T
    return matrix / np.linalg.det(matrix) ** (1 / p)


def draw_table(n, weights, loc, scale, nu, scatter, seed=0):
    """Draw GND components, whose ``(d / scale) ** nu`` is gamma. Return the rows and labels."""
    rng = np.random.default_rng(seed)
    loc, scale, nu, scatter = map(np.asarray, (loc, scale, nu, scatter))
    k, p = rng.choice(len(weights), n, p=weights), loc.shape[1]
    direction = rng.normal(size=(n, p, 1))
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    distance = scale[k] * rng.gamma(p / nu[k]) ** (1 / nu[k])
    return loc[k] + distance[:, None] * (np.linalg.cholesky(scatter)[k] @ direction)[..., 0], k


def two_clusters(n=300, seed=0):
    scatters = [unit_scatter(3, 1), unit_scatter(3, 2)]
    loc = [[0.0, 0.0, 0.0], [6.0, -3.0, 2.0]]
    return draw_table(n, [0.65, 0.35], loc, [1.0, 1.5], [1.4, 2.0], scatters, seed)[0]


def log_likelihood(X, family, weights, loc, scale, nu, scatter):
    p, parts = X.shape[1], []
    for mean, size, shape, matrix in zip(loc, scale, nu, scatter, strict=True):
        if family == "t":
            parts.append(stats.multivariate_t.logpdf(X, mean, size**2 * matrix, shape))
            continue
        distance = np.sqrt(((X - mean) @ np.linalg.inv(matrix) * (X - mean)).sum(1))
        log_ball = p / 2 * np.log(np.pi) - special.gammaln(1 + p / 2) + p * np.log(size)
        parts.append(-((distance / size) ** shape) - log_ball - special.gammaln(1 + p / shape))
    return special.logsumexp(np.log(weights)[:, None] + parts, 0).sum()


def arrays_of(fit):
    return {name: tensor.numpy() for name, tensor in fit.parameters.items()}
