"""Distributions with any number of shapes: the two-piece ones, and those made from a density."""

import itertools
import math
import pickle

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from samples import double
from scipy import integrate, stats

from torchcmgnd.distributions import (
    FromDensity,
    Mixture,
    SkewedGeneralizedNormal,
    SkewedStudentT,
    StudentT,
)

LEVELS = np.array([1e-12, 1e-4, 0.01, 0.3, 0.6, 0.99])
LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def johnson_su(z, a, b):
    return b.log() - torch.log1p(z * z) / 2 - (a + b * z.asinh()) ** 2 / 2 - LOG_ROOT_TWO_PI


def normal(z, mean, sd):
    return -(((z - mean) / sd) ** 2) / 2 - sd.log() - LOG_ROOT_TWO_PI


def from_density(log_density, **shapes):
    return FromDensity.with_shapes(log_density, *double(0, 1), shapes)


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("a", [-3.0, 0.4, 3.0])
@pytest.mark.parametrize("b", [0.3, 1.0, 10.0])
def test_johnson_su_agrees_with_scipy(a, b):
    ours, theirs = from_density(johnson_su, a=a, b=b), stats.johnsonsu(a, b)
    assert_allclose(ours.total_mass(), 1, rtol=1e-9)
    assert_allclose(ours.cdf(theirs.ppf(LEVELS)), LEVELS, rtol=1e-7)
    assert_allclose(ours.survival(theirs.isf(LEVELS)), LEVELS, rtol=1e-7)
    assert_allclose(ours.icdf(LEVELS), theirs.ppf(LEVELS), rtol=1e-7)
    moments = [ours.mean, ours.variance, ours.skewness, ours.kurtosis - 3]
    assert_allclose(moments, theirs.stats("mvsk"), rtol=1e-6)
    n = stats.norm.ppf(LEVELS)
    rising, falling = (np.exp(-s * a / b) * stats.norm.cdf(n - s / b) for s in (1, -1))
    shortfall = np.exp(0.5 / b**2) * (falling - rising) / 2 / LEVELS
    assert_allclose(ours.expected_shortfall(LEVELS), shortfall, rtol=1e-6)
    uniform = torch.rand(500, generator=seeded(), dtype=torch.float64)
    assert_allclose(theirs.cdf(ours.sample((500,), seeded())), uniform, atol=1e-6)


@pytest.mark.parametrize(("mean", "sd"), [(50, 0.01), (-1000, 1), (0, 1e-4), (3, 1e4)])
def test_a_density_may_lie_anywhere(mean, sd):
    ours = from_density(normal, mean=mean, sd=sd)
    assert_allclose(ours.cdf(stats.norm.ppf(LEVELS, mean, sd)), LEVELS, rtol=1e-7)
    assert_allclose([ours.mean, ours.stddev, ours.kurtosis], [mean, sd, 3], rtol=1e-6, atol=1e-11)
    assert ours.shapes == {"mean": mean, "sd": sd}


def test_draws_when_every_element_has_its_own_shapes():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(-3, 3, 3000), np.exp(rng.uniform(np.log(0.3), np.log(10), 3000))
    draws = from_density(johnson_su, a=a, b=b).sample((), seeded())
    uniform = torch.rand(3000, generator=seeded(), dtype=torch.float64)
    assert_allclose(stats.johnsonsu.cdf(draws, a, b), uniform, atol=3e-4)


def test_mixtures_carry_any_shapes():
    weights = double([0.3, 0.7])[0]
    mixture = Mixture(weights, from_density(johnson_su, a=[-1.0, 2.0], b=[1.0, 3.0]))
    assert list(mixture.shapes) == ["a", "b"]
    assert mixture.expand((3,)).a.tolist() == [[-1, 2]] * 3
    assert not hasattr(mixture, "nu")
    assert pickle.loads(pickle.dumps(mixture)).cdf(0.0) == mixture.cdf(0.0)

    def cdf(x):
        return stats.johnsonsu.cdf(x[:, None], [-1, 2], [1, 3]) @ weights.numpy()

    assert_allclose(cdf(mixture.icdf(LEVELS).numpy()), LEVELS, rtol=1e-7)
    assert stats.kstest(mixture.sample((3000,), seeded()), cdf).pvalue > 0.001


def test_a_density_without_shapes():
    laplace = FromDensity.with_shapes(lambda z: -z.abs() - math.log(2), *double([0, 0], 2), {})
    mixture = Mixture(double([0.5, 0.5])[0], laplace)
    assert mixture.shapes == {}
    assert_allclose(mixture.icdf(LEVELS), stats.laplace.ppf(LEVELS, 0, 2), rtol=1e-8)
    assert stats.kstest(mixture.sample((2000,), seeded()), stats.laplace(0, 2).cdf).pvalue > 0.001


def test_shapes_are_replaced_by_position_or_name():
    one, two = double(1, 2)
    assert StudentT(0.0, 1.0, 5.0).with_parameters(loc=one, scale=one, nu=two).nu == 2
    skewed = SkewedStudentT(0.0, 1.0, 5.0, 0.0)
    assert skewed.with_parameters(one, one, two, skew=one / 2).shapes == {"nu": 2, "skew": 0.5}
    with pytest.raises(TypeError, match="loc, scale, nu, skew"):
        skewed.with_parameters(one, one, two)
    with pytest.raises(ValueError, match="skew"):
        SkewedStudentT(0.0, 1.0, 5.0, 1.0)


@pytest.mark.parametrize("skew", [-0.9, 0.0, 0.4])
@pytest.mark.parametrize(
    ("kind", "symmetric", "nu"),
    [
        (SkewedGeneralizedNormal, stats.gennorm, 0.8),
        (SkewedGeneralizedNormal, stats.gennorm, 3.0),
        (SkewedStudentT, stats.t, 7.0),
    ],
)
def test_two_piece_agrees_with_quadrature(kind, symmetric, nu, skew):
    loc, scale = 0.3, 1.7
    ours = kind(*double(loc, scale, nu, skew))

    def density(x):
        return symmetric._pdf((x - loc) / scale / (1 + skew * np.sign(x - loc)), nu) / scale

    def integral(f, low=-np.inf, high=np.inf):
        pieces = itertools.pairwise([low, np.clip(loc, low, high), high])
        return sum(
            integrate.quad(lambda x: f(x) * density(x), a, b, epsabs=0, epsrel=1e-10)[0]
            for a, b in pieces
        )

    x = ours.icdf(LEVELS).numpy()
    assert_allclose(ours.log_prob(x).exp(), density(x))
    assert_allclose([integral(np.ones_like, high=end) for end in x], LEVELS, rtol=1e-7)
    assert_allclose(ours.cdf(x), LEVELS, rtol=1e-7)
    assert_allclose(kind(*double(-loc, scale, nu, -skew)).survival(-x), LEVELS, rtol=1e-7)
    losses = [integral(np.negative, high=end) for end in x]
    assert_allclose(ours.expected_shortfall(LEVELS), losses / LEVELS, rtol=1e-7)
    mean = integral(np.positive)
    central = [integral(lambda x, k=k: (x - mean) ** k) for k in (2, 3, 4)]
    entropy = integral(lambda x: -np.log(density(x) + 1e-300))
    found = [ours.mean, *map(ours.central_moment, (2, 3, 4)), ours.entropy()]
    assert_allclose(found, [mean, *central, entropy], rtol=1e-7, atol=1e-8)
    assert stats.kstest(ours.sample((3000,), seeded()), lambda x: ours.cdf(x).numpy()).pvalue > 1e-3


def test_moments_that_do_not_exist():
    closed = SkewedStudentT(*double(0, 1, [0.8, 1.5, 3.5], 0.3))
    numerical = from_density(
        lambda z, nu: SkewedStudentT(0.0, 1.0, nu, 0.3, False).log_prob(z), nu=closed.nu
    )
    for t in (closed, numerical):
        assert t.mean.isnan().tolist() == [True, False, False]
        assert t.variance.isinf().tolist() == [False, True, False]
        assert t.kurtosis[2] == t.expected_shortfall(0.9)[0] == torch.inf
