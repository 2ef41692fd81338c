from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc import targets, testing
from jmcmc.errors import SamplingWarning
from jmcmc.testing import check_invariance
from tests.results.compiling import unoptimised  # noqa: F401

NORMAL = targets.normal()
# The targets' own draws of these two take seconds to compile.
GAMMA = replace(targets.gamma(3), draw=lambda key: jax.random.exponential(key, (3,)).sum())
RAMP = replace(
    targets.ramp(4),
    draw=lambda key: jnp.sum(10 * jax.random.uniform(key) >= np.array([0, 1, 3, 6])),
)


def check(kernel, target, **options):
    check_invariance(kernel, target.logdensity, target.draw, **options)


def rejected():
    return pytest.raises(AssertionError, match="does not leave the target invariant")


def metropolis(target, propose, correction=lambda new, old: 0):
    """``propose`` takes a position and a standard normal. One draw of noise compiles quickest."""

    def step(old, key):
        move, accept = jax.random.normal(key, (2,))
        new = propose(old, move)
        ratio = target.logdensity(new) - target.logdensity(old) + correction(new, old)
        return jnp.where(accepts(accept, ratio), new, old)

    return step


def accepts(noise, log_ratio):
    return jax.scipy.special.ndtr(noise) < jnp.exp(log_ratio)


def multiplicative(hastings):
    propose = lambda x, noise: x * jnp.exp(noise)
    return metropolis(GAMMA, propose, lambda new, old: hastings * jnp.log(new / old))


class Cached(NamedTuple):
    position: jax.Array
    logdensity: jax.Array


class ExactThenMetropolis:
    """Draws x[0] from its conditional, then takes one Metropolis step in x[1]."""

    target = targets.correlated(0.6)

    def __init__(self, refresh):
        self.refresh = refresh

    def init(self, position):
        return Cached(position, self.target.logdensity(position))

    def __call__(self, state, key):
        noise = jax.random.normal(key, (3,))
        x = state.position.at[0].set(0.6 * state.position[1] + 0.8 * noise[0])
        old = self.init(x) if self.refresh else Cached(x, state.logdensity)
        new = self.init(x.at[1].add(noise[1]))
        accept = accepts(noise[2], new.logdensity - old.logdensity)
        return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)


def test_the_hastings_term_passes():
    check(multiplicative(1), GAMMA)


@pytest.mark.slow
@pytest.mark.parametrize("hastings", [0, -1, 0.8], ids=["dropped", "reversed", "a fifth short"])
def test_a_wrong_hastings_term_fails(hastings):
    with rejected():
        check(multiplicative(hastings), GAMMA)


@pytest.mark.slow
def test_a_stale_cache_fails():
    check(ExactThenMetropolis(refresh=True), ExactThenMetropolis.target)
    with rejected():
        check(ExactThenMetropolis(refresh=False), ExactThenMetropolis.target)


@pytest.mark.slow
def test_constraints_and_data_reach_the_kernel_and_a_dropped_jacobian_fails():
    def logdensity(x, data):
        return (data["shape"] - 1) * jnp.log(x) - x

    kernel = jmcmc.RandomWalk(scale=1.0)
    options = {"constraints": jmcmc.positive, "data": {"shape": 3.0}}
    check_invariance(kernel, logdensity, GAMMA.draw, **options)
    without_jacobian = kernel.bind(lambda x, data: logdensity(x, data) - jnp.log(x), **options)
    with rejected():
        check(without_jacobian, GAMMA)


@pytest.mark.slow
def test_heavy_tails():
    cauchy = targets.cauchy()
    check(metropolis(cauchy, lambda x, noise: x + 3 * noise), cauchy)
    with rejected():
        check(lambda x, key: 1.001 * x, cauchy, steps=100)


@pytest.mark.slow
def test_integers_with_ties():
    neighbour = lambda x, noise: x + 2 * (noise > 0) - 1
    check(metropolis(RAMP, neighbour), RAMP)

    def reflected(x, noise):  # asymmetric at the lower end
        return jnp.where(x == 1, 2, neighbour(x, noise))

    with rejected():
        check(metropolis(RAMP, reflected), RAMP)


@pytest.mark.slow
def test_a_pytree_with_right_marginals_and_wrong_dependence_fails():
    def draw(key):
        noise = jax.random.normal(key, (3,))
        return {"on": noise[0] > 0, "inner": {"w": noise[1:]}}

    def tied(position, key):
        fresh = draw(key)
        return {**fresh, "on": fresh["inner"]["w"][1] > 0}

    logdensity = lambda position: -0.5 * jnp.sum(position["inner"]["w"] ** 2)
    check_invariance(lambda position, key: draw(key), logdensity, draw)
    with pytest.raises(AssertionError, match=r"inner\.w\[1\].* \* \(on"):
        check_invariance(tied, logdensity, draw)


def test_a_kernel_need_not_be_reversible():
    rotate = lambda x, key: (x + 0.1) % 1
    flat_but_for_rounding = lambda x: jnp.log(jnp.sin(x) ** 2 + jnp.cos(x) ** 2)
    check_invariance(rotate, flat_but_for_rounding, jax.random.uniform)


def test_an_error_that_undoes_itself_fails():
    with pytest.raises(AssertionError, match="After 1 step from"):
        check(lambda x, key: 1 - x, NORMAL, steps=2)


@pytest.mark.slow
@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
def test_rarely_leaving_the_support_fails(value):
    with pytest.raises(AssertionError, match="left the support"):
        check(lambda x, key: jnp.where(x > 10, value, x), GAMMA)


def test_standing_still_passes_with_a_warning():
    with pytest.warns(SamplingWarning, match="No chain moved"):
        check(lambda x, key: x, NORMAL)


@pytest.mark.slow
def test_false_failures_keep_to_the_stated_rate_and_compile_nothing_new(monkeypatch):
    traces, programs = [], []

    def kernel(x, key):
        traces.append(x)
        return 0.6 * x + 0.8 * jax.random.normal(key)

    def shared(*arguments, build=testing._program):
        programs.append(programs[0] if programs else build(*arguments))
        return programs[0]

    monkeypatch.setattr(testing, "_program", shared)
    monkeypatch.setattr(testing, "_FALSE_FAILURE_RATE", 0.05)
    failures = 0
    for seed in range(200):
        try:
            check(kernel, NORMAL, chains=500, seed=seed)
        except AssertionError:
            failures += 1
    assert failures <= 200 * 0.05 + 3 * np.sqrt(200 * 0.05)
    assert len(traces) == 1


def stay(x, key):
    return x


def below_zero(key):
    return -1.0


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda: check(3, NORMAL), TypeError, "kernel must be"),
        (lambda: check(ExactThenMetropolis, NORMAL), TypeError, "instance"),
        (lambda: check(stay, NORMAL, constraints={}), ValueError, "would be ignored"),
        (lambda: check(stay, NORMAL, steps=0), ValueError, "steps"),
        (lambda: check(stay, NORMAL, chains=10), ValueError, "chains"),
        (lambda: check_invariance(stay, NORMAL.logdensity, np.zeros(9)), TypeError, "exact_draw"),
        (lambda: check_invariance(stay, GAMMA.logdensity, below_zero), ValueError, "support"),
        (lambda: check_invariance(stay, jnp.atleast_1d, below_zero), ValueError, "scalar"),
    ],
)
def test_bad_input(ask, error, message):
    with pytest.raises(error, match=message):
        ask()
