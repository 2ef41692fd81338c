"""Linear coordinates for bounded values: the map, when it is chosen, and the posterior under it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy.special import expit

import jmcmc
from jmcmc.adaptation.funnels.bends import linearisings
from jmcmc.adaptation.linearising import Linearising
from jmcmc.model.layout import Layout

SIZE, STEP = 20, 0.02


@settings(max_examples=200)
@given(st.floats(-300, 12), st.floats(1e-4, 2), st.booleans(), st.booleans())
def test_the_map_is_inverted_far_into_the_edges(free, width, has_two_bounds, is_mirrored):
    part = Linearising((0,), has_two_bounds, np.array([width]))
    free = np.array([-free if is_mirrored and has_two_bounds else free])
    back, stretch = part.free(part.linear(free))
    assert_allclose(back, free, atol=1e-8)
    assert np.isfinite(stretch).all()


def test_away_from_the_bounds_it_is_linear():
    linear, widths = np.linspace(20, 80, 7), np.full(7, 0.01)
    assert_allclose(np.exp(Linearising((), False, widths).free(linear)[0]), linear / 100)
    assert_allclose(expit(Linearising((), True, widths).free(linear)[0]), linear / 100)


def walks(count):
    """Random walks with small steps about a wide level."""
    rng = np.random.default_rng(0)
    return rng.normal(0.3, 1, (count, 1)) + STEP * rng.normal(size=(count, SIZE)).cumsum(1)


def walk_density(x):
    return norm.logpdf(x[0], 0.3, np.hypot(1, STEP)) + norm.logpdf(jnp.diff(x), 0, STEP).sum()


@pytest.mark.slow
def test_it_is_chosen_for_a_walk_in_the_values_and_not_for_one_in_their_logs(x64):
    layout, rows = Layout.of(np.ones(SIZE), jmcmc.positive), walks(1000)

    def found(free, free_density, scales=()):
        gradient = np.asarray(jax.jit(jax.vmap(jax.grad(free_density)))(free))
        return linearisings(layout, free, gradient, scales)

    in_values = np.log(rows[(rows > 0).all(1)]), lambda u: walk_density(jnp.exp(u)) + u.sum()
    (part,) = found(*in_values)
    assert_allclose(part.widths[1:-1], 3 * STEP / 2**0.5, rtol=0.15)
    assert not found(*in_values, scales=[3])
    assert not found(rows, walk_density)
    independent = np.log(abs(np.random.default_rng(0).normal(size=rows.shape)))
    assert not found(independent, lambda u: jnp.sum(u - jnp.exp(2 * u) / 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")
@pytest.mark.parametrize("bounds", [(0, np.inf), (-np.inf, 1), (-0.5, 1)])
def test_a_bounded_walk_matches_rejection_sampling(bounds):
    rule, exact = jmcmc.interval(*bounds), walks(400_000)
    exact = exact[rule.contains(exact).all(1)]
    run = jmcmc.sample(walk_density, np.full(SIZE, 0.5), constraints=rule, seed=0)
    assert run.converged and run.settings["reparameterised"] == "Linearised x."

    def features(x):
        gap = jnp.minimum(x - bounds[0], bounds[1] - x).min(-1)
        return jnp.stack([x[..., 0], x[..., -1] ** 2, gap < STEP], -1)

    found, exact = run.expectation(features), np.asarray(features(exact), np.float64)
    error = np.hypot(found.mcse, exact.std(0) / len(exact) ** 0.5)
    assert (abs(found.value - exact.mean(0)) < 4.5 * error).all()
    evidence = run.log_evidence()
    assert abs(evidence.value - np.log(len(exact) / 400_000)) < 4.5 * np.hypot(evidence.mcse, 0.002)
