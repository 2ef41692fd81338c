"""float64 by default, for the call alone; and what float32 costs, by name."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy.special import gammaln
from jax.scipy.stats import norm, poisson
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jmcmc
from jmcmc.problem.problem import Problem
from jmcmc.tracing.jaxprs import equations
from jmcmc.tracing.precision import precisions_for
from tests.checks import assert_mean
from tests.sampler.runs import TUNED, sample

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")]

SMALL = {"chains": 32, "draws": 200, "seed": 0}
LARGE_COUNTS = np.random.default_rng(0).poisson(1e7, 10)
SMALL_COUNTS = np.random.default_rng(0).poisson(5, 100)
DAYS = 2459000 + np.array([0.10, 0.31, 0.55, 0.92])


def of_log_rate(x):
    return poisson.logpmf(LARGE_COUNTS, jnp.exp(x)).sum()


def negative_binomial(log_dispersion, gammaln=gammaln, xp=jnp):
    r, y = xp.exp(log_dispersion), SMALL_COUNTS
    terms = gammaln(y + r) - gammaln(r) + r * xp.log(r / (r + 5)) + y * xp.log(5 / (r + 5))
    return terms.sum() - log_dispersion**2 / 18


def mean_log_dispersion():
    grid = np.linspace(-5, 16, 2000)
    logs = [negative_binomial(x, special.gammaln, np) for x in grid]
    return special.softmax(logs) @ grid


@pytest.mark.parametrize("start", [0.0, 0, jnp.zeros(()), np.float16(0)], ids=repr)
def test_large_counts_are_right_from_a_start_of_any_type(start):
    run = jmcmc.sample(of_log_rate, start + 16, **SMALL)
    assert run.converged and run.draws.dtype == np.float64
    assert run.settings["precision"] == "float64" and not jax.config.jax_enable_x64
    assert_mean(run, special.digamma(LARGE_COUNTS.sum()) - np.log(10))


def test_a_negative_binomial_that_is_nearly_a_poisson():
    run = jmcmc.sample(negative_binomial, 0.0, seed=0)
    assert run.converged
    assert_mean(run, mean_log_dispersion())


@pytest.mark.parametrize(("logdensity", "start"), [(of_log_rate, 16.0), (negative_binomial, 0.0)])
def test_float32_names_its_rounding_and_blames_no_mode(logdensity, start):
    settings = {"precision": "float32", "burn_in": jmcmc.burnin.Auto(max_steps=200), "draws": 20}
    run = sample(settings, logdensity=logdensity, init=start, seed=0)
    assert run.draws.dtype == np.float32 and run.converged is False
    assert "Rounding in float32" in run.warnings[0] and 'precision="float64"' in run.warnings[0]
    assert not any("Tempered" in message for message in run.warnings)


def test_a_models_own_conversion_to_float32_is_named():
    rounded = lambda x: poisson.logpmf(jnp.float32(LARGE_COUNTS), jnp.exp(jnp.float32(x))).sum()
    run = sample(SMALL, logdensity=rounded, init=16.0)
    assert run.converged is False and "own conversions to float32" in run.warnings[0]


def test_float32_is_quiet_at_kinks_and_jumps(x64):
    rough = lambda x: -abs(x).sum() + jnp.where(x[0] > 0, 1.0, 0.0)
    run = jmcmc.sample(rough, np.zeros(3), kernel=jmcmc.RandomWalk(), seed=0, precision="float32")
    assert run.converged and run.draws.dtype == np.float32 and jax.config.jax_enable_x64
    assert_mean(run, np.tanh(0.5), "x[0]")


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_all_that_comes_later_follows_the_run(precision):
    run = sample(TUNED, precision=precision)
    width = lambda p, *_: {"eps": jnp.finfo(jnp.zeros(()).dtype).eps + 0 * p["s"]}
    with jax.enable_x64(precision == "float32"):
        for own in (run, pickle.loads(pickle.dumps(run))):
            assert own.expectation(width).value["eps"] == np.finfo(precision).eps
            assert own.predict(lambda p, key: width(p)).predictions["eps"].dtype == precision
        longer = run.extend(5)
    assert_array_equal(longer.draws["x"], sample(TUNED, precision=precision, draws=35).draws["x"])


def test_every_door_takes_it():
    near = lambda x, y=1e8 + 0.5: -((x - y) ** 2) / 2
    sets = [1e8 + 0.5, 1e8 + 2.5]
    for run, y in zip(jmcmc.sample_each(near, 1e8, data=sets, **SMALL), sets, strict=True):
        assert_mean(run, y)
    walk = {"kernel": jmcmc.RandomWalk(2.4)}
    plan = {"strategies": {"many": jmcmc.ManyChains(16, 50)}, "budget": 4000, "replicates": 8}
    row = jmcmc.compare(near, 1e8, truth=1e8 + 0.5, **plan, **walk).table.loc["many"]
    assert abs(row["bias"]) < 4.5 * row["bias_se"] < 0.2
    assert jmcmc.mixing_bound(near, 1e8, pairs=64, **walk).burn_in(0.1) < 30

    seen, plain = [], lambda x, y=0.0: (seen.append(x.dtype.name), -((x - y) ** 2) / 2)[1]
    walk["precision"] = "float32"
    jmcmc.sample_each(plain, 0.0, data=[1.0], **SMALL, **walk)
    assert 'precision="float32"' in jmcmc.compare(plain, 0.0, **plan, **walk).verdict
    jmcmc.mixing_bound(plain, 0.0, pairs=64, **walk)
    assert set(seen) == {"float32"}


def test_a_checkpoint_goes_on_in_its_own(tmp_path):
    sample(TUNED, precision="float32", checkpoint=tmp_path)
    resumed = sample(TUNED, draws=40, checkpoint=tmp_path)
    assert_array_equal(resumed.draws["x"], sample(TUNED, precision="float32", draws=40).draws["x"])
    with pytest.raises(ValueError, match="precision was float32 and is now float64"):
        sample(TUNED, precision="float64", checkpoint=tmp_path)


CARRY, FILTER = jnp.zeros(()), jnp.ones((1, 1, 1))


@jax.custom_jvp
def narrow_rule(x):
    return x


narrow_rule.defjvp(lambda x, dx: (x[0], dx[0].astype(jnp.float32)))


def with_callback(x):
    on_host = lambda x: -((np.asarray(x) - 1) ** 2) / 2
    return jax.pure_callback(on_host, jax.typeof(x), x, vmap_method="expand_dims")


ONLY_IN_FLOAT32 = {
    "scan": lambda x: lax.scan(lambda c, y: (c - (x - y) ** 2 / 4, None), CARRY, jnp.ones(2))[0],
    "convolution": lambda x: norm.logpdf(lax.conv(x.reshape(1, 1, 1), FILTER, (1,), "SAME"), 1),
    "derivative": lambda x: norm.logpdf(narrow_rule(x), 1),
    "callback": with_callback,
}


@pytest.mark.parametrize("name", ONLY_IN_FLOAT32)
def test_a_function_that_works_only_in_float32_runs_in_it_and_says_so(name, tmp_path):
    run = jmcmc.sample(ONLY_IN_FLOAT32[name], jnp.zeros(()), **SMALL, checkpoint=tmp_path)
    assert_mean(run, 1)
    assert run.settings["kernel"] == ("RandomWalk" if name == "callback" else "HMC")
    for own in (run, run.extend(1)):
        assert own.settings["precision"] == "float32"
        assert "fails in float64" in own.settings["precision_note"]
    with pytest.raises(TypeError):
        jmcmc.sample(ONLY_IN_FLOAT32[name], 0.0, kernel=jmcmc.HMC(), precision="float64")


def test_so_does_a_function_of_the_draws():
    run = sample(TUNED)
    doubled = lambda p: lax.scan(lambda c, _: (c + p["s"], None), CARRY, length=2)[0]
    assert_allclose(run.expectation(doubled).value, 2 * run.draws["s"].mean(), rtol=1e-6)
    predicted = run.predict(lambda p, key, data: {"y": doubled(p) + data["centre"][0]})
    assert_allclose(predicted.predictions["y"], 2 * run.draws["s"] + 1, rtol=1e-6)


def test_data_that_jax_made_is_widened_so_that_a_loop_may_start_from_it():
    def logdensity(x, y):
        return lax.scan(lambda total, row: (total - (x - row) ** 2 / 2, None), y[0], y)[0]

    run = jmcmc.sample(logdensity, 0.0, data=jnp.array([1.0, 3.0]), **SMALL)
    assert run.settings["precision"] == "float64"
    assert_mean(run, 2)


def test_the_users_own_jitted_function_neither_rounds_a_run_nor_is_broken_by_one():
    days, index = DAYS.copy(), np.arange(4)
    logdensity = jax.jit(lambda x: norm.logpdf(jnp.asarray(days)[index], x, 0.01).sum())
    logdensity(0.0)
    for _ in range(2):
        run = jmcmc.sample(logdensity, 2459000.0, **SMALL)
        assert_mean(run, DAYS.mean())
        with warnings.catch_warnings(action="error"):
            assert jax.grad(logdensity)(0.0).dtype == np.float32


def in_numpyro(days):
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(2459000, 9)), 1), obs=days)


def test_data_that_the_user_has_rounded_earns_its_warning():
    rounded = jnp.asarray(DAYS)
    calls = {
        "data": {"logdensity": lambda x, y: norm.logpdf(y, x).sum(), "data": rounded},
        "rounded": {"logdensity": lambda x: norm.logpdf(rounded, x).sum()},
        "days": {"logdensity": jmcmc.from_numpyro(in_numpyro, rounded), "init": {"x": 2459000.0}},
    }
    for name, call in calls.items():
        run = sample(SMALL | {"init": 2459000.0} | call)
        (message,) = run.warnings
        assert f"float32 cannot hold {name}" in message and "NumPy" in message
        assert run.converged is False
    exact = jnp.arange(1e6, 1e6 + 4)
    assert jmcmc.sample(calls["data"]["logdensity"], 1e6, data=exact, **SMALL).converged


def test_a_numpyro_model_runs_in_float64_and_stays_in_the_users_precision():
    model = jmcmc.from_numpyro(in_numpyro, DAYS)
    run = jmcmc.sample(model, {"x": 2459000.0}, **SMALL)
    assert_mean(run, 2459000 + (DAYS - 2459000).sum() / (4 + 1 / 81))
    assert model.start["x"].dtype == np.float32


@pytest.mark.parametrize("chosen", [None, "bfloat16"])
def test_products_keep_all_their_digits_unless_the_user_says_otherwise(chosen):
    """A CPU ignores the setting, so each product's own is read."""
    design = np.c_[np.ones(5), np.arange(5)]
    logdensity = lambda b: norm.logpdf(design @ b, 300).sum()
    with jax.default_matmul_precision(chosen):
        graph = Problem.of(logdensity, np.zeros(2), None, chains=32).model.density.graph
    products = [one for one in equations(graph.jaxpr) if one.primitive is lax.dot_general_p]
    expected = lax.Precision.DEFAULT if chosen else lax.Precision.HIGHEST
    assert len(products) == 2 and all(
        set(one.params["precision"]) == {expected} for one in products
    )


def test_a_device_without_float64_gets_float32():
    class Device:
        platform = "tpu"

    ((x64, *_, note),) = precisions_for(None, [Device()])
    assert not x64 and "a tpu has no float64" in note


@pytest.mark.parametrize("precision", ["double", 64, np.float64])
def test_an_unknown_precision_is_refused(precision):
    with pytest.raises(ValueError, match="Unknown precision=.*float32, float64"):
        sample(TUNED, precision=precision)
