"""Kernels that tune in burn-in: what they learn, that they then stop, and that it can be reused."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc import AM, RAM, RandomWalk, targets
from tests.kernels import models

pytestmark = [pytest.mark.filterwarnings("ignore::jmcmc.errors.SamplingWarning"), pytest.mark.slow]

COVARIANCE = np.array([[100.0, 0.9], [0.9, 0.01]])


def banana_or_normal(x, is_banana):
    """Both targets in one function, so that they share a compiled program."""
    normal = targets.gaussian(np.zeros(2), COVARIANCE)
    return jax.numpy.where(is_banana, targets.banana().logdensity(x), normal.logdensity(x))


def sample(kernel, is_banana=False, burn_in=5000):
    lengths = {"chains": 512, "burn_in": burn_in, "draws": 100, "thin": 10}
    return jmcmc.sample(banana_or_normal, [0, 0], kernel=kernel, data=is_banana, seed=0, **lengths)


def assert_mean(values, expected):
    means = values.mean(axis=1, dtype=float)
    assert means.mean() == pytest.approx(expected, abs=4.5 * means.std() / np.sqrt(len(means)))


def test_ram_reaches_its_acceptance_on_the_banana():
    run = sample(RandomWalk(adaptation=RAM()), is_banana=True, burn_in=20_000)
    assert_mean(run.stats["acceptance_rate"], 0.234)
    assert_mean(run.draws[..., 1], -2)


@pytest.mark.parametrize(
    ("adaptation", "acceptance", "steps"), [(RAM(), 0.234, 30_000), (AM(0.3), 0.3, 10_000)]
)
def test_the_proposal_takes_the_shape_of_a_normal_and_can_be_reused(adaptation, acceptance, steps):
    run = sample(RandomWalk(adaptation=adaptation), burn_in=steps)
    assert_mean(run.stats["acceptance_rate"], acceptance)
    assert_mean(run.draws[..., 0] * run.draws[..., 1], 0.9)
    # In two dimensions, a proposal of covariance s^2 Sigma has acceptance 1 - s / sqrt(s^2 + 4).
    variance = 4 / ((1 - acceptance) ** -2 - 1)
    assert_allclose(run.kernel.covariance, variance * COVARIANCE, rtol=0.03)

    again = sample(run.kernel, burn_in=200)
    assert_array_equal(again.kernel.covariance, run.kernel.covariance)
    assert again.stats["acceptance_rate"].mean() == pytest.approx(acceptance, abs=0.01)


@pytest.mark.parametrize("adaptation", [RAM(), AM(0.3)])
def test_adaptation_ends_with_burn_in(adaptation):
    run = sample(RandomWalk(adaptation=adaptation), burn_in=0)
    assert_array_equal(run.kernel.covariance, np.eye(2))
    # The identity is far too wide for a conditional sd of 0.04, and stays so for 1,000 steps.
    assert run.stats["acceptance_rate"][:, -20:].mean() < 0.07


def test_each_block_and_coordinate_is_tuned_on_its_own():
    sds = {"a": 100.0, "b": np.array([0.01, 1.0, 30.0])}
    logdensity = lambda p: -0.5 * sum(((p[name] / sd) ** 2).sum() for name, sd in sds.items())
    kernel = jmcmc.Gibbs({"a": RandomWalk(), "b": jmcmc.Componentwise()})
    start = {"a": 0, "b": [0, 0, 0]}
    blocks = jmcmc.sample(logdensity, start, kernel=kernel, burn_in=500, seed=0).kernel.blocks
    # An acceptance of 0.44 takes an increment of 2.42 sds.
    assert_allclose(np.sqrt(blocks["a"].covariance), 2.42 * sds["a"], rtol=0.1)
    assert_allclose(blocks["b"].scale, 2.42 * sds["b"], rtol=0.1)


def test_tuned_metropolis_and_hmc_blocks_with_a_constraint_give_the_right_moments():
    model = models.MIXED
    blocks = {"tau": RandomWalk(), "k": jmcmc.Metropolis(models.neighbour), "x": jmcmc.HMC()}
    run = jmcmc.sample(
        model.logdensity,
        model.far_start,
        kernel=jmcmc.Gibbs(blocks | {"on": jmcmc.Discrete([False, True])}),
        constraints=model.constraints,
        chains=1024,
        burn_in=200,
        seed=0,
    )
    exact = model.draws(np.random.default_rng(0), 1_000_000)
    for name, draws in run.draws.items():
        for power in (1, 2):
            means, values = (draws**power).mean(axis=1, dtype=float), exact[name] ** power
            error = np.sqrt(means.var(axis=0) / len(means) + values.var(axis=0) / len(values))
            assert np.all(np.abs(means.mean(axis=0) - values.mean(axis=0)) < 4.5 * error), name
