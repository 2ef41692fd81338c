"""What the arguments of ``sample`` mean."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmcmc
from tests.checks import compiling_nothing

pytestmark = pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")

WALK = jmcmc.RandomWalk(1.7)
COUNT = jmcmc.Transition(lambda n, key: n + 1)


def normal(x):
    return -jnp.sum(x**2) / 2


def walk(init=(0.0, 0.0), **arguments):
    defaults = {"kernel": WALK, "chains": 64, "draws": 20, "burn_in": 30, "seed": 0}
    return jmcmc.sample(
        normal, list(init) if isinstance(init, tuple) else init, **defaults | arguments
    )


@pytest.mark.parametrize(("burn_in", "thin"), [(0, 1), (1, 1), (7, 3), (5000, 1001)])
def test_draw_s_follows_burn_in_plus_s_times_thin_steps(burn_in, thin):
    run = jmcmc.sample(
        None, 0, kernel=COUNT, chains=3, draws=4, burn_in=burn_in, thin=thin, save_burn_in=True
    )
    assert run.draws.tolist() == [[burn_in + s * thin for s in range(1, 5)]] * 3
    assert run.burn_in_draws.tolist() == [list(range(1, burn_in + 1))] * 3
    assert (run.burn_in, run.converged, run.complete) == (burn_in, None, True)
    assert run.cost.burn_in.transitions == 3 * burn_in
    assert run.cost.sampling.transitions == 3 * 4 * thin


def test_the_density_is_evaluated_once_for_each_start_and_proposal():
    cost = walk(thin=2).cost
    assert (cost.burn_in.density_evals, cost.sampling.density_evals) == (64 * 31, 64 * 40)
    assert cost.gradient_evals == 0


@pytest.mark.slow
def test_sample_gives_the_draws_of_the_pure_runner():
    kernel = WALK.bind(normal)
    states = jax.vmap(kernel.init)(jnp.zeros((64, 2)))
    _, kept = jmcmc.run_chains(kernel, states, jax.random.key(0), draws=20, burn_in=30)
    np.testing.assert_allclose(walk().draws, kept.position, atol=1e-4)


def test_seeds():
    fresh = walk(seed=None)
    np.testing.assert_array_equal(walk(seed=fresh.seed).draws, fresh.draws)
    np.testing.assert_array_equal(walk(seed=jax.random.key(5)).draws, walk(seed=5).draws)
    assert walk(seed=None).seed != fresh.seed
    chains = np.concatenate([walk(seed=seed).draws for seed in range(4)])
    assert len(np.unique(chains[:, -1], axis=0)) == len(chains)


def test_saving_burn_in_changes_no_draw():
    plain, saving = (walk(burn_in="auto", save_burn_in=save) for save in (False, True))
    np.testing.assert_array_equal(plain.draws, saving.draws)
    assert saving.burn_in_draws.shape == (64, plain.burn_in, 2)
    assert saving.cost == plain.cost


def test_forms_of_init():
    def starts(init, **arguments):
        return walk(init, kernel=jmcmc.RandomWalk(1e-20), burn_in=0, draws=1, **arguments).draws[
            :, 0
        ]

    given = np.arange(1.0, 129).reshape(64, 2)
    np.testing.assert_array_equal(starts(jmcmc.PerChain(given)), given)
    typed = starts([1, 2])
    assert typed.dtype == np.float64
    assert (typed == [1, 2]).all()
    drawn = starts(lambda key: jax.random.normal(key, (2,)))
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 1e-4
    scattered = starts([5, 5], jitter=0.5)
    assert stats.kstest(scattered.ravel(), "uniform", (4.5, 1)).pvalue > 1e-4


def gamma(p, data):
    return (data["shape"] - 1) * jnp.log(p["rate"]) - p["rate"]


def inverse(p, data):
    return {"inverse": data["shape"] / p["rate"]}


def pointwise(p, data):
    return -p["rate"] * data["y"]


def fit_gamma(shape, seed=0, start=1.0):
    return jmcmc.sample(
        gamma,
        {"rate": start},
        kernel=jmcmc.RandomWalk(1.0),
        data={"shape": shape, "y": np.arange(3.0)},
        constraints={"rate": jmcmc.positive},
        derived=inverse,
        log_likelihood=pointwise,
        chains=2048,
        draws=2,
        burn_in=150,
        seed=seed,
    )


def test_constraints_data_and_extras():
    run = fit_gamma(3.0)
    rate = run.draws["rate"]
    assert stats.kstest(rate[:, 0], "gamma", (3,)).pvalue > 1e-4
    np.testing.assert_allclose(run.stats["lp"], 2 * np.log(rate) - rate, atol=1e-5)
    np.testing.assert_allclose(run.derived["inverse"], 3 / rate, rtol=1e-6)
    np.testing.assert_allclose(run.log_likelihood, -rate[..., None] * np.arange(3), rtol=1e-6)


def test_new_seeds_starts_and_data_compile_nothing():
    fit_gamma(3.0)
    with compiling_nothing():
        for seed, shape in enumerate(np.linspace(2, 6, 10)):
            rate = fit_gamma(shape, seed, start=1.0 + seed).draws["rate"][:, 0]
            assert abs(rate.mean() - shape) < 4.5 * np.sqrt(shape / 2048)


@pytest.mark.slow
def test_a_rebound_closure_variable_is_not_served_from_the_old_program():
    def shifted(x):
        return normal(x - centre)

    for centre in (0.0, 4.0):
        run = jmcmc.sample(shifted, 0.0, kernel=WALK, chains=256, draws=1, burn_in=100, seed=0)
        assert abs(run.draws.mean() - centre) < 4.5 / 16


def test_min_ess_keeps_sampling_under_a_cap():
    run = walk(burn_in="auto", min_ess=3000)
    assert 3000 <= run.summary()["ess"].min() < 9000
    np.testing.assert_array_equal(run.draws[:, :20], walk(burn_in="auto").draws)
    slow = walk(kernel=jmcmc.RandomWalk(1e-3), draws=4, min_ess=100)
    assert slow.draws.shape[1] == 400
    assert any("short of min_ess" in warning for warning in slow.warnings)


def test_one_truthful_bar_and_none_in_a_log(capsys):
    quiet = walk()
    assert capsys.readouterr().err == ""
    np.testing.assert_array_equal(walk(progress=True).draws, quiet.draws)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "50/50" in shown.split("\r")[-1]


@pytest.mark.slow
def test_a_run_imports_no_heavy_library_and_changes_no_setting():
    script = """
import sys, warnings, jax, numpy
before = dict(jax.config.values), numpy.geterr()
warnings.simplefilter("error", DeprecationWarning)
import jmcmc
jmcmc.sample(lambda x: -x**2, 0.0, kernel=jmcmc.RandomWalk(), seed=0)
assert (dict(jax.config.values), numpy.geterr()) == before
print(*{"arviz", "pandas", "matplotlib", "scipy.special", "xarray"} & set(sys.modules))
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert result.stdout.strip() == b""
