"""Each side of a coupled kernel is the kernel itself, and pairs meet as often as they can."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmcmc
from jmcmc.kernels.base import initial_tuning
from jmcmc.kernels.coupling import reflect_normal, reflect_uniform
from jmcmc.kernels.noise import noise_from_key
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

pytestmark = pytest.mark.slow

PAIRS = 20_000
LEVEL = 1e-4
COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
X, Y = np.float32([1.0, -0.5]), np.float32([0.2, 0.4])
KERNELS = {
    "normal": jmcmc.RandomWalk(covariance=COVARIANCE),
    "uniform": jmcmc.RandomWalk(np.array([1.5, 2.5]), increment="uniform"),
    "independence": jmcmc.Independence(
        lambda key: 2 * jax.random.normal(key, (2,)), lambda x: -jnp.sum(x**2) / 8
    ),
    "mala": jmcmc.MALA(0.9, metric=COVARIANCE),
    "hmc": jmcmc.HMC(0.5, metric=np.array([1.0, 2.0]), trajectory_length=1.2),
}


def logdensity(x):
    return -jnp.sum(x**2) / 2 - jnp.cos(x[0] * x[1])


@cache
def stepper(name):
    """Both positions after a coupled step, y after a plain one, and whether the pair met."""
    kernel, layout = KERNELS[name], Layout.of(X)
    target, coupling = Target.of(logdensity, layout, None), kernel.coupling(layout)
    tuning = jax.tree.map(jnp.asarray, coupling.prepare(initial_tuning(kernel, layout)))

    def step(x, y, key):
        together, alone = jax.random.split(key)
        states = [kernel.start(target, Point(real, None), tuning)[0] for real in (x, y)]
        stepped = coupling.step(target, *states, noise_from_key(coupling.noise, together))
        plain = kernel.advance(target, states[1], noise_from_key(kernel.noise(layout), alone))[0]
        return stepped.x.position.real, stepped.y.position.real, plain.position.real, stepped.met

    batched = jax.jit(jax.vmap(step, (None, None, 0)))
    keys = jax.random.split(jax.random.key(0), PAIRS)
    return lambda x, y: [np.asarray(result) for result in batched(x, y, keys)]


def assert_alike(first, second, start):
    # HMC's tiny extra step smears the atom at the start, which would otherwise be compared exactly.
    moved = [np.linalg.norm(sample - start, axis=1) > 0.04 for sample in (first, second)]
    assert stats.fisher_exact([[m.sum(), (~m).sum()] for m in moved]).pvalue > LEVEL
    for direction in ([1, 0], [0, 1], [1, -1]):
        assert (
            stats.ks_2samp(first[moved[0]] @ direction, second[moved[1]] @ direction).pvalue > LEVEL
        )


@pytest.mark.parametrize("name", KERNELS)
def test_each_marginal_is_the_plain_kernel(name):
    x, y, plain_y, _ = stepper(name)(X, Y)
    plain_x = stepper(name)(Y, X)[2]
    assert_alike(x, plain_x, X)
    assert_alike(y, plain_y, Y)


@pytest.mark.parametrize("name", KERNELS)
def test_equal_states_stay_equal_and_close_ones_meet(name):
    x, y, _, met = stepper(name)(X, X)
    assert met.all()
    # XLA may round a copy's last bit differently, which is why meeting is a flag.
    assert abs(x - y).max() < 1e-6
    assert (x != X).any(1).mean() > 0.2
    x, y, _, met = stepper(name)(X, X + np.float32(1e-3))
    assert met.mean() > 0.2
    assert abs(x - y)[met].max() < 1e-6


def test_normal_reflection_is_maximal():
    rng = np.random.default_rng(0)
    white, coins = rng.normal(size=(PAIRS, 2)), np.log(rng.uniform(size=PAIRS))
    reflect = jax.jit(jax.vmap(reflect_normal, (0, None, 0)))
    for length in (0.0, 1.0, 2.0, 1e30):
        other, same = map(np.asarray, reflect(white, length * np.array([0.6, 0.8]), coins))
        chance = 2 * stats.norm.cdf(-length / 2)
        assert abs(same.mean() - chance) <= 4 * np.sqrt(chance * (1 - chance) / PAIRS)
        assert stats.kstest(other @ [0.6, 0.8], "norm").pvalue > LEVEL


def test_uniform_reflection_is_maximal():
    unit = np.random.default_rng(0).uniform(size=(PAIRS, 3))
    reflect = jax.jit(jax.vmap(reflect_uniform, (0, None)))
    for gap, chance in (([0.5, -0.2, 0.0], 0.4), ([1.5, -0.7, 0.1], 0.0)):
        other, same = map(np.asarray, reflect(unit, np.array(gap)))
        assert abs(same.mean() - chance) <= 4 * np.sqrt(chance * (1 - chance) / PAIRS)
        assert min(stats.kstest(column, "uniform").pvalue for column in other.T) > LEVEL


@pytest.mark.parametrize(
    "kernel", [jmcmc.NUTS(), jmcmc.Componentwise(), jmcmc.Cycle(jmcmc.RandomWalk(), jmcmc.MALA())]
)
def test_other_kernels_are_refused(kernel):
    with pytest.raises(ValueError, match=f"{type(kernel).__name__} has no coupling.*RandomWalk"):
        jmcmc.mixing_bound(logdensity, X, kernel=kernel)
