"""Memory grows with the kept draws and with nothing else."""

import json
import re
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jmcmc
from jmcmc.diagnostics.moments import Moments
from jmcmc.model.arrays import bytes_of
from jmcmc.problem.problem import Problem
from jmcmc.runners import memory
from jmcmc.runners.placement import place
from jmcmc.sampler import store
from jmcmc.sampler.sampler import Sampler
from tests.sampler.runs import TUNED, WALK, child, finish, normal, sample

WIDE = WALK | {"chains": 2048, "burn_in": 200}
MB = 2**20


def peak(arguments, **changes):
    """The run, and the most that NumPy held at once. benchmarks/ measures the whole process."""
    tracemalloc.start()
    try:
        run = sample(arguments, **changes)
        return run, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def kept(run):
    return bytes_of((run.draws, run.stats, run.derived, run.log_likelihood))


@pytest.fixture(scope="module")
def constant():
    """The peak, less the draws, of a run long enough to fill what the checks keep."""
    sample(WIDE)
    run, most = peak(WIDE, draws=64)
    return most - kept(run)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"burn_in": 20_000}, {"thin": 100}])
def test_discarded_steps_take_no_memory(changes, constant):
    run, most = peak(WIDE, draws=64, **changes)
    assert most < kept(run) + constant + 2 * MB


@pytest.mark.slow
def test_the_peak_is_the_draws_and_a_constant(constant):
    run, most = peak(WIDE, draws=4096)
    assert kept(run) == 256 * MB
    assert most < kept(run) + constant + 2 * MB


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"keep": "summary"}, {"checkpoint": True}])
def test_summaries_and_checkpoints_keep_no_draws_in_memory(changes, tmp_path):
    changes = {"checkpoint": tmp_path} if "checkpoint" in changes else changes
    assert peak(WIDE, draws=4096, **changes)[1] < 48 * MB


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_the_peak_of_a_process_that_seeks_an_ess_or_runs_a_million_chains(tmp_path):
    """Growing hands the old arrays back as it goes, and a long ESS comes from batch means."""
    (output,) = finish(child("tests.sampler.peaks", cache=tmp_path))
    found = json.loads(output.splitlines()[-1])
    assert found["first draws"] > 0.6 * found["draws"] > 0.6 * found["first draws"]
    assert found["growth"] < 1.1 * found["draws"] + 48 * MB
    assert found["million chains"] < 2e9


def test_an_ess_from_batch_means_meets_min_ess(monkeypatch):
    monkeypatch.setattr(store, "SLAB_VALUES", 2**13)
    run = sample(WALK, draws=1000, min_ess=20_000)
    assert 20_000 <= run.summary()["ess"].min() < 30_000


@pytest.mark.parametrize("slab", [2**13, 2**22])
def test_a_drift_that_the_chains_share_lowers_the_ess_that_is_sought(slab, monkeypatch):
    """Whether it is read from the draws or from their batch means."""
    monkeypatch.setattr(store, "SLAB_VALUES", slab)
    ramp = jmcmc.Transition(
        lambda x, key: jnp.stack([x[0] + 1, x[0] / 100 + jax.random.normal(key)])
    )
    run = sample(
        WALK, kernel=ramp, draws=1000, min_ess=10**9, burn_in=jmcmc.burnin.Auto(max_steps=1)
    )
    assert (
        float(re.search(r"ESS of x\[.\] is ([\d,]+)", run.warnings[-1])[1].replace(",", "")) < 200
    )


@pytest.mark.slow
def test_a_large_log_likelihood_is_made_in_pieces():
    observed = np.linspace(0, 1, 40_000, dtype=np.float32)
    run, most = peak(WIDE, draws=1, log_likelihood=lambda x: -((observed - x[0]) ** 2))
    assert most < 1.3 * kept(run) + 32 * MB
    assert_allclose(run.log_likelihood[::97], -((observed - run.draws[::97, :, :1]) ** 2), 1e-5)


def test_chains_run_in_blocks_that_fit():
    grid = np.linspace(0, 1, 1000, dtype=np.float32)
    density = lambda x: normal(x) + 0 * jnp.sum(jnp.sin(x[0] * grid[:, None] * grid))
    problem = Problem.of(density, WALK["init"], WALK["kernel"], chains=1001)
    placement = place(1001, problem.workspace, jax.devices()[:1], calls_host=False)
    assert placement.width * grid.size**2 * 4 <= 64 * MB


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"draws": 10**12}, r'draws need 1,088,000.0 GB .* keep="summary", or give checkpoint='),
        ({"chains": 10**15}, "chains need at least .* GB of memory"),
        ({"chains": 10**15, "keep": "summary"}, "fewer chains"),
        ({"chains": 10**6, "init": lambda key: jax.random.normal(key, (10**7,))}, "chains need"),
        ({"chains": 10**6, "draws": 10**9}, "draws need"),
        ({"burn_in": 10**12, "save_burn_in": True}, "draws need"),
        ({"draws": 10**7, "log_likelihood": lambda x: jnp.ones(10**6) * x[0]}, "log_likelihood"),
    ],
)
def test_what_cannot_fit_is_refused_before_any_step(changes, message, monkeypatch):
    monkeypatch.setattr(Sampler, "advance", lambda sampler: pytest.fail("it began"))
    with pytest.raises(ValueError, match=message):
        sample(WALK, **changes)


def test_an_extension_that_cannot_fit_is_refused():
    with pytest.raises(ValueError, match="draws need"):
        sample(WALK).extend(10**12)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage", "stat"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", "inactive_file"),
        (
            "4:memory:/hidden",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ],
)
def test_the_limit_of_a_container_counts(line, folder, limit, usage, stat, tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "step" / "memory.max").write_text("max\n")
    (tmp_path / folder).mkdir(exist_ok=True)
    values = {limit: 500_000_000, usage: 400_000_000, "memory.stat": f"a 1\n{stat} 100000000"}
    for name, value in values.items():
        (tmp_path / folder / name).write_text(f"{value}\n")
    (tmp_path / "own").write_text(f"1:cpu,cpuacct:/\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    with pytest.raises(ValueError, match="need 1.1 GB of memory, and 0.2 GB is free"):
        sample(WALK, draws=10**6)


@pytest.mark.slow
def test_a_summary_is_that_of_the_draws(monkeypatch):
    monkeypatch.setattr(store, "_STAGED_VALUES", 34 * 5 * 64)
    table, moments = (sample(TUNED, draws=300, keep=k).summary() for k in ("draws", "summary"))
    assert list(moments.index) == list(table.index)
    assert_allclose(moments[["mean", "sd"]], table[["mean", "sd"]], 1e-10)
    assert_allclose(moments["mcse"], table["mcse"], 0.3)
    assert_allclose(moments["rhat"], table["rhat"], atol=0.01)


def test_moments_of_float32_draws_stay_accurate_past_a_billion():
    """One chain stands at 2**30 draws; the next million must still count, to the last digit."""
    rng, batches = np.random.default_rng(0), 1024
    means = np.full((1, batches, 1), 1000.0)
    earlier = Moments(np.array(2**30), means, np.full_like(means, 2**30 / batches))
    draws = (1001 + rng.normal(size=2**20)).astype(np.float32)
    moments = earlier
    for chunk in draws.reshape(64, 1, -1, 1):
        moments = moments.update(chunk)
    total, excess = 2**30 + 2**20, draws.astype(np.float64) - 1000
    shift = excess.sum() / total
    variance = (2**30 + (excess**2).sum() - total * shift**2) / (total - 1)
    assert_allclose([moments.mean[0] - 1000, moments.sd[0] ** 2], [shift, variance], 1e-8)
