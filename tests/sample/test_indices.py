"""An index out of range is an error, unless the user chose what it does or it changes nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy.stats import norm

import jmcmc
from tests.checks import assert_mean
from tests.sampler.runs import sample

pytestmark = pytest.mark.slow

GROUP, Y = np.repeat(np.arange(8), 2), np.repeat(np.arange(8.0), 2)
INIT = {"a": np.zeros(8), "other": 0.0}
WALK = {"kernel": jmcmc.RandomWalk(0.3), "chains": 4, "draws": 1, "burn_in": 0, "seed": 0}


def in_while(a, group):
    turn = lambda carry: (carry[0] + 1, carry[1].at[carry[0]].set(a[group[carry[0]]]))
    return lax.while_loop(lambda carry: carry[0] < 16, turn, (0, jnp.zeros(16)))[1]


# Each gives a mean for every row.
READS = {
    "plain": lambda a, group: a[group],
    "take": lambda a, group: jnp.take(a, group),
    "along an axis": lambda a, group: jnp.take_along_axis(a, group, 0),
    "second axis": lambda a, group: jnp.stack([a, a])[group % 2, group],
    "jit": jax.jit(lambda a, group: a[group]),
    "vmap": lambda a, group: jax.vmap(lambda own: a[own])(group),
    "scan": lambda a, group: lax.scan(lambda _, own: (None, a[own]), None, group)[1],
    "cond": lambda a, group: lax.cond(a[0] < 9, lambda: a[group], lambda: jnp.zeros(16)),
    "checkpoint": jax.checkpoint(lambda a, group: a[group]),
    "while": in_while,
    "add": lambda a, group: jnp.repeat(a * jnp.zeros(8).at[group].add(0.5), 2),
    "segments": lambda a, group: jnp.repeat(a - jax.ops.segment_sum(Y, group, 8), 2),
}
CHOSEN = {
    "clip": lambda a, group: a.at[group].get(mode="clip"),
    "fill": lambda a, group: jnp.take(a, group, fill_value=0),
    "wrap": lambda a, group: jnp.take(a, group, mode="wrap"),
    "drop": lambda a, group: a.at[group].add(
        1.0,
        mode="drop",
    )[GROUP],
    "negative": lambda a, group: a[-group],
    "masked": lambda a, group: jnp.where(group < 8, a[group], 0),
    "JAX's own": lambda a, group: jnp.repeat(a, np.array([3, 3, 2, 2, 2, 2, 2, 0])),
}


def density(read):
    def logdensity(p, data):
        prior = norm.logpdf(p["a"], 0, 100).sum() + norm.logpdf(p["other"])
        return prior + norm.logpdf(Y, read(p["a"], data["group"])).sum()

    return logdensity


@pytest.mark.parametrize("name", READS)
def test_groups_coded_from_one_are_refused(name):
    arguments = WALK | {"logdensity": density(READS[name]), "init": INIT, "jitter": 1}
    assert sample(arguments, data={"group": GROUP}).draws["a"].shape == (4, 1, 8)
    with pytest.raises(IndexError, match=r"index 8, from data\['group'\], .* size 8 \(test_ind"):
        sample(arguments, data={"group": GROUP + 1})


@pytest.mark.parametrize("name", CHOSEN)
def test_the_users_own_choice_stands(name):
    run = sample(WALK, logdensity=density(CHOSEN[name]), init=INIT, data={"group": GROUP + 1})
    assert np.isfinite(run.stats["lp"]).all()


def test_the_error_names_the_array_and_the_line_at_every_door():
    logdensity, wrong = density(READS["plain"]), {"group": GROUP + 1}
    for door in (jmcmc.sample, jmcmc.compare, jmcmc.mixing_bound):
        with pytest.raises(ValueError, match=r"out of range for a, whose .*: a\[group\],\)"):
            door(logdensity, INIT, data=wrong)
    sets = [{"group": GROUP}, wrong, {"group": np.r_[GROUP[:-1], -99]}]
    with pytest.warns(jmcmc.SamplingWarning, match="2 of 3 data sets"):
        runs = jmcmc.sample_each(logdensity, INIT, data=sets, chains=32, seed=0)
    assert_mean(runs[0], 7, "a[7]")
    assert "index 8" in runs[1].warnings[0] and "index -99" in runs[2].warnings[0]


def test_every_other_function_is_checked():
    arguments = WALK | {"logdensity": lambda a: norm.logpdf(a).sum(), "init": np.zeros(3)}
    run, beyond = sample(arguments), jnp.array([7])
    rare = lambda a, key, data: {"y": jax.random.bernoulli(key, jax.nn.sigmoid(a[data] - 9))}
    draw = jmcmc.Conditional(lambda a, key: a[beyond] + jax.random.normal(key, (3,)))
    for call in (
        lambda: sample(arguments, derived=lambda a: {"last": a[7]}),
        lambda: sample(arguments, log_likelihood=lambda a: a[beyond]),
        lambda: sample(arguments, logdensity=None, kernel=draw),
        lambda: jmcmc.compare(arguments["logdensity"], np.zeros(3), f=lambda a: a[7]),
        lambda: run.expectation(lambda a: a[7]),
        lambda: run.predict(rare, data=np.array([0, 7])),
    ):
        with pytest.raises(IndexError, match="index 7.* size 3"):
            call()


def test_an_index_that_leaves_its_range_only_in_the_bulk_overturns_the_verdict():
    table = jnp.array([0.0, 1, 2])
    logdensity = lambda x: norm.logpdf(x, 9) + table[abs(x).astype(int)]
    run = sample({}, logdensity=logdensity, init=0.0, chains=32, seed=0)
    assert run.converged is False and "size 3" in run.warnings[0]


def test_a_numpyro_model():
    def model(group, y=None):
        with numpyro.plate("groups", 8):
            a = numpyro.sample("a", dist.Normal(0, 100))
        numpyro.sample("y", dist.Normal(a[group], 1), obs=y)

    with pytest.raises(IndexError, match="index 8 is out of range for a, whose axis has size 8"):
        jmcmc.sample(jmcmc.from_numpyro(model, GROUP + 1, Y))
    run = sample(WALK, logdensity=jmcmc.from_numpyro(model, GROUP, Y))
    with pytest.raises(IndexError, match="index 11 is out of range for a, whose axis has size 8"):
        run.predict(data={"group": np.array([11]), "y": None})
