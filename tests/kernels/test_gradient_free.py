"""CrankNicolson and Slice, tuned, on targets whose moments are known."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jmcmc
from benchmarks.black_boxes import MIXING, UNMIXING, least_ess
from jmcmc import CrankNicolson, Slice
from jmcmc.kernels import crank_nicolson
from jmcmc.kernels import slice as slicing
from tests.kernels.battery import Trial

pytestmark = [pytest.mark.filterwarnings("error::jmcmc.SamplingWarning"), pytest.mark.slow]


def log_gammas(sources):
    return jnp.sum(2 * sources - jnp.exp(sources))


def assert_log_gammas(run, sources):
    found = run.expectation(lambda x: jnp.stack([sources(x), jnp.exp(sources(x))]))
    assert run.converged and found.ess.min() > 300
    assert (abs(found.value - [[special.digamma(2)], [2]]) < 4.5 * found.mcse).all()


def test_crank_nicolson_beats_a_random_walk_on_a_skewed_correlated_target():
    def cost(kernel, seed):
        logdensity = lambda x: log_gammas(UNMIXING @ x)
        run = jmcmc.sample(logdensity, np.zeros(len(MIXING)), kernel=kernel, draws=2000, seed=seed)
        assert_log_gammas(run, lambda x: UNMIXING @ x)
        return run.cost.density_evals / least_ess(run.draws)

    # One chain's long stay in a tail can triple the cost of a run, so no single seed decides.
    typical = np.median([cost(CrankNicolson(), seed) for seed in range(3)])
    assert typical < cost(jmcmc.RandomWalk(), 0)


@pytest.mark.parametrize("kernel", [CrankNicolson(), Slice()])
@pytest.mark.parametrize("chains", [2, 128])
def test_no_scale_is_needed(kernel, chains):
    scales, centres = np.array([1e-3, 1.0, 1e3]), np.array([0.0, 40, -3000])
    sources = lambda x: (x - centres) / scales
    # Bounded, since exp overflows at most starts.
    logdensity = lambda x: jnp.sum(
        2 * sources(x) - jnp.exp(jnp.minimum(sources(x), 20)) * jnp.maximum(sources(x) - 19, 1)
    )
    run = jmcmc.sample(
        logdensity, np.zeros(3), kernel=kernel, chains=chains, draws=32_000 // chains, seed=0
    )
    assert_log_gammas(run, sources)
    again = jmcmc.sample(logdensity, centres, kernel=run.kernel, jitter=0, seed=1)
    assert_log_gammas(again, sources)


def test_a_slice_of_four_sds_costs_the_known_evaluations_and_tuning_finds_it(monkeypatch):
    run = jmcmc.sample(lambda x: -(x**2) / 200, 0.0, kernel=Slice(), seed=0)
    assert run.kernel.width == pytest.approx(40, rel=0.3)
    # The known figure is for a bracket that may step out without limit.
    monkeypatch.setattr(slicing, "_MOST_WIDTHS", 2**20)
    run = jmcmc.sample(lambda x: -(x**2) / 2, 0.0, kernel=Slice(4.0), seed=0)
    assert run.cost.sampling.density_evals / 32_000 == pytest.approx(4.85, rel=0.02)


def test_a_black_box_is_not_asked_about_chains_that_only_wait():
    asked = []
    box = jmcmc.black_box(lambda x: asked.append(len(x)) or -0.5 * (x**2).sum(1), vectorized=True)
    run = jmcmc.sample(box, np.zeros(2), kernel=Slice(2.0), chains=16, draws=6, burn_in=0, seed=0)
    assert sum(asked) == run.cost.density_evals


def shrinking_the_wrong_end(bracket, shift, is_inside):
    new = AFTER(bracket, shift, is_inside)
    return new._replace(high=jnp.where(new.draws > bracket.draws, new.high / 2, new.high))


AFTER = slicing._after


@pytest.mark.parametrize(
    ("name", "bug"),
    [
        ("Slice in Gibbs", (slicing, "_after", shrinking_the_wrong_end)),
        ("CrankNicolson", (crank_nicolson.jnp, "log1p", lambda growth: 0.0 * growth)),
    ],
)
def test_a_planted_bug_fails_the_battery(name, bug, monkeypatch):
    monkeypatch.setattr(*bug)
    with pytest.raises(AssertionError, match="does not leave the target invariant"):
        Trial(name).check_invariance()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CrankNicolson(0.5), "Give all three"),
        (lambda: CrankNicolson(2, centre=0, covariance=1), "at most 1"),
        (lambda: CrankNicolson(1, centre=np.nan, covariance=1).bind(jnp.sin).init(0.0), "finite"),
        (lambda: CrankNicolson(1, centre=[0, 0], covariance=1).bind(jnp.sin).init(0.0), "shaped"),
        (lambda: Slice(0), "positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
