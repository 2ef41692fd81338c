"""Every form of the ESS sees a drift that the chains share, and no drift where there is none."""

import arviz as az
import numpy as np
import pytest

from jmcmc.diagnostics.ess import batch_mcse, ess
from jmcmc.diagnostics.moments import Moments
from tests.diagnostics.test_ess import ar1, exact_time

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
DRIFTS = {
    "line": lambda t: 3 * t,
    "slight": lambda t: 0.3 * t,
    "decay": lambda t: 3 * np.exp(-20 * t),
    "bowl": lambda t: 8 * (t - 0.5) ** 2,
    "wave": lambda t: np.sin(40 * t),
}


def drifting(name, chains, length):
    return ar1(0.3, chains, length) + DRIFTS[name](np.linspace(0, 1, length))


def of_moments(draws):
    draws = np.atleast_3d(draws)
    return Moments.empty(len(draws), draws.shape[2]).update(draws).ess


@pytest.mark.parametrize("name", DRIFTS)
@pytest.mark.parametrize("shape", [(1024, 200), (2000, 33)])
def test_drifting_chains_have_arvizs_ess_at_most(name, shape):
    draws = drifting(name, *shape)
    # ArviZ can put a faint drift above what the same chains have without it.
    expected = min(float(az.ess(draws, method="mean")), ess(ar1(0.3, *shape)))
    assert ess(draws) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("length", [2, 3, 10])
def test_short_drifting_chains_count_the_drift_as_error(length):
    draws, drift = ar1(0, 4096, length), np.linspace(0, 3, length)
    exact = 4096 * (1 + drift.var()) / (1 / length + drift.var())
    assert ess(draws + drift) == pytest.approx(exact, rel=4 * np.sqrt(2 / 4095))


@pytest.mark.parametrize("shape", [(64, 200), (1024, 200), (1024, 129), (5000, 65), (5000, 100)])
def test_moments_see_a_drift(shape):
    draws = drifting("line", *shape)
    # Of a line's variance ArviZ's two halves see 3/4, and batches between that and all of it.
    noise = 4 * np.sqrt(1 / draws.size)
    assert 0.75 - noise < of_moments(draws)[0] / az.ess(draws, method="mean") < 1 + noise


def test_moments_see_a_drift_that_returns():
    draws = drifting("bowl", 1024, 256)
    assert 1024 < of_moments(draws)[0] < az.ess(draws, method="mean")


@pytest.mark.parametrize("batches", [8, 20, 50])
def test_batch_means_show_a_drift(batches):
    draws = drifting("line", 1024, 200)
    error = batch_mcse(draws.reshape(1024, batches, -1).mean(axis=2))
    assert 1024 < draws.var() / error**2 <= ess(draws)


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [ess, of_moments])
@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.95])
@pytest.mark.parametrize("length", [2, 12, 65])
def test_stationary_chains_pay_nothing(estimate, rho, length):
    chains, scalars = 256, 200
    errors = chains * length / exact_time(rho, length) / estimate(ar1(rho, chains, length, scalars))
    # The variance of the chain means is chi-squared, and nothing else may add bias or noise.
    noise = np.sqrt(2 / (chains - 1))
    assert abs(errors.mean() - 1) < 4 * noise / np.sqrt(scalars)
    assert errors.std() < noise * (1 + 4 / np.sqrt(2 * scalars))
