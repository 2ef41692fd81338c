"""Single steps of the Metropolis-Hastings kernels, against the formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jmcmc
from jmcmc import Componentwise, Discrete, Independence, Metropolis, RandomWalk, targets
from jmcmc.kernels.accept import decide
from jmcmc.kernels.noise import Noise, noise_from_key
from jmcmc.runners import bulk_noise
from tests.kernels.steps import constant_noise, one_step, quick, traced_step

NAN, INF = np.nan, np.inf


def normal(position):
    return -0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(position))


def test_the_accept_step():
    rows = [  # log ratio, proposed log density, log uniform; accepted, probability, invalid
        (2.0, 0, 0.0, True, 1, False),
        (-1.0, 0, -1.1, True, np.exp(-1), False),
        (-1.0, 0, -0.9, False, np.exp(-1), False),
        (INF, 0, -0.1, True, 1, False),
        (-INF, -INF, -INF, False, 0, False),
        (NAN, -INF, -INF, False, 0, False),
        (NAN, NAN, -INF, False, 0, True),
        (INF, INF, -INF, False, 0, True),
    ]
    columns = np.array(rows, np.float32).T
    assert_allclose(np.array(quick(decide)(*columns[:3])), columns[3:], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_generator_that_gives_zero_forces_no_acceptance(dtype, monkeypatch, x64):
    monkeypatch.setattr(jax.random, "uniform", lambda key, shape, dtype: jnp.zeros(shape, dtype))
    monkeypatch.setattr(bulk_noise, "threefry", lambda *counter: 2 * (jnp.zeros((1, 1, 1), "u4"),))
    request = Noise("log_uniform", (), np.dtype(dtype))

    def accepted(key):
        (bulk,) = bulk_noise.make_tile(request, np.zeros((2, 1), "u4"), np.uint32(0), 1)
        log_uniforms = jnp.append(bulk, noise_from_key(request, key))
        return log_uniforms, decide(-40.0, jnp.zeros(()), log_uniforms).accepted

    log_uniforms, decisions = quick(accepted)(jax.random.key(0))
    assert log_uniforms.max() < -15 and not decisions.any()


def test_noise_from_a_key_has_the_right_laws_and_is_independent():
    kinds = ["normal", "normal", "uniform", "log_uniform", "jitter"]
    request = [Noise(kind, (5000,), np.dtype(np.float32)) for kind in kinds]
    noise = np.array(quick(lambda key: noise_from_key(request, key))(jax.random.PRNGKey(0)))
    uniforms = np.stack([*stats.norm.cdf(noise[:2]), noise[2], np.exp(noise[3]), noise[4]])
    assert stats.kstest(uniforms, "uniform", axis=1).pvalue.min() > 1e-6
    assert_allclose(np.corrcoef(uniforms), np.eye(5), atol=5 / np.sqrt(5000))


COVARIANCE = np.array([[4.0, 1.0, 0.0], [1.0, 2.0, 0.5], [0.0, 0.5, 1.0]])
WHITE = np.array([0.5, -1.0, 0.25])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "increment"),
    [
        (RandomWalk(2), 2 * WHITE),
        (RandomWalk({"a": 3.0, "b": [1.0, 2.0]}), [3, 1, 2] * WHITE),
        (RandomWalk(covariance=[4, 9, 1]), [2, 3, 1] * WHITE),
        (RandomWalk(2, covariance=COVARIANCE), 2 * np.linalg.cholesky(COVARIANCE) @ WHITE),
        (RandomWalk(3, increment="uniform"), np.full(3, 1.5)),
        (RandomWalk(covariance=3, increment="uniform"), np.full(3, 1.5)),
        (RandomWalk(), 2.38 / np.sqrt(3) * WHITE),
    ],
)
def test_what_scale_and_covariance_mean(kernel, increment):
    start = {"a": 0, "b": np.zeros(2, np.int32)}
    state, _ = one_step(kernel.bind(normal), start, normal=WHITE, uniform=0.75, log_uniform=-99)
    assert_allclose(np.hstack(jax.tree.leaves(state.position)), increment, rtol=1e-5)
    probability = np.exp(-0.5 * np.sum(increment**2))
    assert state.stats["acceptance_rate"] == pytest.approx(probability, rel=1e-4)


def test_a_walk_moves_in_the_free_space_and_a_rejection_repeats_the_state_exactly():
    kernel = RandomWalk(2.0).bind(lambda x: -x, constraints=jmcmc.positive)

    def steps(start):
        state = kernel.init(start)
        noises = (constant_noise(kernel, state, log_uniform=u) for u in (-99, 0))
        return state, *(kernel.transition(state, noise)[0] for noise in noises)

    before, moved, stayed = quick(jax.vmap(steps))(np.linspace(1, 9, 50))
    assert_allclose(moved.position, np.e * before.position, rtol=1e-5)
    assert_allclose(moved.logdensity, -moved.position, rtol=1e-5)
    probability = np.e * np.exp(before.position - moved.position)
    assert_allclose(moved.stats["acceptance_rate"], probability, rtol=1e-4)
    assert_array_equal(stayed[:2], before[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "invalid"),
    [
        (RandomWalk(1.0), 1),
        (Componentwise(1.0), 2),
        (Metropolis(lambda x, key: x + 1), 1),
        (Independence(lambda key: -jnp.ones(2), lambda x: jnp.nan), 1),
        (Discrete([0.0, 1.0, 2.0]), 4),
        (jmcmc.Transition(lambda x, key: x + jnp.nan), 1),
        (jmcmc.MetropolisHastings(lambda x, key: x - 1, lambda new, old: 1e9 * new**2), 0),
    ],
)
def test_nan_is_rejected_and_counted(kernel, invalid):
    logdensity = lambda x: jnp.where(x.max() > 0, jnp.nan, 0.0)
    state, counts = one_step(kernel.bind(logdensity), np.zeros(2))
    assert (state.position.tolist(), state.logdensity, counts.invalid) == ([0, 0], 0, invalid)


def test_a_proposal_outside_the_constraint_is_an_ordinary_rejection():
    kernel = Metropolis(lambda x, key: x - 2).bind(jnp.log, constraints=jmcmc.positive)
    state, counts = one_step(kernel, 1.0, log_uniform=-99)
    assert (state.position, state.stats["acceptance_rate"], counts.invalid) == (1, 0, 0)


def test_a_chain_that_starts_outside_the_support_takes_the_first_way_in():
    state, _ = one_step(RandomWalk(4.0).bind(targets.gamma().logdensity), -1.0, log_uniform=0)
    assert state.position == 1


def test_discrete_draws_each_element_from_its_conditional():
    def logdensity(spins):
        return 0.7 * spins[0] * spins[1] + 0.3 * spins[0] + 1e3

    kernel = Discrete([-1, 1]).bind(logdensity)
    grid = (np.arange(200, dtype=np.float32) + 0.5) / 200
    uniforms = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 2)
    step = lambda noise: kernel.transition(kernel.init(np.ones(2, int)), noise)[0].position
    first, second = np.asarray(quick(jax.vmap(step))(uniforms)).T
    assert first.mean() == pytest.approx(np.tanh(1.0), abs=1 / 200)
    assert (first * second).mean() == pytest.approx(np.tanh(0.7), abs=1 / 200)


def test_the_size_of_a_componentwise_program_does_not_grow_with_the_dimension():
    def operations(dimension):
        kernel = Componentwise().bind(normal)
        step = lambda x, key: kernel(kernel.init(x), key)
        return jax.jit(step).lower(np.zeros(dimension), jax.random.key(0)).as_text().count("\n")

    assert operations(800) <= operations(8) + 5


@pytest.mark.parametrize(
    ("kernel", "dtype"),
    [
        (RandomWalk(), np.float32),
        (Discrete([0.5, 1.0]), np.float32),
        (Metropolis(lambda x, key: x + jax.random.normal(key)), np.float32),
        (Metropolis(lambda x, key: x + jax.random.rademacher(key, ())), np.int32),
        (Discrete(range(3)), np.int32),
    ],
)
def test_an_integer_start_turns_float_only_if_the_kernel_moves_it_so(kernel, dtype):
    assert traced_step(kernel.bind(normal), 1).position.dtype == dtype


def test_float32_stays_float32_when_float64_is_on(x64):
    kernel = Metropolis(lambda x, key: x + jax.random.normal(key)).bind(normal)
    assert traced_step(kernel, np.float32(1)).position.dtype == np.float32
