"""The classic cases, simulated, against their known values.

Exact analyses of the ring, the ramp and burn-in are in test_finite.py, and the step-size sweep is
in test_theory.py.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jmcmc
from jmcmc import RandomWalk, targets, theory

# Many of these runs are meant to be far from equilibrium.
pytestmark = [pytest.mark.filterwarnings("ignore::jmcmc.errors.SamplingWarning"), pytest.mark.slow]

NORMAL, BANANA, RIDGE = targets.normal(), targets.banana(), targets.correlated(0.99)
CHAINS = 16_384
# An empirical distribution function is this far from the true one less than once in 10,000 times.
DISTANCE_ERROR = stats.kstwobign.isf(1e-4) / np.sqrt(CHAINS)


def sample(target, kernel, start=None, *, chains=CHAINS, burn_in=0, draws=10, thin=1):
    start = target.start if start is None else start
    lengths = {"chains": chains, "burn_in": burn_in, "draws": draws, "thin": thin}
    return jmcmc.sample(target.logdensity, start, kernel=kernel, seed=0, **lengths)


def normal_draws(target, chains=CHAINS):
    mean, covariance = np.atleast_1d(target.mean), np.atleast_2d(target.covariance)
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, chains)
    return jmcmc.PerChain(draws.squeeze())


def assert_mean(values, expected, rounding=0.0):
    """Chains are independent, so the error comes from the spread of their own means."""
    means = np.reshape(values, (len(values), -1)).mean(axis=1, dtype=float)
    error = means.std() / np.sqrt(len(means))
    assert means.mean() == pytest.approx(expected, abs=4.5 * error + rounding)


def assert_acceptance(run, expected, rounding=5e-4):
    assert_mean(run.stats["acceptance_rate"], expected, rounding)


def test_the_four_fates_and_the_identity():
    def step(state, key):
        noise = jax.random.normal(key)
        return {
            "walk": state["walk"] + noise,
            "absorbed": jnp.where(noise > 0, 0, state["absorbed"]),
            "cycle": -state["cycle"],
            "equilibrium": 0.6 * state["equilibrium"] + 0.8 * noise,
            "identity": state["identity"],
        }

    starts = dict.fromkeys(["walk", "absorbed", "cycle", "equilibrium", "identity"], np.ones(4096))
    _, path = jax.device_get(jmcmc.run_chains(step, starts, jax.random.key(0), draws=100))
    assert_mean((path["walk"][:, -1] - 1) ** 2, 100)
    assert_mean(path["absorbed"][:, 2], 1 / 8)
    assert not path["absorbed"][:, -1].any()
    assert np.all(path["cycle"] == [-1, 1] * 50) and np.all(path["identity"] == 1)
    assert stats.kstest(path["equilibrium"][:, -1], "norm").pvalue > 1e-5


def test_the_independence_sampler_on_the_ramp():
    kernel = jmcmc.Independence(lambda key: jax.random.randint(key, (), 1, 31), lambda x: 0.0)
    early, late = (sample(targets.ramp(), kernel, burn_in=steps) for steps in (0, 20))
    values = np.arange(1, 31)
    exact = jmcmc.FiniteChain.metropolis_hastings(values, np.full((30, 30), 1 / 30))
    for t, tv in {1: 0.24194, 2: 0.08724, 5: 0.006095}.items():
        excess = exact.marginal(0, t) > exact.stationary
        assert_mean(excess[early.draws[:, t - 1] - 1], exact.stationary @ excess + tv)
    assert_mean(late.draws, 61 / 3)
    assert_acceptance(late, 0.67778, 5e-6)


def test_an_independence_sampler_obeys_its_bound_unless_its_tails_are_light():
    # One program: the first coordinate has a proposal of sd 2, so M = 2, and the second of sd 0.5.
    def proposal(sd):
        return jmcmc.Independence(lambda key: sd * NORMAL.draw(key), lambda x: -0.5 * (x / sd) ** 2)

    kernel = jmcmc.Gibbs({"wide": proposal(2), "narrow": proposal(0.5)})
    logdensity = lambda position: -0.5 * (position["wide"] ** 2 + position["narrow"] ** 2)
    start = {"wide": 0.0, "narrow": 4.0}
    run = jmcmc.sample(logdensity, start, kernel=kernel, chains=CHAINS, burn_in=0, draws=30, seed=0)
    bounds = theory.independence_bounds(2)
    for t in (1, 2, 3):
        # From the mode the bound is attained: the chain either stays or makes an exact draw.
        draws = run.draws["wide"][:, t - 1]
        assert_mean(draws == 0, bounds.tv(t))
        assert stats.kstest(draws[draws != 0], "norm").pvalue > 1e-5
    assert run.stats["wide.acceptance_rate"][:, 20:].mean() > bounds.acceptance
    assert np.mean(run.draws["narrow"][:, -1] == 4) > 0.999


def test_uniform_increments():
    run = sample(NORMAL, RandomWalk(3, increment="uniform"), burn_in=50)
    assert_acceptance(run, 0.493)
    assert_mean(run.draws**2, 1)


@pytest.mark.parametrize(
    ("scale", "acceptance"), [(0.1, 0.9682), (1.0, 0.7048), (2.4, 0.4423), (100.0, 0.0127)]
)
def test_normal_increments(scale, acceptance):
    assert_acceptance(sample(NORMAL, RandomWalk(scale), normal_draws(NORMAL)), acceptance, 5e-5)


def test_the_banana():
    run = sample(BANANA, RandomWalk(1.0), burn_in=3000, thin=20)
    first, second = np.moveaxis(run.draws - [0, -2], -1, 0)
    moments = [first, second, first**2, first * second, second**2]
    for values, expected in zip(moments, [0, 0, 1, 0.9, 3], strict=True):
        assert_mean(values, expected)
    assert_acceptance(run, 0.263)


def test_a_proposal_shaped_like_the_ridge_mixes_far_best():
    start = normal_draws(RIDGE)
    covariances = [*(v * np.eye(2) for v in (100, 1, 0.01)), 2.38**2 / 2 * RIDGE.covariance]
    runs = [sample(RIDGE, RandomWalk(covariance=c), start) for c in covariances]
    assert_acceptance(runs[0], 0.00275, 5e-6)
    for run, acceptance in zip(runs[1:], [0.111, 0.702, 0.356], strict=True):
        assert_acceptance(run, acceptance)
    jumps = [np.mean(np.diff(run.draws.sum(axis=-1)) ** 2) for run in runs]
    assert jumps[-1] > 5 * max(jumps[:-1])


@pytest.mark.parametrize(("d", "acceptance"), [(1, 0.445), (10, 0.262), (100, 0.237)])
def test_optimal_scaling(d, acceptance):
    target, chains = targets.normal(d), CHAINS if d == 1 else 2048
    kernel = RandomWalk(theory.optimal_scale(d))
    assert_acceptance(
        sample(target, kernel, normal_draws(target, chains), chains=chains), acceptance
    )


SD = np.sqrt(1 - 0.99**2)


def sweep(kernel, **lengths):
    x, y = normal_draws(RIDGE).positions.T
    logdensity = lambda position: RIDGE.logdensity(jnp.stack([position["x"], position["y"]]))
    start = jmcmc.PerChain({"x": x, "y": y})
    return jmcmc.sample(
        logdensity, start, kernel=kernel, chains=CHAINS, burn_in=0, seed=0, **lengths
    )


def given(name):
    return lambda position, key: 0.99 * position[name] + SD * jax.random.normal(key)


def test_gibbs_on_the_ridge_is_an_autoregression():
    kernel = jmcmc.Gibbs({"x": jmcmc.Conditional(given("y")), "y": jmcmc.Conditional(given("x"))})
    run = sweep(kernel, draws=20)
    assert np.all(run.stats["acceptance_rate"] == 1)
    for x in run.draws.values():
        innovations = x[:, 1:] - 0.9801 * x[:, :-1]
        assert_mean(innovations * x[:, :-1], 0)
        assert_mean(innovations[:, 1:] * innovations[:, :-1], 0)
        assert_mean(innovations**2, 1 - 0.9801**2)
        coefficient = 1 - np.mean(np.diff(x) ** 2) / 2
        time = (1 + coefficient) / (1 - coefficient)
        assert time == pytest.approx(99.5, rel=4.5 * np.sqrt(2 / innovations.size))


def test_metropolis_within_gibbs_and_the_conditional_as_a_proposal():
    conditional = jmcmc.MetropolisHastings(
        lambda position, key: position | {"x": given("y")(position, key)},
        lambda new, old: -0.5 * ((new["x"] - 0.99 * old["y"]) / SD) ** 2,
    )
    run = sweep(jmcmc.Cycle(conditional, jmcmc.Gibbs({"y": RandomWalk(2.4 * SD)})), draws=20)
    assert_allclose(run.stats["0.acceptance_rate"], 1, atol=1e-4)
    assert_mean(run.stats["1.y.acceptance_rate"], 0.4423, 5e-5)
    assert_mean((run.draws["y"] - 0.99 * run.draws["x"]) ** 2, SD**2)


def test_a_walk_fills_the_tails_of_a_cauchy_slowly():
    kernel = RandomWalk(1.0).bind(targets.cauchy().logdensity)

    @jax.jit
    def positions(key):
        states = jax.vmap(kernel.init)(jnp.zeros(8 * CHAINS))
        return jmcmc.run_chains(kernel, states, key, draws=10, thin=100)[1].position

    path = np.asarray(positions(jax.random.key(0)))
    for draws, tail, tv in [(path[:, 0], 0.0181, 0.050), (path[:, -1], 0.0478, 0.016)]:
        assert_mean(np.abs(draws) > 10, tail, 5e-5)
        assert np.mean(np.abs(draws) > 10) < 0.0635 - 0.01
        # The densities cross once in abs(x), so the total variation is the Kolmogorov distance.
        distance = stats.kstest(np.abs(draws), stats.halfcauchy.cdf).statistic
        assert distance == pytest.approx(tv, abs=DISTANCE_ERROR / np.sqrt(8) + 5e-4)


def test_burn_in_bias():
    draws = sample(NORMAL, RandomWalk(0.5), 10.0, thin=10).draws
    means, tvs = [4.452, 1.656, 0.855, 0.184, 0.034], [0.914, 0.488, 0.277, 0.0645, 0.0124]
    for t, mean, tv in zip([30, 50, 60, 80, 100], means, tvs, strict=True):
        at_t = draws[:, t // 10 - 1]
        assert_mean(at_t, mean, 5e-4)
        assert stats.kstest(at_t, "norm").statistic == pytest.approx(tv, abs=DISTANCE_ERROR)


def test_the_hastings_term_of_a_multiplicative_proposal():
    propose = lambda x, key: x * jnp.exp(jax.random.normal(key))
    kernel = jmcmc.MetropolisHastings(propose, lambda new, old: -jnp.log(new))
    draws = sample(targets.gamma(3), kernel, burn_in=100).draws
    assert_mean(draws, 3)
    assert_mean((draws - 3) ** 2, 3)
    assert_mean(sample(targets.gamma(3), jmcmc.Metropolis(propose), burn_in=100).draws, 2)


def test_traces_from_far_apart_starts_merge_at_the_mixing_time():
    starts = jmcmc.PerChain(np.repeat([10.0, -10.0], CHAINS // 2))
    draws = sample(NORMAL, RandomWalk(0.5), starts, burn_in=3, thin=10).draws
    distance = stats.ks_2samp(*np.split(draws, 2), method="asymp").statistic
    # At step 103 each group is within 0.01 of the target, and so within 0.02 of the other.
    assert distance[2] > 0.9 and distance[-1] < 0.02 + 2 * DISTANCE_ERROR
