"""What is sampled is the user's own function, as it is now."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jmcmc
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.sufficient import replay, summarise
from tests.checks import assert_mean
from tests.sampler.runs import TUNED, assert_same, sample

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")]

SMALL = {"chains": 32, "draws": 100, "seed": 0}
GLOBALS = {"centre": 0.0}


def about_the_centre(x):
    return norm.logpdf(x, GLOBALS["centre"])


jitted_centre = jax.jit(lambda: jnp.asarray(GLOBALS["centre"]))


def converted(x):
    function, constants = jax.closure_convert(about_the_centre, x)
    return function(x, *constants)


def computed_while_tracing(x):
    with jax.ensure_compile_time_eval():
        centre = jitted_centre()
    return norm.logpdf(x, centre)


@pytest.mark.parametrize(
    "logdensity", [converted, computed_while_tracing, jax.jit(about_the_centre, inline=True)]
)
def test_a_global_that_jax_would_remember_is_read_at_every_call(logdensity, monkeypatch):
    for centre in (0.0, 5.0):
        monkeypatch.setitem(GLOBALS, "centre", centre)
        run = jmcmc.sample(logdensity, 0.0, derived=lambda x: {"lp": logdensity(x)}, **SMALL)
        assert_mean(run, centre)
        assert_mean(run, norm.logpdf(1.0), "lp")


@jax.custom_jvp
def two_faced(x):
    return norm.logpdf(x)


two_faced.defjvp(lambda x, dx: jax.jvp(lambda own: norm.logpdf(own, 3), x, dx))


def test_a_function_that_changes_from_call_to_call_is_refused():
    calls = itertools.count()
    for logdensity in (lambda x: norm.logpdf(x, next(calls)), two_faced):
        with pytest.raises(ValueError, match="called again, gives"):
            jmcmc.sample(logdensity, 0.0, **SMALL)


def test_a_difference_that_shows_only_in_the_bulk_overturns_the_verdict():
    calls = itertools.count()
    logdensity = lambda x: norm.logpdf(x, 50) + next(calls) * jnp.maximum(x - 10, 0)
    run = sample(SMALL, logdensity=logdensity, init=0.0)
    assert run.converged is False and "called again, gives" in run.warnings[0]


def line(p, data):
    return norm.logpdf(data["y"], p["a"] + p["b"] * data["x"], p["s"]).sum()


def regression(x):
    x = x.astype(float)
    centred = x - x.mean()
    y = 2 * centred + np.random.default_rng(1).normal(0, 0.5, len(x))
    init, constraints = {"a": 0.0, "b": 0.0, "s": 1.0}, {"s": jmcmc.positive}
    arguments = {"logdensity": line, "init": init, "constraints": constraints}
    return SMALL | arguments | {"data": {"x": x, "y": y}}, centred @ y / (centred @ centred)


RNG = np.random.default_rng(0)
YEARS, STAMPS = RNG.integers(2000, 2021, 3000), 1.7e9 + RNG.uniform(0, 180, 3000)


@pytest.mark.parametrize(
    ("x", "precision"),
    [(YEARS, None), (YEARS, "float32"), (STAMPS, None), (2459000 + YEARS / 1e4, None)],
    ids=["years", "years in float32", "seconds", "Julian dates"],
)
def test_a_predictor_far_from_zero_is_summarised_without_loss(x, precision, monkeypatch):
    monkeypatch.setattr("jmcmc.problem.problem.Problem.as_written", None)
    arguments, slope = regression(x)
    run = sample(arguments, precision=precision)
    assert run.converged
    assert_mean(run, slope, "b")


def separately_rounded(self, rows):
    """The value is right, and the parts of the gradient disagree with each other."""
    counts, root = self._statistics.counts, self._statistics.factor[0, 0]
    times = lambda weight, part: None if part is None else weight * part
    first = None if rows.linear is None else rows.linear[0]
    return replay._sum(times(counts, rows.constant), times(root, first), rows.quadratic)


@pytest.fixture(params=["gradient", "value"])
def bad_summary(request, monkeypatch):
    """A planted fault, and a regression that shows it."""
    monkeypatch.setattr(summarise, "_summaries", LRUCache())
    if request.param == "gradient":
        monkeypatch.setattr(replay._Replay, "_group_sums", separately_rounded)
        return regression(STAMPS)
    exact = summarise.statistics_of
    skewed = lambda own: own._replace(factor=own.factor * np.array([1, 1, 1.1])[:, None, None])
    monkeypatch.setattr(summarise, "statistics_of", lambda *own: skewed(exact(*own)))
    return regression(YEARS - 2010)


def test_a_summary_that_differs_from_the_rows_is_dropped(bad_summary, tmp_path):
    arguments, slope = bad_summary
    run = jmcmc.sample(**arguments, checkpoint=tmp_path, save_burn_in=True)
    assert run.converged and run.burn_in_draws["b"].shape == (32, run.burn_in)
    assert_mean(run, slope, "b")
    resumed = jmcmc.sample(**arguments | {"draws": 110}, checkpoint=tmp_path, save_burn_in=True)
    assert_same(resumed, jmcmc.sample(**arguments | {"draws": 110}, save_burn_in=True))
    (each,) = jmcmc.sample_each(**arguments | {"data": [arguments["data"]]})
    assert_mean(each, slope, "b")


@pytest.mark.parametrize("bad_summary", ["value"], indirect=True)
def test_compare_drops_it_too(bad_summary):
    arguments, slope = bad_summary
    model = {name: arguments[name] for name in ("logdensity", "init", "constraints", "data")}
    plan = {"strategies": {"auto": jmcmc.ManyChains(32)}, "budget": 16_000, "replicates": 8}
    row = jmcmc.compare(**model, **plan, f=lambda p: p["b"], truth=slope).table.loc["auto"]
    assert abs(row["bias"]) < 4.5 * row["bias_se"] < 0.001


@pytest.mark.parametrize("was_passed", [True, False])
def test_a_checkpoint_is_judged_again_by_the_test_of_until(was_passed, tmp_path):
    until = lambda limit: jmcmc.burnin.Until(lambda w: w.draws["s"].mean() < limit, max_steps=300)
    first, same_verdict, other = (9, 8, 1) if was_passed else (1, 2, 9)
    run = sample(TUNED, burn_in=until(first), checkpoint=tmp_path)
    assert run.converged is was_passed
    assert_same(sample(TUNED, burn_in=until(same_verdict), checkpoint=tmp_path), run)
    with pytest.raises(ValueError, match="different run: the test of Until gives another verdict"):
        sample(TUNED, burn_in=until(other), checkpoint=tmp_path)


def underflowing_spectrum(p):
    """The root of a weight that underflows has no derivative, from a length of 3.86 on."""
    weights = jnp.sqrt(jnp.exp(-((jnp.exp(p["length"]) * np.array([0.1, 10])) ** 2) / 2))
    prior = norm.logpdf(p["length"], 1, 0.4) + norm.logpdf(p["z"]).sum()
    return prior + norm.logpdf(weights @ p["z"], 0, 3)


def half_guarded(p):
    return (
        norm.logpdf(p["z"]).sum()
        + norm.logpdf(p["length"], 1)
        + jnp.where(p["length"] > 0, 0.1 * jnp.sqrt(p["length"]), 0)
    )


@pytest.mark.parametrize("logdensity", [underflowing_spectrum, half_guarded])
@pytest.mark.parametrize("chains", [4, 32])
def test_a_gradient_that_is_nan_inside_the_posterior_is_named(logdensity, chains):
    init = {"length": 1.0, "z": np.zeros(2)}
    run = sample(SMALL, logdensity=logdensity, init=init, chains=chains)
    assert run.converged is False
    assert any("gradient with respect to length is NaN" in message for message in run.warnings)
    assert not any("curvature" in message for message in run.warnings)
