import dataclasses
from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

from jmcmc import targets
from tests.results.compiling import unoptimised  # noqa: F401

DRAWS = 200_000
MEAN, COVARIANCE = [1.0, -2.0], [[4.0, -1.0], [-1.0, 0.5]]


def pair(rho):
    return stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).logpdf


def bent(x, a=1.5, b=-0.4):
    return pair(0.6)(np.stack([x[:, 0] / a, a * x[:, 1] + a * b * (x[:, 0] ** 2 + a**2)], 1))


def funnel(x):
    rest = stats.norm.logpdf(x[:, 1:], scale=np.exp(x[:, :1] / 2))
    return stats.norm.logpdf(x[:, 0], scale=3) + rest.sum(1)


def mixture(x):
    return np.log(0.7 * stats.norm.pdf(x, -3) + 0.3 * stats.norm.pdf(x, 3))


CASES = {
    "normal": (targets.normal(), stats.norm.logpdf),
    "normal 2": (targets.normal(2), pair(0)),
    "scalar gaussian": (targets.gaussian(1, 4), stats.norm(1, 2).logpdf),
    "gaussian": (
        targets.gaussian(MEAN, COVARIANCE),
        stats.multivariate_normal(MEAN, COVARIANCE).logpdf,
    ),
    "correlated": (targets.correlated(), pair(0.99)),
    "banana": (targets.banana(1.5, -0.4, 0.6), bent),
    "cauchy": (targets.cauchy(), stats.cauchy.logpdf),
    "gamma": (targets.gamma(), stats.gamma(3).logpdf),
    "ramp": (targets.ramp(), np.log),
    "funnel": (targets.funnel(3), funnel),
    "two modes": (targets.two_modes(6, 0.3), mixture),
}


@cache
def keys():
    return jax.random.split(jax.random.key(0), DRAWS)


@cache
def draws_of(target):
    return np.asarray(jax.jit(jax.vmap(target.draw))(keys()), dtype=float)


def assert_mean(values, expected):
    error = np.abs(values.mean(0) - expected)
    assert np.all(error <= 5 * values.std(0) / np.sqrt(len(values)))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_density_draws_and_moments_agree_with_scipy(name):
    target, reference = CASES[name]
    draws = draws_of(target)
    assert draws.shape[1:] == np.shape(target.start)

    points = np.concatenate([[target.start], draws[:100]])
    difference = np.asarray(jax.jit(jax.vmap(target.logdensity))(points)) - reference(points)
    assert np.ptp(difference) < 1e-4

    if name == "cauchy":
        assert target.mean is None and target.covariance is None
        assert stats.kstest(draws, "cauchy").pvalue > 1e-6
        return
    assert_mean(draws, target.mean)
    centred = (draws - target.mean).reshape(DRAWS, -1)
    if name == "funnel":  # the sample variance has too heavy a tail to compare directly
        white = centred / np.where([True, False, False], 3, np.exp(centred[:, :1] / 2))
        assert_mean(white**2, 1)
        variance = stats.lognorm(3).mean()
        np.testing.assert_allclose(target.covariance, np.diag([9, variance, variance]))
    else:
        assert_mean(centred[:, :, None] * centred[:, None, :], target.covariance)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_density_follows_the_precision_of_its_input(name, dtype):
    target, _ = CASES[name]
    with jax.enable_x64(True):
        result = jax.eval_shape(target.logdensity, np.asarray(target.start, dtype))
    assert (result.shape, result.dtype) == ((), dtype)


def test_default_moments():
    np.testing.assert_allclose(targets.banana().mean, [0, -2])
    np.testing.assert_allclose(targets.banana().covariance, [[1, 0.9], [0.9, 3]])
    assert targets.ramp().mean == pytest.approx(61 / 3)
    assert (targets.gamma().mean, targets.gamma().covariance) == (3, 3)


@pytest.mark.slow
def test_ramp_draws_each_integer_in_proportion():
    counts = np.bincount(draws_of(CASES["ramp"][0]).astype(int))
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], DRAWS * np.arange(1, 31) / 465).pvalue > 1e-6


def test_outside_the_support_is_minus_infinity():
    outside = jax.jit(jax.vmap(targets.ramp().logdensity))(np.array([-1, 0, 1.5, 31]))
    assert outside.tolist() == [-np.inf] * 4
    value, slope = jax.jit(jax.value_and_grad(targets.gamma().logdensity))(0.0)
    assert (float(value), float(slope)) == (-np.inf, 0)


def test_a_target_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        targets.normal().mean = 1


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: targets.normal(0), ValueError, "at least 1"),
        (lambda: targets.funnel(1), ValueError, "at least 2"),
        (lambda: targets.ramp(2.5), TypeError, "integer"),
        (lambda: targets.correlated(1), ValueError, "between -1 and 1"),
        (lambda: targets.banana(a=0), ValueError, "a must"),
        (lambda: targets.gamma("3"), TypeError, "number"),
        (lambda: targets.two_modes(weight=np.nan), ValueError, "weight"),
        (lambda: targets.gaussian([0, 0], [1, 1]), ValueError, "shapes"),
        (lambda: targets.gaussian([0, 0], [[1, 0], [1, 1]]), ValueError, "symmetric"),
        (lambda: targets.gaussian([0, 0], [[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: targets.gaussian(np.nan, 1), ValueError, "finite"),
        (lambda: targets.banana().logdensity(np.zeros(1)), ValueError, r"shape \(2,\)"),
    ],
)
def test_bad_input(build, error, message):
    with pytest.raises(error, match=message):
        build()
