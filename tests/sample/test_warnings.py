"""The checks after a run: they speak when something is wrong, and only then."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc

WALK = jmcmc.RandomWalk(2.4)


def warned(*arguments, **options):
    """The run, having checked that each of its warnings was raised."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        run = jmcmc.sample(*arguments, **{"kernel": WALK, "seed": 0} | options)
    assert [str(warning.message) for warning in raised] == run.warnings
    assert all(w.category is jmcmc.SamplingWarning and w.filename == __file__ for w in raised)
    return run


def edged(x, data):
    """A normal whose log density is ``data[0]`` below 0, and is raised by ``data[1]``."""
    return jnp.where(x < 0, data[0], data[1] - x**2 / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("below", "warnings"), [(np.nan, 1), (np.inf, 1), (-np.inf, 0)])
def test_nan_and_infinite_densities_are_rejected_and_counted(below, warnings):
    kernel = jmcmc.RandomWalk(1.4)
    run = warned(edged, 1.0, data=np.array([below, 0]), kernel=kernel, chains=1024, burn_in=200)
    assert len(run.warnings) == warnings
    assert all("NaN or +inf" in warning for warning in run.warnings)
    mean = run.summary().loc["x"]
    assert run.draws.min() >= 0
    assert abs(mean["mean"] - np.sqrt(2 / np.pi)) < 4.5 * mean["mcse"]


def test_a_huge_density_in_float32_names_float64():
    run = warned(edged, 1.0, data=np.array([-np.inf, -3e6]), chains=1024, precision="float32")
    assert any('precision="float64"' in warning for warning in run.warnings)
    assert run.converged is False


def spiked(x):
    return jnp.where(x == 5, 100.0, -(x**2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [1, 250])
def test_a_stuck_chain_is_named(draws):
    starts = np.where(np.arange(1000) == 617, 5.0, 0.0)
    run = warned(spiked, jmcmc.PerChain(starts), chains=1000, burn_in=1000, draws=draws)
    assert "1 of 1,000 chains are stuck (617)" in run.warnings[0]
    assert all(message.startswith("Chain 617 lies far") for message in run.warnings[1:])


def test_constant_chains_get_no_clean_verdict():
    run = warned(spiked, 5.0, chains=1000, burn_in=10)
    assert "No chain moved" in run.warnings[0]
    assert run.summary().loc["x", "ess"] == 0


@pytest.mark.parametrize(("burn_in", "draws"), [(0, 250), (10, 1), (10, 3)])
def test_too_short_a_burn_in_is_noticed(burn_in, draws):
    run = warned(spiked, 20.0, chains=1000, burn_in=burn_in, draws=draws)
    assert any("burn-in was too short" in warning for warning in run.warnings)


@pytest.mark.parametrize(("scale", "hint"), [(0.3, "larger scale"), (30.0, "smaller scale")])
def test_a_poor_scale_gets_a_hint(scale, hint):
    run = warned(spiked, 0.0, kernel=jmcmc.RandomWalk(scale), chains=1000, burn_in=500)
    assert any(hint in warning for warning in run.warnings)


def two_modes(x):
    return jnp.logaddexp(-((x - 10) ** 2) / 2, -((x + 10) ** 2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("chains", [2, 128])
def test_separate_modes_are_noticed_after_a_fixed_burn_in(chains):
    starts = jmcmc.PerChain(np.resize([-10.0, 10.0], chains))
    run = warned(two_modes, starts, chains=chains, burn_in=200)
    assert any("separate modes" in warning for warning in run.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), [(1000, 1), (1000, 3), (1000, 250), (2, 2000)])
def test_sound_runs_raise_no_alarm(chains, draws):
    for seed in range(20):
        run = warned(spiked, 0.0, chains=chains, draws=draws, burn_in=200, seed=seed)
        assert run.warnings == []


@pytest.mark.slow
def test_a_centred_funnel_warns_of_divergences():
    funnel = jmcmc.targets.funnel(4)
    rule = jmcmc.burnin.Auto(max_steps=200)
    run = warned(
        funnel.logdensity, funnel.start, kernel=jmcmc.HMC(reparameterise=False), burn_in=rule
    )
    assert run.stats["diverging"].any()
    assert any("non-centred" in warning for warning in run.warnings)
