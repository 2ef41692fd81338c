"""Early tuning stays near, gets far, frees stranded chains, and counts only steps taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jmcmc
from jmcmc.adaptation.walks import optimal_acceptance
from jmcmc.sampler.tuner import Tuner
from tests.checks import assert_mean

pytestmark = pytest.mark.slow

TIMES = np.linspace(1, 9, 9)
SIZES = 1 / (1 + 9 * np.exp(-0.8 * TIMES))
SEEN = []
KERNELS = [jmcmc.HMC(), jmcmc.NUTS(), jmcmc.MALA(), jmcmc.RandomWalk()]
each_kernel = pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: type(kernel).__name__)


def noted(values):
    SEEN.extend(np.ravel(values))
    return np.zeros(values.shape, values.dtype)


def watched(log_rate, data):
    """A growth curve, or exponential growth, whose slope at the starts is far steeper."""
    shape, value = jax.ShapeDtypeStruct((), log_rate.dtype), jax.lax.stop_gradient(log_rate)
    rate = jnp.exp(log_rate + jax.pure_callback(noted, shape, value, vmap_method="expand_dims"))
    levelling = norm.logpdf(SIZES, 1 / (1 + 9 * jnp.exp(-rate * TIMES)), 0.03).sum()
    return norm.logpdf(log_rate) + jnp.where(data, levelling, norm.logpdf(3.0, rate, 0.01))


@each_kernel
def test_no_proposal_flies_off(kernel):
    for levels_off in (True, False):
        SEEN.clear()
        arguments = {"kernel": kernel, "chains": 16, "draws": 20, "seed": 0}
        run = jmcmc.sample(watched, 0.0, data=np.array(levels_off), **arguments)
        assert run.converged
        # Starts lie within 2 of 0, and the reach begins at 2.
        assert len(SEEN) > 1000
        assert np.max(np.abs(SEEN)) < 6


def test_a_reused_kernel_does_not_fly_off_either():
    arguments = {"data": np.array(True), "chains": 16, "draws": 20, "seed": 0}
    tuned = jmcmc.sample(watched, 0.0, **arguments).kernel
    SEEN.clear()
    assert jmcmc.sample(watched, 0.0, kernel=tuned, **arguments).converged
    assert np.max(np.abs(SEEN)) < 6


def scaled(x, data):
    return -jnp.sum(((x - data[0]) / data[1]) ** 2) / 2


@each_kernel
def test_the_reach_grows_to_any_distance_or_width(kernel):
    for centre, sd in ((1e4, 1.0), (0.0, 1e5)):
        run = jmcmc.sample(scaled, np.zeros(3), data=(centre, sd), kernel=kernel, seed=0)
        assert run.converged
        assert run.burn_in < (1200 if isinstance(kernel, jmcmc.RandomWalk) else 300)
        assert_mean(run, centre, "x[0]")


Y = np.array([2.1, 3.4, 1.9, 2.8, 3.1, 2.2, 2.7, 3.6, 2.5, 2.9])


def readme(p, y):
    return jnp.sum(norm.logpdf(y, p["mu"], p["sigma"])) - jnp.log(p["sigma"])


@pytest.mark.parametrize(
    ("kernel", "y", "burn_in"),
    [
        (None, Y, "auto"),
        (None, 30 + Y / 10, jmcmc.burnin.Rhat()),
        (jmcmc.NUTS(), Y, "auto"),
        (jmcmc.Gibbs({"mu": jmcmc.RandomWalk(), "sigma": jmcmc.MALA()}), Y, "auto"),
    ],
)
def test_a_reused_kernel_leaves_its_starts(kernel, y, burn_in):
    model = {"data": y, "constraints": {"sigma": jmcmc.positive}, "seed": 0}
    tuned = jmcmc.sample(readme, {"mu": 0, "sigma": 1}, kernel=kernel, **model).kernel
    run = jmcmc.sample(readme, {"mu": 0, "sigma": 1}, kernel=tuned, burn_in=burn_in, **model)
    assert run.converged
    assert (np.ptp(run.draws["sigma"], axis=1) > 0).all()
    assert_mean(run, y.mean(), "mu")
    if kernel is None:
        assert run.kernel is tuned
        assert (run.stats["step_size"] == tuned.step_size).all()


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    ("rare", "target"),
    [
        (jmcmc.RandomWalk(), optimal_acceptance(2)),
        (jmcmc.Componentwise(), optimal_acceptance(1)),
        (jmcmc.MALA(), 0.574),
    ],
    ids=["walk", "componentwise", "MALA"],
)
def test_a_member_that_is_seldom_chosen_is_tuned_on_its_own_steps(rare, target):
    """Until it is first chosen its acceptance reads 0, which would shrink its step."""
    exact = jmcmc.Transition(lambda x, key: jax.random.normal(key, (2,)))
    kernel = jmcmc.Mixture([exact, rare], [0.99, 0.01])
    run = jmcmc.sample(normal, np.zeros(2), kernel=kernel, chains=1024, burn_in=100, seed=0)
    alone = run.kernel.kernels[1]
    starts = jmcmc.PerChain(run.draws[:, -1])
    rates = jmcmc.sample(normal, starts, kernel=alone, chains=1024, burn_in=0, draws=20, seed=0)
    # The last window holds about 60 steps of the member, each with an sd of 0.4.
    assert abs(rates.stats["acceptance_rate"].mean() - target) < 3 * 0.4 / 60**0.5


def test_the_steps_that_tuning_counts_are_those_that_were_taken(monkeypatch):
    windows, update = [], Tuner.update
    monkeypatch.setattr(
        Tuner, "update", lambda *given, **k: windows.append(given[1]) or update(*given, **k)
    )
    inner = jmcmc.Mixture([jmcmc.RandomWalk(), jmcmc.MALA()], [0.25, 0.75])
    kernel = jmcmc.Gibbs({"a": inner, "b": jmcmc.RandomWalk()}, scan="random")
    density = lambda p: normal(p["a"]) + normal(p["b"])
    jmcmc.sample(density, {"a": 0.0, "b": 0.0}, kernel=kernel, draws=1, burn_in=300, seed=0)
    taken = np.concatenate([[part.taken for part in w.observed] for w in windows], axis=1)
    assert (taken.sum(0) == 1).all()
    error = 4.5 * 0.5 / np.sqrt(taken[0].size)
    np.testing.assert_allclose(taken.mean((1, 2)), [0.125, 0.375, 0.5], atol=error)
