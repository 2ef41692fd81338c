"""A chain far from all the others is named and drawn, whatever the burn-in."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import jmcmc
from benchmarks.posteriors import read_data
from jmcmc.diagnostics.strays import strays
from tests.sampler.runs import sample


def drawn_strays(run, name):
    axes = run.plot(name).axes[0]
    return [line.get_ydata() for line in axes.lines if line.get_color() == "crimson"], axes


def with_a_trap(x):
    return jnp.logaddexp(norm.logpdf(x).sum(), norm.logpdf(x, np.array([0, 40])).sum() - 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chains", "lost", "settings"),
    [
        (128, [17], {"burn_in": 100}),
        (128, [17], {"burn_in": 100, "draws": 1}),
        (128, [3, 4, 90], {"burn_in": jmcmc.burnin.Until(lambda window: True)}),
        (128, [17], {"burn_in": 100, "keep": "summary"}),
        (4, [2], {"burn_in": 100}),
    ],
)
def test_it_is_named_and_drawn(chains, lost, settings, tmp_path):
    starts = np.zeros((chains, 2))
    starts[lost, 1] = 40
    arguments = {"kernel": jmcmc.RandomWalk(1.7), "chains": chains, "seed": 0} | settings
    run = sample(arguments, logdensity=with_a_trap, init=jmcmc.PerChain(starts))
    (message,) = (own for own in run.warnings if "far from all the others in x[1]," in own)
    assert f" {', '.join(map(str, lost))} lie" in message and not run.converged
    if run.draws is not None:
        lines, axes = drawn_strays(run, "x[1]")
        np.testing.assert_array_equal(
            sorted(map(tuple, lines)), sorted(map(tuple, run.draws[lost, :, 1]))
        )
        assert axes.get_ylim()[1] > 35 and str(lost[0]) in axes.get_legend().texts[0].get_text()
    run.report(tmp_path / "run.html")
    assert "nested_rhat is the one that applies" not in (tmp_path / "run.html").read_text("utf-8")


def dugongs(p, data):
    mean = p["alpha"] - p["beta"] * p["lambda"] ** data["x"]
    prior = norm.logpdf(jnp.array([p["alpha"], p["beta"]]), 0, 1000).sum()
    prior += (1e-4 - 1) * jnp.log(p["tau"]) - 1e-4 * p["tau"]
    return prior + norm.logpdf(data["Y"], mean, p["tau"] ** -0.5).sum()


@pytest.mark.slow
def test_a_fixed_burn_in_on_dugongs_is_right_or_names_the_chain(posteriordb):
    arguments = {
        "logdensity": dugongs,
        "init": {"alpha": 1.0, "beta": 1.0, "lambda": 0.75, "tau": 1.0},
        "constraints": {"lambda": jmcmc.interval(0.5, 1), "tau": jmcmc.positive},
        "data": read_data(posteriordb, "dugongs_data"),
    }
    runs = [sample(arguments, burn_in=154, draws=155, seed=seed) for seed in range(48)]
    wrong = [run for run in runs if run.draws["alpha"].std() > 1.5 * 0.072]
    for run in wrong:
        furthest = run.draws["alpha"].mean(1).argmax()
        assert any(f"{furthest}" in own and "far from all" in own for own in run.warnings)
    # About one seed in 16 has a stray.
    assert len([run for run in runs if run.strays]) < 10


def test_nothing_excuses_rhat_on_a_run_that_no_rule_judged():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(256, 1)) + rng.normal(size=(256, 8))
    for converged in (True, None):
        table = jmcmc.Run(
            draws=draws, superchains=np.arange(256) // 64, converged=converged
        ).summary()
        assert ("nested_rhat applies" in str(table)) is bool(converged)
    assert "R-hat is above 1.01 for x" in table.attrs["note"]


LAWS = {
    "normal": stats.norm(),
    "log of a scale": stats.loggamma(0.5),
    "student": stats.t(3),
    "cauchy": stats.cauchy(),
    "poisson": stats.poisson(0.05),
}


@pytest.mark.parametrize(
    "shape", [(1, 1024), (1, 128), (20, 128), (60, 32), (100, 4), (1, 16), (8, 19), (2, 40)]
)
@pytest.mark.parametrize("name", LAWS)
def test_a_targets_own_tails_are_seldom_taken_for_strays(name, shape):
    law, (draws, chains) = LAWS[name], shape
    runs = law.rvs((300, draws, 3, chains), random_state=0)
    logs = (law.logpmf if name == "poisson" else law.logpdf)(runs).sum(2)
    assert sum(strays(*run) is not None for run in zip(runs, logs, strict=True)) <= 3


def test_the_furthest_of_some_normal_draws_is_no_stray():
    """``compare`` checks hundreds of such runs at once."""
    runs = np.random.default_rng(0).normal(size=(5000, 1, 1, 100))
    assert not any(strays(run, -(run[:, 0] ** 2) / 2) for run in runs)


@pytest.mark.parametrize("late", [5, 20])
def test_a_chain_that_arrives_after_the_draws_began_is_one(late):
    run = np.random.default_rng(0).normal(size=(100, 1, 128))
    run[:late, 0, 7] += 30
    assert strays(run, -(run[:, 0] ** 2) / 2).chains.tolist() == [7]
