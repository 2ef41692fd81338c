"""Bad settings and functions give errors that name the cause."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc import (
    HMC,
    MALA,
    NUTS,
    Conditional,
    Cycle,
    Discrete,
    Gibbs,
    Metropolis,
    Mixture,
    RandomWalk,
)
from tests.kernels.steps import traced_step

WALK = RandomWalk(1.0)
START = {"mu": np.zeros(2), "sigma": 1.0}


def step(kernel, logdensity=lambda position: 0.0, start=START, **options):
    return traced_step(kernel.bind(logdensity, **options), start)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: RandomWalk(0), "scale must be positive"),
        (lambda: RandomWalk({"a": [1, np.nan]}), "scale must be positive"),
        (lambda: RandomWalk(increment="unifrom"), "Did you mean 'uniform'"),
        (lambda: RandomWalk(1, adaptation=jmcmc.RAM()), "cannot also adapt"),
        (lambda: RandomWalk(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: RandomWalk(covariance=[[1, 0], [0.5, 1]]), "L @ L.T"),
        (lambda: RandomWalk(covariance=np.ones((2, 3))), "square"),
        (lambda: jmcmc.Componentwise(-1), "scale must be positive"),
        (lambda: jmcmc.RAM(1.0), "between 0 and 1"),
        (lambda: jmcmc.AM(23.4), "between 0 and 1"),
        (lambda: MALA([0.1, 0.2]), "one number"),
        (lambda: MALA(target_acceptance=0), "between 0 and 1"),
        (lambda: HMC(steps=0), "steps must be at least 1"),
        (lambda: HMC(steps=3, trajectory_length=1), "not both"),
        (lambda: HMC(metric="diag"), "Did you mean 'diagonal'"),
        (lambda: NUTS(max_depth=30), "at most 24"),
        (lambda: NUTS(metric=[1, -1]), "metric must be positive definite"),
        (lambda: Discrete(5), "range"),
        (lambda: Discrete([1, 1]), "listed once"),
        (lambda: Cycle(), "at least one kernel"),
        (lambda: Gibbs({}), "at least one kernel"),
        (lambda: Gibbs({"mu": WALK}, scan="randon"), "Did you mean 'random'"),
        (lambda: Mixture([WALK, WALK], [1]), "2 weights"),
        (lambda: Mixture([WALK, WALK], [2, -1]), "none negative"),
        (lambda: step(RandomWalk([1, 2])), "shaped like the position"),
        (lambda: step(RandomWalk({"mu": 1})), "shaped like the position"),
        (lambda: step(RandomWalk(covariance=np.eye(2))), "3 free values"),
        (lambda: step(HMC(metric={"mu": 1.0, "sigma": 1.0})), "metric must be"),
        (lambda: step(Gibbs({"mu": WALK})), "No block updates sigma"),
        (lambda: step(Mixture([Gibbs({"mu": WALK}), WALK], [1, 0])), "No block updates sigma"),
        (lambda: step(Gibbs({"mu": WALK, "sigm": WALK})), "'sigm'.*Did you mean 'sigma'"),
        (lambda: step(Gibbs({("mu", "sigma", "mu"): WALK})), "twice"),
        (lambda: step(Gibbs({"mu": WALK, "sigma": Gibbs({"mu": WALK})})), "block 'mu'"),
        (lambda: step(Metropolis(lambda p, key: p["mu"])), "Metropolis must return.*sigma"),
        (lambda: step(Gibbs(dict.fromkeys(START, Conditional(lambda p, key: 1.0)))), r"'mu': \(2,"),
        (lambda: step(Discrete([0, 2]), start=True), "cannot hold"),
        (lambda: step(Discrete([1, 2]), start=1, constraints=jmcmc.positive), "remove its"),
        (lambda: step(WALK, lambda position: position["mu"]), "jnp.sum"),
        (lambda: step(WALK, start={}), "no values"),
        (lambda: step(WALK, start=[[1, 2], [3]]), "ragged"),
    ],
)
def test_value_errors(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: RandomWalk("wide"), "real numbers"),
        (lambda: RandomWalk(adaptation="RAM"), r"jmcmc.RAM\(\)"),
        (lambda: HMC(steps=2.5), "integer"),
        (lambda: Metropolis(0.5), "propose must be a function"),
        (lambda: jmcmc.MetropolisHastings(lambda x, key: x, None), "log_q must be a function"),
        (lambda: jmcmc.Independence(lambda key: 0.0, None), "log_q must be a function"),
        (lambda: Gibbs([WALK]), "dict"),
        (lambda: Gibbs({"mu": lambda position, key: 0.0}), "jmcmc.Conditional"),
        (lambda: Cycle(WALK.bind(jnp.sum)), "unbound"),
        (lambda: WALK.bind(3.0), "logdensity must be a function"),
        (lambda: step(WALK, None), "RandomWalk needs a log density"),
        (lambda: step(WALK, lambda position: None), "returned NoneType"),
        (lambda: step(WALK, lambda position: position["sigma"] > 0), "real number"),
        (lambda: step(WALK, lambda position: 0.0 if position["sigma"] > 0 else 1.0), "jnp.where"),
        (lambda: step(WALK, lambda position: math.log(position["sigma"])), "black_box"),
        (lambda: step(Metropolis(lambda x, key: np.sin(x)), start=1.0), "Metropolis passes"),
        (lambda: step(WALK, start="0"), "real numbers"),
    ],
)
def test_type_errors(ask, message):
    with pytest.raises(TypeError, match=message):
        ask()
