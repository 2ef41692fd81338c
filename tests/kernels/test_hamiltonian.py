"""The integrator, the metric, and single steps of MALA, HMC and NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jmcmc import HMC, MALA, NUTS, targets
from jmcmc.adaptation import metric as metrics
from jmcmc.adaptation.exploring import StepTuning
from jmcmc.kernels.leapfrog import PhasePoint, energy_error, leapfrog
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target
from tests.kernels.steps import constant_noise, one_step, quick

BANANA = targets.banana(correlation=0.5)
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])


def test_leapfrog_is_reversible_keeps_volume_and_is_of_second_order(x64):
    target = Target.of(BANANA.logdensity, Layout.of(np.zeros(2)), None)
    metric = metrics.DenseMetric(np.linalg.cholesky(COVARIANCE))
    tuning = StepTuning.of(metric, np.ones(()), target.layout)

    @quick
    def flow(point, steps):
        value, gradient = target.value_and_gradient(point[:2])
        force = metric.colour_transposed(gradient)
        start = PhasePoint(point[:2], point[2:], value, gradient, force)
        end = jax.lax.fori_loop(
            0, steps, lambda _, p: leapfrog(target.value_and_gradient, tuning, 1 / steps, p), start
        )
        return jnp.concatenate([end.real, -end.momentum]), energy_error(start, end)

    start = np.array([0.5, -1.0, 1.0, -0.3])
    end = np.asarray(flow(start, 8)[0])
    assert np.abs(end - start).min() > 0.05
    assert_allclose(flow(end, 8)[0], start, atol=1e-12)
    differences = [
        np.subtract(flow(start + h, 8)[0], flow(start - h, 8)[0]) for h in 1e-6 * np.eye(4)
    ]
    assert np.linalg.det(np.array(differences) / 2e-6) == pytest.approx(1, abs=1e-6)
    errors = np.array([flow(start, steps)[1] for steps in (100, 200, 400)])
    assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.01)


@given(st.integers(2, 7), st.integers(0, 2**32 - 1))
def test_each_form_of_metric_acts_as_its_matrix(size, seed):
    rng = np.random.default_rng(seed)
    scale, stretch = rng.lognormal(size=size), rng.lognormal(size=2)
    basis = np.linalg.qr(rng.normal(size=(size, 2)))[0]
    matrix = scale[:, None] * (np.eye(size) + basis * (stretch - 1) @ basis.T)
    vector = rng.normal(size=size)
    for metric, factor in [
        (metrics.DiagonalMetric(scale), np.diag(scale)),
        (metrics.DenseMetric(matrix), matrix),
        (metrics.LowRankMetric(scale, basis, stretch), matrix),
    ]:
        assert_allclose(metric.colour(vector), factor @ vector)
        assert_allclose(metric.colour_transposed(vector), factor.T @ vector)
        assert_allclose(factor @ metric.whiten(vector), vector)
        assert_allclose(factor.T @ metric.whiten_transposed(vector), vector)


def test_mala_is_the_langevin_proposal_with_its_hastings_ratio(x64):
    target, step_size = targets.gaussian([1.0, 0.0], [[0.5, 0.0], [0.0, 3.0]]), 0.9
    logdensity = stats.multivariate_normal(target.mean, target.covariance).logpdf

    def proposal(x):
        drift = step_size**2 / 2 * COVARIANCE @ np.linalg.solve(target.covariance, target.mean - x)
        return stats.multivariate_normal(x + drift, step_size**2 * COVARIANCE)

    old, white = np.array([1.2, 0.5]), np.array([1.5, -0.5])
    new = proposal(old).mean + step_size * np.linalg.cholesky(COVARIANCE) @ white
    ratio = (
        logdensity(new) - logdensity(old) + proposal(new).logpdf(old) - proposal(old).logpdf(new)
    )
    kernel = MALA(step_size, metric=COVARIANCE).bind(target.logdensity)
    state, _ = one_step(kernel, old, normal=white, log_uniform=-99)
    assert_allclose(state.position, new)
    assert state.stats["acceptance_rate"] == pytest.approx(np.exp(ratio)) and ratio < -0.1


def test_hmc_follows_the_exact_orbit_for_a_jittered_time():
    kernel = HMC(0.01, trajectory_length=1.0).bind(targets.normal().logdensity)

    def step(jitter):
        state = kernel.init(1.0)
        return kernel.transition(state, (*constant_noise(kernel, state)[:2], jitter))[0]

    states = quick(jax.vmap(step))((np.arange(30, dtype=np.float32) + 0.5) / 30)
    times = 0.01 * np.asarray(states.stats["n_steps"])
    assert times.mean() == pytest.approx(1, abs=0.005) and times.std() > 0.3
    assert_allclose(states.position, np.cos(times) + 0.5 * np.sin(times), atol=1e-4)
    assert_allclose(states.stats["energy"], 0.5 + 0.125, atol=1e-4)


def stepper(make):
    """One step from 0 on a normal that ends at 3, for any step size and density beyond."""

    def logdensity(x, beyond):
        return jnp.where(x < 3, -0.5 * x**2, beyond)

    @quick
    def step(step_size, momentum, beyond):
        kernel = make(step_size).bind(logdensity, data=beyond)
        state = kernel.init(0.0)
        _, *rest = constant_noise(kernel, state, uniform=0.25)
        return kernel.transition(state, (momentum[None], *rest))

    return lambda *arguments: jax.device_get(step(*np.float32(arguments)))


@pytest.fixture(scope="module")
def steppers():
    return {"HMC": stepper(lambda size: HMC(size, 3)), "NUTS": stepper(lambda size: NUTS(size, 6))}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HMC", "NUTS"])
@pytest.mark.parametrize(
    ("step_size", "momentum", "beyond", "diverging", "invalid"),
    [(50, -1, -np.inf, True, 0), (1, 4, -np.inf, False, 0), (1, 4, np.nan, False, 1)],
    ids=["a divergence", "the edge of the support", "NaN"],
)
def test_why_a_trajectory_failed(steppers, name, step_size, momentum, beyond, diverging, invalid):
    state, counts = steppers[name](step_size, momentum, beyond)
    assert (state.position, state.stats["acceptance_rate"]) == (0, 0)
    assert (state.stats["diverging"], counts.invalid) == (diverging, invalid)


@pytest.mark.parametrize(
    ("step_size", "depth", "capped"), [(0.8, 2, False), (0.15, 4, False), (0.01, 6, True)]
)
def test_nuts_doubles_until_it_turns(steppers, step_size, depth, capped):
    # From the mode, always forwards, the momentum turns round at time pi / 2.
    stats = steppers["NUTS"](step_size, 1, -np.inf)[0].stats
    assert (stats["tree_depth"], stats["reached_max_treedepth"]) == (depth, capped)
    assert 2 ** (depth - 1) <= stats["n_steps"] < 2**depth
