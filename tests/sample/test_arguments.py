"""Bad arguments, starts and densities are refused before sampling, with the repair."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmcmc

WALK = jmcmc.RandomWalk(1.0)


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"chains": 0}, ValueError, "chains must be at least 1"),
        ({"draws": 2.5}, TypeError, "draws must be an integer"),
        ({"thin": 0}, ValueError, "thin must be at least 1"),
        ({"burn_in": -1}, ValueError, "burn_in must be at least 0"),
        ({"burn_in": True}, TypeError, "burn_in must be an integer"),
        ({"burn_in": "automatic"}, ValueError, '"auto"'),
        ({"burn_in": jmcmc.burnin.Auto}, TypeError, r"Auto\(\)"),
        ({"keep": "sumary"}, ValueError, "Did you mean 'summary'"),
        ({"keep": "summary", "log_likelihood": normal}, ValueError, "log_likelihood"),
        ({"min_ess": -3}, ValueError, "min_ess must be a positive"),
        ({"jitter": -1}, ValueError, "jitter must be"),
        ({"seed": "one"}, TypeError, "integer seed"),
        ({"progress": "yes"}, TypeError, "progress must be"),
        ({"kernel": WALK.bind(normal)}, TypeError, "unbound kernel"),
        ({"constraints": {"y": jmcmc.positive}}, ValueError, "init lacks"),
        ({"init": None}, TypeError, "init is missing"),
        ({"init": np.nan}, ValueError, "not finite"),
        ({"init": 0.0, "constraints": jmcmc.positive}, ValueError, "strictly inside"),
        ({"init": jmcmc.PerChain(np.zeros(5))}, ValueError, "leading axis of 128 chains"),
        ({"derived": normal}, TypeError, "must return a dict"),
        ({"derived": lambda x: {"x": x}}, ValueError, "both a parameter and a derived"),
        ({"logdensity": lambda x: x * jnp.ones(3)}, ValueError, "jnp.sum"),
        ({"logdensity": lambda x: -x if x > 0 else x}, TypeError, "jnp.where"),
        ({"logdensity": stats.norm.logpdf}, TypeError, "black_box"),
        ({"burn_in": jmcmc.burnin.NestedRhat(), "jitter": 0}, ValueError, "blind"),
    ],
)
def test_refusals(arguments, error, message):
    with pytest.raises(error, match=message):
        jmcmc.sample(**{"logdensity": normal, "init": 1.0, "kernel": WALK, **arguments})


def exponential(p):
    return jnp.where(p["rate"] > 0, -p["rate"], -jnp.inf)


def test_starts_outside_the_support_are_named():
    rates = np.ones(1000)
    rates[[3, 500, 999]] = [-1.5, -2.5, -3.5]
    with pytest.raises(ValueError, match=r"3 of 1,000 chains \(3, 500, 999\).*rate = -2.5"):
        jmcmc.sample(exponential, jmcmc.PerChain({"rate": rates}), kernel=WALK, chains=1000)


def test_jitter_is_redrawn_until_the_density_is_finite():
    still = jmcmc.RandomWalk(1e-20)
    with pytest.warns(jmcmc.SamplingWarning):
        run = jmcmc.sample(
            exponential, {"rate": 0.1}, kernel=still, chains=1000, draws=1, burn_in=0, jitter=2
        )
    starts = run.draws["rate"][:, 0]
    assert 0 < starts.min() < starts.max() < 2.1
    assert len(set(starts)) > 990


def test_a_nan_gradient_at_the_start_names_the_parameter():
    def cusp(p):
        return -jnp.sqrt(p["b"] ** 2) - p["a"] ** 2

    with pytest.raises(ValueError, match="gradient with respect to b is not finite"):
        jmcmc.sample(cusp, {"a": 0.0, "b": 0.0}, kernel=jmcmc.MALA(0.1), burn_in=10)
