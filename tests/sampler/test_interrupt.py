"""Ctrl-C gives the finished draws, and ``extend`` then gives the unbroken run."""

import os
import signal
import threading
from concurrent.futures import Future
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jmcmc
from jmcmc.runners import forms
from jmcmc.runners.stopping import Stopped
from jmcmc.sampler.sampler import Sampler
from tests.sampler.runs import TUNED, WALK, assert_same, rounds, sample

pytestmark = pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def interrupted(arguments, when, **changes):
    with rounds(7, lambda sampler: when(sampler) and ctrl_c()):
        return sample(arguments, **changes)


def test_ctrl_c_returns_the_finished_draws():
    after_ten = lambda sampler: sampler.kept.count > 10 and ctrl_c()
    with rounds(7, after_ten), pytest.warns(jmcmc.SamplingWarning, match="after 14 of 30 draws"):
        run = jmcmc.sample(**TUNED)
    whole = sample(TUNED)
    assert not run.complete
    assert run.to_arviz().posterior.attrs["complete"] == "false"
    assert_array_equal(run.draws["x"], whole.draws["x"][:, :14])
    assert_same(run.extend(16), whole)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("checkpointed", [False, True])
@pytest.mark.parametrize("changes", [{"save_burn_in": True, "thin": 2}, {"keep": "summary"}])
@pytest.mark.parametrize(
    "when",
    [
        lambda sampler: sampler.batch.steps[0] > 12,
        lambda sampler: not sampler.schedules[0].tuner.is_tuning and sampler.window is not None,
        lambda sampler: sampler.kept.count > 0,
    ],
    ids=["tuning", "judging", "sampling"],
)
def test_extend_continues_from_any_stage(when, changes, checkpointed, tmp_path):
    run = interrupted(TUNED, when, checkpoint=tmp_path if checkpointed else None, **changes)
    whole, taken = sample(TUNED, **changes), run.settings["draws"]
    assert (run.complete, run.converged) == (False, taken > 0)
    # The second time shows that the first left the run as it was.
    for _ in range(2):
        assert_same(run.extend(30 - taken), whole)


def test_extending_a_finished_run_leaves_it_alone():
    run = sample(WALK, thin=3)
    before = run.draws.copy()
    assert_same(run.extend(5).extend(6), sample(WALK, thin=3, draws=41))
    assert_array_equal(run.draws, before)


def test_a_second_ctrl_c_raises():
    with rounds(7, lambda sampler: [ctrl_c(), ctrl_c()]), pytest.raises(KeyboardInterrupt):
        sample(WALK)


@pytest.mark.parametrize("name", ["start", "steps"])
def test_ctrl_c_does_not_wait_for_the_compiler(name, monkeypatch):
    whole, program_for, pending, compiled = sample(WALK), forms.program_for, Future(), []

    def never_compiled(*arguments, **options):
        program = program_for(*arguments, **options)
        compiled.append(getattr(program, name).result())
        return replace(program, **{name: pending})

    want = Sampler.want
    with monkeypatch.context() as patch:
        patch.setattr(forms, "program_for", never_compiled)
        patch.setattr(Sampler, "want", lambda *a: (want(*a), threading.Timer(0.3, ctrl_c).start()))
        run = sample(WALK)
    assert (run.complete, run.draws.shape) == (False, (34, 0, 2))
    pending.set_result(compiled[0])
    assert_same(run.extend(30), whole)


def test_ctrl_c_does_not_wait_for_a_slow_step(monkeypatch):
    whole, program_for, released, calls = sample(WALK), forms.program_for, threading.Event(), []

    def hanging(*arguments, **options):
        program, future = program_for(*arguments, **options), Future()

        def chunk(*arrays):
            calls.append(arrays)
            if calls[0] is arrays:
                ctrl_c()
            assert released.wait(60)
            return program.chunk.result()(*arrays)

        future.set_result(chunk)
        return replace(program, steps=future)

    monkeypatch.setattr(forms, "program_for", hanging)
    run = sample(WALK)
    released.set()
    assert not run.complete
    assert_same(run.extend(30), whole)


def test_a_rule_that_is_stopped_while_it_judges_judges_again(monkeypatch):
    whole, judge = sample(TUNED), jmcmc.burnin.Auto.judge

    def stop(*_):
        monkeypatch.setattr(jmcmc.burnin.Auto, "judge", judge)
        raise Stopped

    monkeypatch.setattr(jmcmc.burnin.Auto, "judge", stop)
    run = sample(TUNED)
    assert not run.complete
    assert_same(run.extend(30), whole)


class Density:
    """A black box that acts at its n-th call."""

    def __init__(self):
        self.calls, self.at, self.act = 0, 0, None
        self.logdensity = jmcmc.black_box(self)

    def __call__(self, x):
        self.calls += 1
        if self.calls == self.at:
            self.act()
        return -0.5 * x**2


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.slow
def test_an_interrupt_inside_a_black_box(tmp_path):
    density = Density()
    arguments = WALK | {"logdensity": density.logdensity, "init": 0.0, "chains": 4, "draws": 100}
    whole = sample(arguments)
    for checkpoint in (None, tmp_path):
        density.calls, density.at, density.act = 0, 400, raise_interrupt
        with rounds(10, lambda sampler: None):
            run = sample(arguments, checkpoint=checkpoint)
        taken = run.draws.shape[1]
        assert (run.complete, density.calls) == (False, 400)
        assert_array_equal(run.draws, whole.draws[:, :taken])
        assert_same(run.extend(100 - taken), whole)

    # A real Ctrl-C ends the round, however many slow calls that still has to make.
    def slow_from_now():
        density.at += 1
        density.act = lambda: (threading.Event().wait(0.05), setattr(density, "at", density.at + 1))
        ctrl_c()

    density.calls, density.at, density.act = 0, 170, slow_from_now
    with rounds(100, lambda sampler: None):
        run = sample(arguments)
    assert not run.complete
    assert density.calls < 300
    density.at = 0
    assert_same(run.extend(100), whole)


def test_off_the_main_thread_signals_are_left_alone():
    runs = []
    thread = threading.Thread(target=lambda: runs.append(jmcmc.sample(**WALK)))
    thread.start()
    thread.join()
    assert np.array_equal(*jax.tree.leaves([runs[0].draws, sample(WALK).draws]))
