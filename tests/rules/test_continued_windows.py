"""A window that was only too short goes on, and the verdict loses nothing by it."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmcmc
from jmcmc.rules import auto
from jmcmc.rules.window import Window, WindowSize
from jmcmc.sampler import schedule
from jmcmc.sampler.schedule import Schedule
from tests.sampler.runs import SLOW, assert_same, crash, is_continuing, sample


def numbered(size, first):
    """A window after step ``first``, whose values are the numbers of their steps."""
    stride = -(-size.steps // size.snapshots) | 1
    times = np.arange(first + size.steps, first, -stride)[::-1, None]
    return Window(size.steps, stride, times[:, None], times[:, None][:, :0], times, [])


@given(st.integers(32, 5000), st.integers(32, 320))
def test_snapshots_stay_evenly_spaced_over_the_whole_window(steps, snapshots):
    window = numbered(WindowSize(steps, snapshots), 0)
    for _ in range(6):
        earlier = window.thinned()
        window = earlier.followed_by(numbered(earlier.sequel(), earlier.steps))
        assert 1.4 < window.steps / earlier.steps < 1.6 and window.stride % 2
        expected = np.arange(window.steps, 0, -window.stride)[::-1]
        np.testing.assert_array_equal(window.real[:, 0, 0], expected)
        np.testing.assert_array_equal(window.logdensity[:, 0], expected)


def test_a_sequel_that_was_cut_short_is_judged_alone():
    earlier, cut = numbered(WindowSize(256, 64), 0), numbered(WindowSize(40, 26), 256)
    assert earlier.followed_by(cut) is cut


@pytest.fixture
def judged(monkeypatch):
    """The length of each judged window, and whether it continued an earlier one."""
    observe, seen = Schedule.observe, []

    def noting(self, window, start_at):
        if not self.tuner.is_tuning:
            earlier = self.state.earlier
            seen.append((window.steps + (earlier.steps if earlier else 0), bool(earlier)))
        return observe(self, window, start_at)

    monkeypatch.setattr(Schedule, "observe", noting)
    return seen


@pytest.mark.slow
def test_burn_in_is_shorter_and_still_spans_several_relaxation_times(judged, monkeypatch):
    def burn_ins():
        runs = [sample(SLOW, seed=seed, draws=1) for seed in range(12)]
        assert all(run.converged for run in runs)
        return np.mean([run.burn_in for run in runs])

    passed = []
    heed = Schedule._heed
    monkeypatch.setattr(
        Schedule, "_heed", lambda s, v, w: (v.objection or passed.append(w.steps), heed(s, v, w))
    )
    continued = burn_ins()
    # A step keeps cos(0.24) of the position.
    assert any(was_continued for _, was_continued in judged)
    assert min(passed) > 5 / -np.log(np.cos(0.24))
    monkeypatch.setattr(schedule, "_MOST_GROWTH", 0)
    assert continued < 0.9 * burn_ins()


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.3, 1.0, 10.0])
def test_a_shared_start_is_forgotten(start, judged):
    """The exact mean after n steps is the start times a known factor to the n."""
    run = sample(SLOW, init=np.full(2, start, np.float32), jitter=0, chains=1024, draws=1)
    assert run.converged
    assert start * np.cos(0.24) ** run.burn_in < 0.02 / np.sqrt(1024)
    assert abs(run.draws.mean()) < 4.5 / np.sqrt(run.draws.size)


def walled_modes(x):
    """Two unit normals 5 apart, with a gap between them that no step crosses."""
    return jnp.where(abs(x - 2.5) < 1, -jnp.inf, -jnp.minimum(x**2, (x - 5) ** 2) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("is_planted", [False, True])
def test_a_small_mode_keeps_looking_nearly_mixed_and_never_passes(is_planted, judged, monkeypatch):
    if is_planted:
        # A continued window is let off what it nearly passed.
        judge = auto.Auto.judge

        def lenient(*arguments):
            verdict = judge(*arguments)
            return verdict._replace(objection="") if judged[-1][1] else verdict

        monkeypatch.setattr(auto.Auto, "judge", lenient)
    starts = jmcmc.PerChain(5.0 * (np.arange(64) < 2))
    kernel = jmcmc.HMC(0.2, 3, metric=1.0)
    run = sample(SLOW, logdensity=walled_modes, init=starts, kernel=kernel, chains=64)
    assert any(was_continued for _, was_continued in judged)
    assert any("Burn-in" in warning for warning in run.warnings) != is_planted
    assert is_planted or (run.converged is False and run.burn_in == 2000)


@pytest.mark.slow
def test_a_checkpoint_goes_on_within_a_continued_window(tmp_path):
    crash(SLOW, tmp_path, is_continuing)
    assert_same(sample(SLOW, checkpoint=tmp_path), sample(SLOW))
