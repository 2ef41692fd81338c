"""The program of a gradient kernel on a CPU gives what the general one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.sampler.replicate import Replicate
from jmcmc.sampler.sampler import Sampler
from jmcmc.streams import as_seed
from tests.sampler.runs import normal, sample

pytestmark = pytest.mark.usefixtures("x64")


def observed(x):
    return normal(x) - 0.5 * jnp.sum((np.linspace(-1, 1, 100) - x[0] * x[1]) ** 2) / 100


@pytest.mark.slow
@pytest.mark.parametrize("logdensity", [normal, observed])
class TestAgainstTheGeneralProgram:
    def test_a_step_that_stands_still_is_a_start(self, logdensity):
        problem = Problem.of(logdensity, np.zeros(3), None, chains=40)
        batch = Sampler([Replicate.of(problem, as_seed(0), 40, 10, draws=1)]).batch
        shared, own = batch._parameters_of(batch.cohort(np.arange(1)))[0]
        width = batch.placement.width
        points = Point(np.random.default_rng(0).normal(size=(3, width)) * np.logspace(-9, 9, width))
        points.real[:, 0] = 0
        programs = batch.starts[0], batch._forms.full_start(0)
        quick, full = (program.result()(points, shared, own) for program in programs)
        np.testing.assert_array_equal(quick[0].position.real, points.real)
        jax.tree.map(
            lambda a, b: assert_allclose(a, b, 1e-12, strict=True), quick, jax.device_get(full)
        )

    def test_the_draws_are_those_of_the_pure_runner(self, logdensity):
        kernel, start = jmcmc.HMC(0.4, metric=np.ones(3), trajectory_length=1.5), np.ones(3)
        lengths = {"burn_in": 7, "thin": 3, "draws": 400}
        run = sample(
            {"logdensity": logdensity, "init": start}, kernel=kernel, chains=40, seed=3, **lengths
        )
        bound = kernel.bind(logdensity)
        _, kept = jmcmc.run_chains(bound, jax.vmap(bound.init)(np.ones((40, 3))), 3, **lengths)
        assert_allclose(run.draws, kept.position, atol=1e-6)
