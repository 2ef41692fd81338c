"""A run that is broken off and continued is the unbroken run, bit for bit."""

import dataclasses
import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jmcmc
from jmcmc.checkpoint import columns
from jmcmc.model import model
from jmcmc.runners import program
from jmcmc.sampler import store
from jmcmc.tracing.cache import LRUCache
from tests.sampler.dear import assert_exact, regression
from tests.sampler.runs import TUNED, WALK, Crash, assert_same, crash, rounds, sample

pytestmark = pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")


def stage(sampler):
    if sampler.schedules[0].is_done:
        return "sampling" if sampler.wanted[0] <= 12 else "seeking"
    if sampler.schedules[0].tuner.is_tuning:
        return "tuning"
    return "look" if sampler.schedules[0].state.end is None else "fixed"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "stages"),
    [
        (TUNED | {"thin": 2, "save_burn_in": True, "draws": 12}, {"tuning", "look", "sampling"}),
        (WALK | {"thin": 3, "draws": 8, "min_ess": 200}, {"fixed", "sampling", "seeking"}),
        (WALK | {"keep": "summary", "draws": 8, "min_ess": 200}, {"fixed", "sampling", "seeking"}),
    ],
    ids=["tuned", "min_ess", "summary"],
)
def test_resuming_again_and_again(arguments, stages, tmp_path, monkeypatch):
    # Small enough that the moments are updated several times.
    monkeypatch.setattr(store, "_STAGED_VALUES", 34 * 2 * 9)
    expected, seen, run = sample(arguments), [], None
    while run is None:
        taken = []

        def after(sampler, taken=taken):
            taken.append((sampler.batch.steps[0], stage(sampler)))
            if len(taken) == 4:
                seen.append(taken[-2])
                raise Crash

        try:
            with rounds(3 + len(seen) % 3, after):
                run = sample(arguments, checkpoint=tmp_path)
        except Crash:
            assert len(seen) < 2 or seen[-1][0] > seen[-2][0], "no progress was kept"
    assert {name for _, name in seen} >= stages
    assert_same(run, expected)
    with rounds(1, lambda sampler: pytest.fail("a finished run was run again")):
        assert_same(sample(arguments, checkpoint=tmp_path), expected)


def test_more_draws_extend_and_fewer_lose_nothing(tmp_path):
    run = lambda draws, **changes: sample(TUNED, draws=draws, **changes)
    assert_same(run(30, checkpoint=tmp_path), run(30))
    assert_same(run(70, checkpoint=tmp_path), run(70))
    with rounds(1, lambda sampler: pytest.fail("stored draws were drawn again")):
        short = run(20, checkpoint=tmp_path)
        assert short.complete
        assert_array_equal(short.draws["x"], run(70, checkpoint=tmp_path).draws["x"][:, :20])
        assert_array_equal(short.extend(5).draws["x"].shape, (34, 25, 2))


def test_min_ess_can_be_raised_later(tmp_path):
    sample(WALK, min_ess=300, checkpoint=tmp_path)
    assert_same(sample(WALK, min_ess=900, checkpoint=tmp_path), sample(WALK, min_ess=900))


def test_a_summary_is_not_cut_back(tmp_path):
    whole = sample(WALK, keep="summary", checkpoint=tmp_path)
    again = sample(WALK, keep="summary", checkpoint=tmp_path, draws=10)
    assert again.summary().equals(whole.summary())
    assert "30 draws, and cannot be cut back to 10" in again.warnings[-1]


@pytest.mark.parametrize(
    "changes",
    [{"burn_in": jmcmc.burnin.DiscardHalf(), "draws": 20}, {"burn_in": "auto", "draws": 1}],
)
def test_burn_in_stays_that_of_the_first_call(changes, tmp_path):
    """Its length, or which chains share a start, depends on the draws that were asked for."""
    arguments = WALK | changes | {"chains": 68}
    first = sample(arguments, checkpoint=tmp_path)
    longer = sample(arguments, checkpoint=tmp_path, draws=arguments["draws"] + 10)
    assert longer.burn_in == first.burn_in
    assert_same(longer, sample(arguments).extend(10))


@pytest.mark.parametrize("seed", [None, 2**63 + 1, "key"])
def test_no_seed_means_the_stored_one(seed, tmp_path):
    seed = jax.random.key(5) if seed == "key" else seed
    crash(WALK, tmp_path, lambda sampler: sampler.batch.steps[0] > 50, seed=seed)
    run = sample(WALK, seed=None, checkpoint=tmp_path)
    assert_same(run, sample(WALK, seed=run.seed if seed is None else seed))


def test_extend_writes_to_the_checkpoint_and_outlives_it(tmp_path):
    folder = tmp_path / "run"
    first = sample(WALK, checkpoint=folder)
    longer = first.extend(20)
    assert_same(longer, sample(WALK, draws=50))
    assert_array_equal(jmcmc.open_draws(folder).posterior["x"], longer.draws)
    assert_array_equal(first.extend(5).draws, longer.draws[:, :35])
    assert first.draws.shape[1] == 30
    shutil.rmtree(folder)
    assert_same(longer.extend(10), sample(WALK, draws=60))
    assert not folder.exists()


def test_large_draws_stay_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_MOST_LOADED_BYTES", 0)
    run = sample(TUNED, checkpoint=tmp_path)
    assert isinstance(run.draws["x"], np.memmap)
    assert np.shares_memory(run.to_arviz().posterior["x"].data, run.draws["x"])
    assert_same(run, sample(TUNED))
    assert_same(run.extend(3), sample(TUNED, draws=33))
    assert_same(run, sample(TUNED))


def test_open_draws_gives_what_to_arviz_does(tmp_path):
    arguments = TUNED | {"save_burn_in": True}
    crash(arguments, tmp_path, lambda sampler: sampler.kept.count > 10)
    early = jmcmc.open_draws(tmp_path).posterior
    run = sample(arguments, checkpoint=tmp_path)
    assert (early.attrs["complete"], early.sizes["draw"]) == ("false", 7)
    assert_array_equal(early["x"], run.draws["x"][:, :7])
    labels = {"coords": {"axis": ["a", "b"]}, "dims": {"x": ["axis"]}}
    opened, expected = jmcmc.open_draws(tmp_path, **labels), run.to_arviz(**labels)
    assert type(opened) is type(expected)
    for group in ("posterior", "sample_stats", "warmup_posterior", "warmup_sample_stats"):
        assert opened[group].identical(expected[group])


def test_open_draws_refuses_what_is_no_whole_run(tmp_path):
    with pytest.raises(ValueError, match="no whole checkpoint"):
        jmcmc.open_draws(tmp_path)
    with pytest.raises(FileNotFoundError):
        jmcmc.open_draws(tmp_path / "absent")
    sample(WALK, keep="summary", checkpoint=tmp_path / "summary")
    with pytest.raises(ValueError, match="holds no draws"):
        jmcmc.open_draws(tmp_path / "summary")
    for seed in (1, 2):
        sample(WALK, seed=seed, checkpoint=tmp_path / str(seed))
    with pytest.raises(ValueError, match="differ in seed"):
        jmcmc.open_draws(tmp_path / "1", tmp_path / "2")
    with pytest.raises(ValueError, match="once each"):
        jmcmc.open_draws(tmp_path / "1", tmp_path / "1")


@pytest.mark.slow
@pytest.mark.parametrize("step", [8, 200])
def test_a_run_that_was_stored_with_no_float32_force_goes_on_with_one(step, tmp_path, x64):
    arguments = regression() | {"burn_in": 150, "draws": 100}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(model, "is_worth_rounding", lambda *_: False)
        patch.setattr(program, "_programs", LRUCache())
        crash(arguments, tmp_path, lambda sampler: sampler.batch.steps[0] > step, steps=3)
    assert_exact(dataclasses.replace(sample(arguments, checkpoint=tmp_path), converged=True))
