"""Each rule ends burn-in when the start is forgotten, and not before."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc import burnin

pytestmark = pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")

JUDGES = [burnin.Auto, burnin.Geweke, burnin.MSER, burnin.MaxESS, burnin.Rhat, burnin.NestedRhat]


def normal(x):
    return -jnp.sum(x**2) / 2


def far_start(start=10.0, **options):
    defaults = {"kernel": jmcmc.RandomWalk(0.5), "chains": 4096, "draws": 1, "seed": 0}
    return jmcmc.sample(normal, start, **defaults | options)


@pytest.mark.parametrize("jitter", [0, 2])
def test_auto_stops_soon_after_the_exact_mixing_time_of_103(jitter):
    runs = [far_start(jitter=jitter, seed=seed) for seed in range(10)]
    assert sum(run.converged and 100 <= run.burn_in <= 400 for run in runs) >= 9
    assert abs(np.mean([run.draws for run in runs])) < 4.5 / np.sqrt(10 * 4096)


@pytest.mark.parametrize("rule", JUDGES)
def test_every_rule_leaves_no_visible_bias(rule):
    run = far_start(burn_in=rule())
    assert run.converged
    assert abs(run.draws.mean()) < 4.5 / 64


@pytest.mark.parametrize("rule", JUDGES)
def test_at_the_cap_a_rule_says_what_is_wrong(rule):
    run = far_start(100.0, burn_in=rule(max_steps=200), jitter=10)
    assert (run.converged, run.burn_in, run.draws.shape) == (False, 200, (4096, 1))
    assert "did not converge in 200 steps" in run.warnings[0]
    assert " x" in run.warnings[0]


@pytest.mark.parametrize("cap", [1, 3, 9, 17])
@pytest.mark.parametrize("rule", JUDGES)
def test_a_tiny_cap_is_kept_to(rule, cap):
    run = far_start(100.0, burn_in=rule(max_steps=cap), jitter=10)
    assert (run.converged, run.burn_in) == (False, cap)


def test_discard_half_burns_as_much_as_it_keeps():
    run = far_start(burn_in=burnin.DiscardHalf(), draws=20, thin=3)
    assert (run.burn_in, run.converged) == (60, None)


def test_superchains_really_share_a_start():
    still = jmcmc.RandomWalk(1e-20)
    run = far_start(kernel=still, burn_in=burnin.NestedRhat(max_steps=1))
    starts = run.draws[np.argsort(run.superchains), 0].reshape(16, 256)
    assert (starts == starts[:, :1]).all()
    assert len(set(starts[:, 0])) == 16


def test_short_chains_get_a_finite_ess_and_nested_rhat():
    row = far_start(draws=2).summary().loc["x"]
    assert 4096 * 0.9 < row["ess"] < 2 * 4096
    assert 1 <= row["rhat"] < 1.02


def autoregression(x, key):
    return 0.9 * x + np.sqrt(1 - 0.9**2) * jax.random.normal(key)


def test_more_chains_need_more_burn_in():
    kernel = jmcmc.Transition(autoregression)
    few, many = (
        jmcmc.sample(None, 30.0, kernel=kernel, chains=chains, draws=1, jitter=0, seed=0)
        for chains in (32, 2**15)
    )
    assert few.burn_in <= many.burn_in
    # The exact bias of the first draw, against its standard error.
    assert 30 * 0.9**few.burn_in < 32**-0.5
    assert 30 * 0.9**many.burn_in < 2**-7.5


def fate(x, key):
    """The second element picks the dynamics, so that one program serves them all."""
    value, kind = x
    noise = jax.random.normal(key)
    values = [
        value + noise,
        jnp.where(abs(value) > 2, 3.0, value + noise),
        (value + 1) % 3,
        (value + jnp.sign(noise)) % 4,
        value,
        jnp.sign(value) * (10 + noise),
        0.5 * value + noise,
    ]
    return jnp.stack(values)[kind], kind


FATES = {"diverges": 0, "absorbed": 1, "cycles": 2, "periodic": 3, "identity": 4, "two modes": 5}


def run_fate(kind, chains, seed):
    starts = np.random.default_rng(seed).normal(size=chains).astype(np.float32)
    starts[:2] = [-1, 1][:chains]
    init = jmcmc.PerChain((starts * (kind in (4, 5)), np.full(chains, kind)))
    rule = burnin.Auto(max_steps=1000 * (32 // chains or 1))
    options = {"chains": chains, "draws": 10, "burn_in": rule, "seed": seed}
    return jmcmc.sample(None, init, kernel=jmcmc.Transition(fate), **options)


@pytest.mark.parametrize("chains", [1, 4, 128])
def test_auto_converges_only_at_an_equilibrium(chains):
    # One chain cannot know of a second mode, and a weak period needs many chains to show.
    unseen = {1: ("two modes", "periodic"), 4: ("periodic",), 128: ()}[chains]
    for seed in range(3):
        assert run_fate(6, chains, seed).converged
        for name, kind in FATES.items():
            assert name in unseen or run_fate(kind, chains, seed).converged is False, name


def test_auto_converges_in_a_hundred_dimensions():
    run = jmcmc.sample(normal, np.zeros(100), kernel=jmcmc.RandomWalk(0.238), draws=1, seed=0)
    assert run.converged
    assert abs((run.draws**2).mean() - 1) < 4.5 * np.sqrt(2 / run.draws.size)


@pytest.mark.parametrize(
    "make",
    [
        lambda: burnin.Auto(max_steps=0),
        lambda: burnin.Rhat(threshold=0.9),
        lambda: burnin.Geweke(alpha=2),
        lambda: burnin.MSER(batch=0),
        lambda: burnin.NestedRhat(superchains=1),
    ],
)
def test_bad_settings_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
