"""Tempering ladders, against targets whose weights, barriers and constants are known."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import special

import jmcmc
from jmcmc import HMC, Discrete, Gibbs, RandomWalk, Tempered
from jmcmc.adaptation import mixture
from jmcmc.adaptation.tempering import schedule
from jmcmc.kernels import scan
from tests.sampler.runs import sample, two_modes

pytestmark = [pytest.mark.filterwarnings("error::jmcmc.SamplingWarning"), pytest.mark.slow]

STANDARD = {"draw": jax.random.normal, "log_q": norm.logpdf}


def assert_near(found, exact, most=np.inf):
    assert np.all(abs(found.value - exact) < 4.5 * found.mcse) and np.all(found.mcse < most), found


@pytest.mark.parametrize("shift", [0, 30])
def test_a_narrow_mode_that_no_chain_starts_in_gets_its_weight(shift):
    logdensity = lambda x, shift: two_modes(x - shift)
    start = np.full(10, shift + 5.0)
    run = jmcmc.sample(logdensity, start, data=float(shift), kernel=Tempered(), chains=32, seed=0)
    assert run.converged
    assert_near(run.expectation(lambda x: x[0] < shift), 0.3, 0.01)
    assert_near(run.log_evidence(), 0, 0.08)
    assert run.log_evidence().method == "stepping stones"
    assert "round trips" in run.settings["tempering"] and "x[0] from" in run.settings["tempering"]


def test_plain_chains_in_separate_modes_are_pointed_to_it():
    starts = jmcmc.PerChain(np.repeat([[-5.0], [5.0]], 16, 0) * np.ones(10))
    rule = jmcmc.burnin.Auto(max_steps=300)
    with pytest.warns(jmcmc.SamplingWarning, match=r"kernel=jmcmc\.Tempered\(\)"):
        jmcmc.sample(two_modes, starts, chains=32, burn_in=rule, seed=0)


def test_the_schedule_and_the_round_trips_of_two_normals():
    """Even spacing is best, and exact local draws make 0.10377 round trips a scan."""
    kernel = Tempered(jmcmc.Slice(), rungs=11, **STANDARD)
    run = jmcmc.sample(
        lambda x: norm.logpdf(x, 5), 5.0, kernel=kernel, chains=64, draws=1000, seed=0
    )
    assert abs(run.kernel.ladder.betas - np.linspace(1, 0, 11)).max() < 0.04
    trips = np.diff(run.stats["round_trips"][:, [0, -1]])[:, 0] / 999
    assert abs(trips.mean() - 0.10377) < 4.5 * trips.std() / 8
    assert_near(run.log_evidence(), 0, 0.02)


def test_the_barrier_of_two_normals():
    betas = np.linspace(1, 0, 11)
    excess = 5 * np.random.default_rng(0).normal(5 * betas, 1, (40_000, 11))
    rates = schedule.rejection_rates(betas, excess)
    assert abs(rates - special.erf(0.25)).max() < 4.5 * 0.5 / 200
    assert schedule.distances(rates).sum() == pytest.approx(5 / math.sqrt(math.pi), rel=0.01)


def frozen_ladders_mean():
    """With fixed settings, so that only the scan is tested. The target is skewed."""
    kernel = Tempered(RandomWalk(0.3), rungs=4).bind(lambda x: 2 * x - jnp.exp(x))
    states = jax.vmap(kernel.init)(jnp.zeros(4096))
    _, kept = jmcmc.run_chains(kernel, states, 0, draws=100, burn_in=300)
    means = np.asarray(kept.position).mean(1)
    return (means.mean() - special.digamma(2)) / (means.std() / 64)


def test_a_scan_keeps_the_target():
    assert abs(frozen_ladders_mean()) < 4.5


@pytest.mark.parametrize(
    "bug",
    [
        (scan, "log_swap_ratios", lambda *own: 0.5 * schedule.log_swap_ratios(*own)),
        (mixture.Components, "log_terms", lambda self, real, nu: -(real**2) / 8),
    ],
    ids=["swaps at half the ratio", "a jump scored by another density"],
)
def test_a_planted_bug_in_the_scan_shows(bug, monkeypatch):
    monkeypatch.setattr(*bug)
    assert abs(frozen_ladders_mean()) > 4.5


def test_a_black_box_gets_a_random_walk_on_each_rung():
    def mixed(x):
        return np.logaddexp(
            np.log(0.3 / 0.5) - 2 * (x + 10) ** 2, np.log(0.7 / 2) - (x - 10) ** 2 / 8
        )

    box = jmcmc.black_box(mixed, vectorized=True)
    run = jmcmc.sample(box, 10.0, kernel=Tempered(), chains=64, seed=0)
    assert isinstance(run.kernel.kernel, RandomWalk)
    assert_near(run.expectation(lambda x: x > 0), 0.7, 0.02)
    assert_near(run.log_evidence(), 0.5 * np.log(2 * np.pi), 0.05)


def test_a_prior_as_reference_gives_the_marginal_likelihood_with_its_jacobian():
    """The likelihood is zero on part of the prior's support."""
    prior = lambda p: jax.scipy.stats.expon.logpdf(p["rate"])
    logdensity = lambda p: (
        prior(p) + jnp.where(p["rate"] < 2, 6 * jnp.log(p["rate"]) - 3 * p["rate"], -jnp.inf)
    )
    kernel = Tempered(
        RandomWalk(), draw=lambda key: {"rate": jax.random.exponential(key)}, log_q=prior
    )
    run = jmcmc.sample(
        logdensity,
        {"rate": 1.0},
        constraints={"rate": jmcmc.positive},
        kernel=kernel,
        keep="summary",
        seed=0,
    )
    assert_near(run.log_evidence(), np.log(special.gammainc(7, 8) * 720 / 4**7), 0.02)


def test_integers_take_a_reference_of_the_users_and_any_gibbs_kernel():
    def logdensity(p):
        return jnp.log(jnp.array([0.2, 0.8]))[p["k"]] + norm.logpdf(p["x"], 8 * p["k"] - 4, 0.3)

    def draw(key):
        one, other = jax.random.split(key)
        return {"k": jax.random.randint(one, (), 0, 2), "x": 5 * jax.random.normal(other)}

    local, init = Gibbs({"k": Discrete([0, 1]), "x": HMC()}), {"k": 0, "x": -4.0}
    with pytest.raises(ValueError, match="reference for the integers k"):
        jmcmc.sample(logdensity, init, kernel=Tempered(local))
    kernel = Tempered(local, draw=draw, log_q=lambda p: np.log(0.5) + norm.logpdf(p["x"], 0, 5))
    run = jmcmc.sample(logdensity, init, kernel=kernel, chains=32, draws=1000, seed=0)
    assert_near(run.expectation(lambda p: p["k"]), 0.8, 0.02)
    assert_near(run.log_evidence(), 0, 0.05)


def test_a_reference_that_is_not_normalised_is_noticed():
    kernel = Tempered(RandomWalk(), draw=jax.random.normal, log_q=lambda x: -(x**2) / 2)
    run = jmcmc.sample(lambda x: norm.logpdf(x, 2), 0.0, kernel=kernel, seed=0)
    with pytest.warns(jmcmc.SamplingWarning, match="log_q is normalised"):
        run.log_evidence()


def test_too_few_rungs_make_too_few_round_trips():
    arguments = {"logdensity": two_modes, "init": np.full(10, 5.0), "chains": 32, "seed": 0}
    run = sample(arguments, kernel=Tempered(RandomWalk(), rungs=2))
    assert any("round trips" in warning for warning in run.warnings)
    with pytest.warns(jmcmc.SamplingWarning, match="overlap between neighbouring rungs"):
        run.log_evidence()


def test_a_tuned_ladder_runs_again_with_no_tuning_and_in_compare():
    first = jmcmc.sample(two_modes, np.full(3, 5.0), kernel=Tempered(), chains=32, seed=0)
    again = jmcmc.sample(
        two_modes, np.full(3, 5.0), kernel=first.kernel, chains=4, draws=2000, seed=1
    )
    assert_near(again.expectation(lambda x: x[0] < 0), 0.3, 0.02)
    assert_near(again.log_evidence(), 0, 0.05)
    assert "round_trips" in again.to_arviz().sample_stats
    strategies = {"ladders": jmcmc.ManyChains(32, "auto", kernel=Tempered())}
    options = {"f": lambda x: x[0] < 0, "truth": 0.3, "budget": 10_000, "replicates": 4, "seed": 0}
    result = jmcmc.compare(
        two_modes, np.full(3, 5.0), kernel=Tempered(), strategies=strategies, **options
    )
    assert result.table.loc["ladders", "rmse"] < 0.03


def test_clusters_are_split_only_at_empty_space():
    rng = np.random.default_rng(0)
    for draw in (rng.normal, rng.exponential, rng.standard_cauchy):
        assert len(mixture.clusters(draw(size=(1000, 6)), 8)) == 1
    labels = rng.choice(4, 1000, p=[0.6, 0.2, 0.17, 0.03])
    groups = mixture.clusters(rng.normal(size=(1000, 6)) + 12 * labels[:, None] * np.eye(6)[0], 8)
    assert sorted(np.unique(labels[members]).tolist() for members in groups) == [[0], [1], [2], [3]]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Tempered("hmc"), "unbound kernel"),
        (lambda: Tempered(Tempered()), "cannot hold Tempered"),
        (lambda: Tempered(draw=jax.random.normal), "both draw and log_q"),
        (lambda: Tempered(draw=1, log_q=2), "draw must be a function"),
        (lambda: Tempered(rungs=1), "at least 2"),
        (lambda: Tempered(rungs=10**6), "at most 1,024"),
        (lambda: Gibbs({"x": Tempered()}), "whole kernel inside Tempered"),
        (
            lambda: Tempered(jmcmc.Transition(lambda x, key: x)).bind(norm.logpdf).init(0.0),
            "hold Transition",
        ),
        (
            lambda: jmcmc.testing.check_invariance(Tempered(), norm.logpdf, jax.random.normal),
            "hot rungs",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
