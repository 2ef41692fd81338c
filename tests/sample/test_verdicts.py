"""A verdict is no kinder than the evidence."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jmcmc
from jmcmc.diagnostics.divergences import Tail, clustered_tail
from jmcmc.sampler.checks import divergent_draws

pytestmark = [pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning"), pytest.mark.slow]

EFFECT = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERROR = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def centred(mu, tau, theta):
    prior = norm.logpdf(mu, 0, 5) - jnp.log1p((tau / 5) ** 2)
    return prior + norm.logpdf(theta, mu, tau).sum() + norm.logpdf(EFFECT, theta, ERROR).sum()


def by_sd(p):
    return centred(p["mu"], p["tau"], p["theta"])


def by_precision(p):
    return centred(p["mu"], p["tau"] ** -0.5, p["theta"]) - 1.5 * jnp.log(p["tau"])


@pytest.mark.parametrize(("logdensity", "end"), [(by_sd, "lower"), (by_precision, "upper")])
def test_a_few_divergences_in_a_funnels_neck_overturn_the_verdict(logdensity, end):
    start = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(8)}
    arguments = {"constraints": {"tau": jmcmc.positive}, "draws": 500}
    arguments["kernel"] = jmcmc.HMC(reparameterise=False)
    runs = [jmcmc.sample(logdensity, start, **arguments, seed=seed) for seed in range(4)]
    for run in runs:
        assert run.converged is False
        assert any(f"gather at the {end} end of tau" in warning for warning in run.warnings)
    # So few would otherwise be let pass.
    assert divergent_draws(3, 64_000, "an end").grave and not divergent_draws(3, 64_000).grave


def test_failures_are_located_only_where_they_gather():
    rng = np.random.default_rng(0)
    draws, diverged = rng.normal(size=(4000, 10)), np.arange(6) < 2
    alarms = [clustered_tail(rng.normal(size=(6, 10)), diverged, draws) for _ in range(300)]
    # At most 1% are expected.
    assert sum(alarm is not None for alarm in alarms) <= 9
    failures = rng.normal(size=(6, 10))
    failures[:, 3] = 2.5 + rng.uniform(size=6)
    assert clustered_tail(failures, diverged, draws) == Tail(3, is_upper=True)
    failures[diverged, 3] = 0
    assert clustered_tail(failures, diverged, draws) is None
    stuck = np.repeat(failures[-1:], 6, axis=0)
    stuck[:, 3] = 2.0
    assert clustered_tail(stuck, diverged, draws) is None


def with_a_pit(x):
    return jnp.logaddexp(-(x**2) / 2, -60 - (x - 30) ** 2 / 2)


@pytest.mark.parametrize(
    ("burn_in", "warns"), [(300, True), (jmcmc.burnin.DiscardHalf(), True), ("auto", False)]
)
def test_restarts_in_a_plain_burn_in_are_a_warning(burn_in, warns):
    starts = jmcmc.PerChain(np.where(np.arange(128) < 5, 30.0, 0.0))
    run = jmcmc.sample(with_a_pit, starts, burn_in=burn_in, seed=0)
    # A chain may find its own way out of the pit.
    assert 1 <= run.restarts <= 5
    expected = f"Tuning restarted {run.restarts} of 128 chains"
    assert [text.partition(",")[0] for text in run.warnings] == [expected] * warns
