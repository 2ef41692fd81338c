"""Models from Diffrax, Equinox and ``odeint``, and others that only ``jax.vmap`` can batch."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import betainc
from jax.scipy.stats import norm
from scipy import special, stats

import jmcmc
from jmcmc.model.starts import draws_starts
from jmcmc.tracing.traced import trace
from tests.checks import assert_mean, compiling_nothing

# Diffrax runs these on its own constants as it is traced.
EAGER = ("convert_element_type", "bitwise_or")
GRID = np.linspace(-8, 8, 16001)
TIMES = np.linspace(1, 9, 9)
SIZES = 1 / (1 + 9 * np.exp(-0.8 * TIMES)) + np.random.default_rng(0).normal(0, 0.03, 9)


def mean_over_grid(values, log_weights):
    return np.average(values, weights=np.exp(log_weights - log_weights.max()))


def growth_posterior(log_rates, sizes):
    """The log density of log r for r ~ LogNormal(0, 1), from the logistic curve's closed form."""
    curves = 1 / (1 + 9 * np.exp(-np.exp(log_rates)[:, None] * TIMES))
    return stats.norm.logpdf(log_rates) + stats.norm.logpdf(sizes, curves, 0.03).sum(1)


def growth_mean(sizes):
    return mean_over_grid(np.exp(GRID), growth_posterior(GRID, sizes))


def decay(k):
    term = diffrax.ODETerm(lambda t, u, k: -k * u)
    solution = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.25, 1.0, k)
    return norm.logpdf(k) + norm.logpdf(0.5, solution.ys[0], 0.1)


@pytest.mark.slow
def test_diffrax_with_fixed_steps():
    # Euler's steps make a second solution at k = 7.4, where the prior leaves no mass.
    exact = mean_over_grid(GRID, -(GRID**2) / 2 - ((1 - GRID / 4) ** 4 - 0.5) ** 2 / 0.02)
    assert round(exact, 3) == 0.656
    run = jmcmc.sample(decay, 0.0, chains=32, seed=0)
    assert (run.converged, type(run.kernel)) == (True, jmcmc.HMC)
    assert_mean(run, exact)
    with compiling_nothing(but=EAGER):
        jmcmc.sample(decay, 0.5, chains=32, seed=0)


def logistic(t, u, r):
    return r * u * (1 - u)


def growth(r, sizes):
    solution = diffrax.diffeqsolve(
        *(diffrax.ODETerm(logistic), diffrax.Tsit5(), 0, 9, None, 0.1, r),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-5, 1e-7),
    )
    return norm.logpdf(jnp.log(r)) - jnp.log(r) + norm.logpdf(sizes, solution.ys, 0.03).sum()


@pytest.mark.slow
def test_diffrax_with_adaptive_steps():
    """The solver raises if a rate needs over 4,096 steps, so no proposal may fly off."""
    arguments = {
        "kernel": jmcmc.RandomWalk(),
        "constraints": jmcmc.positive,
        "chains": 32,
        "seed": 0,
    }
    run = jmcmc.sample(growth, 1.0, data=SIZES, **arguments)
    assert run.converged
    assert_mean(run, growth_mean(SIZES))
    with compiling_nothing(but=EAGER):
        again = jmcmc.sample(growth, 1.0, data=SIZES * 0.9, **arguments)
    assert_mean(again, growth_mean(SIZES * 0.9))


@pytest.mark.slow
def test_odeint_in_numpyro():
    def model(sizes):
        r = numpyro.sample("r", dist.LogNormal())
        times = jnp.append(0.0, TIMES)
        curve = odeint(lambda u, t, r: logistic(t, u, r), 0.1, times, r, rtol=1e-5, atol=1e-7)
        numpyro.sample("sizes", dist.Normal(curve[1:], 0.03), obs=sizes)

    logdensity = jmcmc.from_numpyro(model, SIZES).logdensity
    of_log_rate = jax.value_and_grad(lambda log_r: logdensity({"r": jnp.exp(log_r)}) + log_r)
    at = np.array([-1.0, 0.0, 0.5], np.float32)
    values, slopes = trace(of_log_rate, at[0]).batched(at)
    below, exact, above = (growth_posterior(at.astype(float) + h, SIZES) for h in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose(values, exact, rtol=1e-3)
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-2)


def checked(x):
    return -(eqx.error_if(x, abs(x) > 1e3, "too large") ** 2) / 2


def with_ref(x):
    total = jax.new_ref(x * 0)
    total[...] -= x**2 / 2
    return total[...]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("logdensity", "kernel"),
    [
        (with_ref, jmcmc.Mixture([jmcmc.Componentwise(), jmcmc.MALA()])),
        (lambda x: (checked(x) + with_ref(x)) / 2, jmcmc.NUTS()),
    ],
    ids=["mixture", "NUTS"],
)
def test_what_only_vmap_can_batch(logdensity, kernel):
    run = jmcmc.sample(logdensity, 0.0, kernel=kernel, chains=32, seed=0)
    square = run.expectation(lambda x: x**2)
    assert abs(square.value - 1) < 4.5 * square.mcse < 0.3


def beta_tail(x):
    return norm.logpdf(x) + jnp.log(betainc(jnp.exp(x), 2.0, 0.5))


def newton(x):
    root = jax.lax.while_loop(lambda r: abs(r * r - x) > 1e-5 * x, lambda r: (r + x / r) / 2, x)
    return 3 * jnp.log(x) - root**2


@pytest.mark.slow
def test_a_density_with_no_derivative_gets_a_random_walk():
    with np.errstate(divide="ignore"):
        exact = mean_over_grid(GRID, np.log(special.betainc(np.exp(GRID), 2, 0.5)) - GRID**2 / 2)
    for run, mean in (
        (jmcmc.sample(beta_tail, 0.0, seed=0), exact),
        (jmcmc.sample(newton, 1.0, constraints=jmcmc.positive, chains=8, draws=2000, seed=0), 4),
    ):
        assert isinstance(run.kernel, jmcmc.RandomWalk)
        assert_mean(run, mean)
    with pytest.raises(TypeError, match="cannot differentiate.*Choose RandomWalk"):
        jmcmc.sample(beta_tail, 0.0, kernel=jmcmc.HMC())


@pytest.mark.slow
def test_an_equinox_module_is_a_position_and_keeps_its_activation(tmp_path):
    network = eqx.nn.MLP(1, "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    prior = lambda network: sum(norm.logpdf(leaf, 1).sum() for leaf in jax.tree.leaves(network))
    derived = lambda network: {"output": network(jnp.zeros(1))}
    kernel = jmcmc.RandomWalk(0.9)
    run = jmcmc.sample(prior, network, kernel=kernel, derived=derived, checkpoint=tmp_path, seed=0)
    assert isinstance(run.draws, eqx.nn.MLP)
    assert_mean(run, 1, "layers.0.weight[1, 0]")
    assert_mean(run, 1 + 2 * mean_over_grid(np.tanh(GRID + 1), -(GRID**2) / 2), "output")


def test_a_module_with_an_optional_key_is_a_position_too():
    line = eqx.nn.Linear(1, 1, key=jax.random.key(0))
    assert not draws_starts(line)


class Scatter(eqx.Module):
    centre: jax.Array

    def __call__(self, key):
        return self.centre + jax.random.uniform(key)


@pytest.mark.slow
@pytest.mark.parametrize(
    "init",
    [Scatter(jnp.float32(7)), jax.tree_util.Partial(Scatter.__call__, Scatter(jnp.float32(7)))],
)
def test_a_pytree_that_takes_a_key_still_draws_starts(init):
    step = jmcmc.Transition(lambda x, key: x + 1)
    draws = jmcmc.sample(None, init, kernel=step, chains=8, draws=1, burn_in=0).draws
    assert len(np.unique(draws)) == 8
    assert ((draws >= 8) & (draws <= 9)).all()
