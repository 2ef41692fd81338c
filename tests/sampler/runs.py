"""A few runs whose programs the tests of long runs share, and ways to break them off."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc.sampler import checkpointer
from jmcmc.sampler.sampler import Sampler

ROOT = Path(__file__).resolve().parents[2]
DATA = {"centre": np.array([1.0, -2.0], np.float32)}


def logdensity(position, data):
    """x is normal about the centre, and s is Gamma(4, 1)."""
    x, s = position["x"], position["s"]
    return -0.5 * jnp.sum((x - data["centre"]) ** 2) + 3 * jnp.log(s) - s


def derived(position, data):
    return {"far": position["x"][0] > 1, "root": jnp.sqrt(position["s"])}


def normal(x):
    return -0.5 * jnp.sum(x**2)


TUNED = {
    "logdensity": logdensity,
    "init": {"x": np.zeros(2, np.float32), "s": 1.0},
    "constraints": {"s": jmcmc.positive},
    "data": DATA,
    "derived": derived,
    "chains": 34,
    "draws": 30,
    "seed": 1,
}
WALK = {
    "logdensity": normal,
    "init": np.zeros(2, np.float32),
    "kernel": jmcmc.RandomWalk(1.7),
    "chains": 34,
    "draws": 30,
    "burn_in": 40,
    "seed": 1,
}
# Its autocorrelation time is about 70 steps, so a judged window is too short and is continued.
SLOW = WALK | {"kernel": jmcmc.HMC(0.12, 2, metric=1.0), "burn_in": "auto", "chains": 16}


def is_continuing(sampler):
    state = sampler.schedules[0].state
    return state.earlier is not None and sampler.batch.steps[0] > state.step + 10


def funnel(position):
    v, x = position["v"], position["x"]
    return -(v**2) / 18 - 0.5 * jnp.sum(x**2 * jnp.exp(-v) + v)


def two_modes(x):
    """Normalised, with 0.3 of the mass in the narrow mode, where x is negative."""
    narrow, wide = (jax.scipy.stats.norm.logpdf(x, *own).sum() for own in ((-5, 0.5), (5, 1)))
    return jnp.logaddexp(np.log(0.3) + narrow, np.log(0.7) + wide)


def near_each_other(x):
    return -(x[0] ** 2) / 2 - jnp.sum((jnp.diff(x) / 0.02) ** 2) / 2


_SHAPE = {"chains": 32, "draws": 30, "seed": 1}
HARD = {
    "funnel": _SHAPE | {"logdensity": funnel, "init": {"v": 0.0, "x": np.zeros(5)}},
    "bounded": _SHAPE
    | {"logdensity": near_each_other, "init": np.ones(5), "constraints": jmcmc.positive},
    "ladder": _SHAPE
    | {"logdensity": two_modes, "init": np.full(3, 5.0), "kernel": jmcmc.Tempered()},
    "student": TUNED | {"kernel": jmcmc.CrankNicolson()},
    "slice": TUNED | {"kernel": jmcmc.Slice()},
}


def sample(arguments, **changes):
    """Warnings are read from the run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmcmc.SamplingWarning)
        return jmcmc.sample(**arguments | changes)


def contents(run):
    arrays = (run.draws, run.derived, run.stats, run.burn_in_draws, run.burn_in_stats, run.moments)
    return (*arrays, run.log_likelihood, run.superchains, jax.tree.leaves(run.kernel))


def assert_same(run, expected):
    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a, b, strict=True),
        contents(run),
        contents(expected),
    )
    for name in ("burn_in", "converged", "complete", "cost", "warnings", "restarts", "settings"):
        assert getattr(run, name) == getattr(expected, name), name


class Crash(Exception):
    """Stands for a kill: nothing is saved on the way out."""


@contextmanager
def rounds(steps, after):
    """Run in rounds of so many steps, saving before each, and calling ``after(sampler)``."""
    advance, save = Sampler.advance, checkpointer.Checkpointer.save

    def short(sampler):
        sampler.batch.round_steps = steps
        advance(sampler)
        after(sampler)

    def save_at_once(self, *facts, **options):
        save(self, *facts, **options)
        self._finish_writing()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sampler, "advance", short)
        patch.setattr(
            checkpointer.Checkpointer, "is_due", lambda self: self._outcome.sampler.is_started
        )
        patch.setattr(checkpointer.Checkpointer, "save", save_at_once)
        yield


def crash(arguments, folder, when, steps=7, **changes):
    """Leave a checkpoint from the round before the first in which ``when(sampler)`` holds."""

    def after(sampler):
        if when(sampler):
            raise Crash

    with rounds(steps, after), pytest.raises(Crash):
        sample(arguments, checkpoint=folder, **changes)


def child(module, *arguments, cache, **environment):
    """Start ``python -m module``, with compiled programs kept in ``cache``."""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "JAX_PLATFORMS": "cpu",
    }
    return subprocess.Popen(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | settings | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(*processes, status=0):
    """The output of each. No process outlives the test."""
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all(process.returncode == status for process in processes), "\n".join(outputs)
    return outputs
