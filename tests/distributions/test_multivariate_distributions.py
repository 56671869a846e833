"""Elliptical distributions against scipy, quadrature and their own draws."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

from torchcmgnd.distributions import EllipticalGND, EllipticalMixture, EllipticalT

LOC = np.array([0.5, -1.0, 2.0])
MATRIX = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.7]])
SCATTER = MATRIX / np.linalg.det(MATRIX) ** (1 / 3)
POINTS = np.vstack([LOC, 3 * np.random.default_rng(0).normal(size=(20, 3))])


def seeded():
    return torch.Generator().manual_seed(0)


def test_shape_two_is_scipys_normal():
    ours, theirs = EllipticalGND(LOC, 1.5, 2.0, SCATTER), stats.multivariate_normal
    theirs = theirs(LOC, 1.5**2 / 2 * SCATTER)
    np.testing.assert_allclose(ours.log_prob(POINTS), theirs.logpdf(POINTS), rtol=1e-12)
    np.testing.assert_allclose(ours.covariance_matrix, theirs.cov, rtol=1e-12)
    assert float(ours.entropy()) == pytest.approx(theirs.entropy())


@pytest.mark.parametrize("nu", [0.7, 4.0, 29.0, 800.0])
@pytest.mark.parametrize("matrix", [SCATTER, MATRIX])
def test_t_is_scipys(nu, matrix):
    ours, theirs = EllipticalT(LOC, 1.5, nu, matrix), stats.multivariate_t(LOC, 2.25 * matrix, nu)
    np.testing.assert_allclose(ours.log_prob(POINTS), theirs.logpdf(POINTS), rtol=1e-10)
    assert float(ours.entropy()) == pytest.approx(theirs.entropy(), rel=1e-6)


@pytest.mark.parametrize("nu", [0.4, 1.0, 7.0])
def test_one_variable_is_scipys_gennorm(nu):
    ours, x = EllipticalGND(np.array([0.3]), 1.5, nu), np.linspace(-2, 2, 9)
    theirs = stats.gennorm(nu, 0.3, 1.5)
    np.testing.assert_allclose(ours.log_prob(x[:, None]), theirs.logpdf(x), rtol=1e-12)
    np.testing.assert_allclose(ours.project([1.0]).cdf(x), theirs.cdf(x), rtol=1e-9)


@pytest.mark.parametrize(("p", "nu"), [(2, 0.5), (2, 1.0), (5, 6.0), (39, 0.22), (100, 0.01)])
def test_the_density_integrates_to_one_and_gives_the_variance(p, nu):
    log_scale = -math.log(p / nu) / nu  # down to exp(-921), which no float holds
    gnd = EllipticalGND(np.zeros(p), nu=nu, log_scale=log_scale)
    log_r = np.linspace(-25, 15, 8001)
    log_sphere = math.log(2) + p / 2 * math.log(math.pi) - math.lgamma(p / 2)
    log_density = gnd.log_prob(np.exp(log_r)[:, None] * np.eye(p)[0]).numpy()
    mass = np.exp(log_density + log_sphere + p * log_r)
    assert integrate.trapezoid(mass, log_r) == pytest.approx(1, rel=1e-8)
    variance = integrate.trapezoid(mass * np.exp(2 * log_r), log_r) / p
    assert float(gnd.variance[0]) == pytest.approx(variance, rel=1e-8)


@pytest.mark.parametrize(("p", "nu"), [(2, 0.5), (2, 50.0), (3, 1.0), (10, 8.0), (39, 0.22)])
def test_a_margin_agrees_with_an_integral_over_the_radius(p, nu):
    margin = EllipticalGND(np.zeros(p), (nu / p) ** (1 / nu), nu).project(np.eye(p)[0])
    length = stats.gengamma(p / nu, nu, scale=(nu / p) ** (1 / nu))

    def over_radius(function, z):
        edges = np.geomspace(z, length.isf(1e-25), 12)
        pieces = zip(edges, edges[1:], strict=False)  # noqa: RUF007
        return sum(
            integrate.quad(lambda r: length.pdf(r) * function(r, z), *ends, epsabs=1e-16)[0]
            for ends in pieces
        )

    def tail(r, z):
        return special.betainc((p - 1) / 2, 0.5, 1 - (z / r) ** 2) / 2

    def loss(r, z):
        return r * (1 - (z / r) ** 2) ** ((p - 1) / 2) / (p - 1) / special.beta(0.5, (p - 1) / 2)

    for alpha in (0.49, 1e-4):
        var = float(margin.value_at_risk(alpha))
        assert over_radius(tail, var) == pytest.approx(alpha, rel=1e-7)
        shortfall = float(margin.expected_shortfall(alpha))
        assert over_radius(loss, var) / alpha == pytest.approx(shortfall, rel=1e-7)
        slope = float(margin.cdf(1e-6 - var) - margin.cdf(-1e-6 - var)) / 2e-6
        assert float(margin.log_prob(-var).exp()) == pytest.approx(slope, rel=1e-5)
    assert float(margin.cdf(0.0)) == pytest.approx(0.5, abs=1e-10)


def test_a_normals_portfolio_is_normal_far_into_the_tail():
    weights = np.array([0.5, -0.2, 0.7])
    ours = EllipticalGND(LOC, math.sqrt(2), 2.0, SCATTER).project(weights)
    theirs = stats.norm(weights @ LOC, math.sqrt(weights @ SCATTER @ weights))
    x = theirs.ppf([1e-40, 1e-6, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=1e-9)
    np.testing.assert_allclose(ours.log_prob(x), theirs.logpdf(x), rtol=1e-9)
    assert float(ours.kurtosis) == pytest.approx(3)


@pytest.mark.parametrize(
    ("kind", "nu"), [(EllipticalGND, [0.8, 1.0]), (EllipticalGND, [2, 400]), (EllipticalT, [9, 30])]
)
def test_draws_follow_the_moments_and_the_projections(kind, nu):
    parts = kind(np.stack([LOC, -LOC]), [0.4, 1.0], nu, np.stack([SCATTER, np.eye(3)]))
    mixture, weights = EllipticalMixture([0.3, 0.7], parts), np.array([0.5, -0.2, 0.7])
    draws, labels = (t.numpy() for t in mixture.sample_with_labels((40000,), seeded()))
    assert labels.mean() == pytest.approx(0.7, abs=0.01)
    np.testing.assert_allclose(draws.mean(0), mixture.mean, atol=0.04)
    np.testing.assert_allclose(np.cov(draws.T), mixture.covariance_matrix, rtol=0.05, atol=0.05)
    portfolio = mixture.project(weights)
    for values in (draws[:1000] @ weights, portfolio.sample((1000,), seeded()).numpy()):
        assert stats.kstest(values, lambda x: portfolio.cdf(x).numpy()).pvalue > 0.001
    assert float(portfolio.variance) == pytest.approx(
        weights @ mixture.covariance_matrix.numpy() @ weights
    )


@pytest.mark.parametrize("kind", [EllipticalGND, EllipticalT])
def test_gradients_and_batch_shapes(kind):
    def density(loc, scale, nu, tril):
        return kind(loc, scale, nu, scatter_tril=tril.tril()).log_prob(POINTS[1:4])

    given = (LOC, 1.3, 1.7, np.linalg.cholesky(SCATTER))
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in given]
    assert torch.autograd.gradcheck(density, inputs)
    one = kind(*inputs[:3], scatter_tril=inputs[3])
    for value in (one.log_prob(LOC), one.rsample((3,), seeded()).sum()):
        assert all(
            g.isfinite().all() for g in torch.autograd.grad(value, inputs, retain_graph=True)
        )

    mixture = EllipticalMixture([0.5, 0.5], one).expand((4,))
    assert mixture.sample((5,)).shape == (5, 4, 3)
    assert mixture.responsibilities(POINTS[:, None]).shape == (21, 4, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((LOC, -1.0, 2.0), "scale must be positive"),
        ((LOC, 1.0, 2.0, np.ones((3, 3))), "positive definite"),
        ((LOC, 1.0, 2.0, np.eye(2)), "shape"),
        ((0.0, 1.0, 2.0), "last axis"),
        ((LOC, 1.0), "give nu"),
    ],
)
def test_bad_parameters_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        EllipticalGND(*arguments)
