"""Checks that run in child processes: on several devices, or as one of two hosts."""

import io
import os
import signal
import sys
from contextlib import redirect_stderr
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc.sampler import checkpointer
from jmcmc.sampler.sampler import Sampler
from tests.sampler.runs import WALK, Crash, assert_same, rounds, sample


def trapped(x):
    """A normal, with a trap of no mass far away."""
    return jnp.maximum(-0.5 * jnp.sum(x**2), -200 - 0.5 * jnp.sum((x - 40) ** 2))


def trapped_starts(last=40.0):
    starts = np.random.default_rng(0).normal(size=(67, 2)).astype(np.float32)
    starts[-1] = last
    return jmcmc.PerChain(starts)


# The last chain must be restarted from the first host's.
POOLED = {"logdensity": trapped, "init": trapped_starts(), "chains": 67, "draws": 200, "seed": 1}
POOLED["kernel"] = jmcmc.RandomWalk()
FIXED = POOLED | {"kernel": jmcmc.RandomWalk(1.7), "burn_in": 10, "init": trapped_starts(0.0)}


def assert_normal(draws):
    """Chains are independent, so the spread of their means gives the error."""
    for values, exact in ((draws, 0), (draws**2, 1)):
        means = values.mean(1)
        assert (abs(means.mean(0) - exact) < 4.5 * means.std(0) / np.sqrt(len(means))).all()


def on_devices(folder):
    assert jax.local_device_count() == 3
    one = sample(WALK, devices=1).draws
    for chains, devices in ((34, None), (1, jax.devices()[1:])):
        run = sample(WALK, chains=chains, devices=devices)
        assert_allclose(run.draws, one[:chains], atol=1e-4)

    places = set()

    def note_place(sampler):
        shardings = (program.result().output_shardings for program in sampler.kept.programs)
        places.update(*(own.device_set for own in jax.tree.leaves(list(shardings))))

    for device in jax.devices()[:2]:
        places.clear()
        with rounds(100, note_place):
            sample(WALK, devices=[device], derived=lambda x: {"y": 2 * x}).extend(10)
        assert places == {device}

    shards, bar = set(), io.StringIO()

    def note_devices(sampler):
        shards.update(sampler.batch._blocks[0].logdensity.devices()) if sampler.kept.count else None

    tuned = POOLED | {"derived": lambda x: {"y": 2 * x}}
    with rounds(100, note_devices), redirect_stderr(bar):
        run = sample(tuned, progress=True, draws=100, checkpoint=folder).extend(100)
    assert shards == set(jax.devices())
    steps = run.burn_in + 200
    assert f"{steps}/{steps}" in bar.getvalue()
    assert (run.converged, run.restarts) == (True, 1)
    assert run.settings["device"] == "3 x cpu"
    assert_normal(run.draws)
    assert_array_equal(run.derived["y"], 2 * run.draws)
    assert_same(run, sample(tuned))


def as_host(folder, host, port):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, host, coordinator_bind_address=address)

    def keep(name, run):
        facts = [run.seed, run.burn_in, run.converged, run.restarts, run.cost, run.warnings]
        (folder / f"{name}-{host}.txt").write_text(repr([*facts, run.settings, run.kernel]))
        if run.draws is not None:
            run.save(folder / f"{name}-{host}.nc")
        return run

    keep("fixed", sample(FIXED))
    keep("fresh", sample(FIXED, seed=None))
    summary = keep("summary", sample(FIXED, keep="summary", min_ess=5000))
    summary.summary().to_csv(folder / f"summary-{host}.csv")
    whole = keep("pooled", sample(POOLED, min_ess=3000))

    # The hosts would choose rounds of different lengths, and only one is interrupted.
    def ctrl_c(sampler):
        sampler.batch.round_steps = 20 + 30 * host
        if host and sampler.kept.count > 30:
            os.kill(os.getpid(), signal.SIGINT)

    advance = Sampler.advance
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Sampler, "advance", lambda sampler: (advance(sampler), ctrl_c(sampler)))
        stopped = keep("stopped", sample(POOLED))
    assert not stopped.complete
    assert_same(stopped.extend(200 - stopped.draws.shape[1]), sample(POOLED))

    # One host fails when the other has written a state that it has not.
    stored, write = (
        POOLED | {"min_ess": 3000, "checkpoint": folder / "run"},
        checkpointer.Folder.write,
    )
    for serial in (4, 12):

        def fail(self, number, *rest, serial=serial):
            if host and number == serial:
                raise Crash("no disk")
            write(self, number, *rest)

        error = pytest.raises(Crash if host else RuntimeError, match="no disk")
        with pytest.MonkeyPatch.context() as patch, rounds(50, lambda sampler: None), error:
            patch.setattr(checkpointer.Folder, "write", fail)
            sample(stored)
    assert_same(sample(stored, seed=None), whole)

    with pytest.raises(ValueError, match="same arguments, .* thin was 1 and is now 2"):
        sample(FIXED, thin=1 + host)
    with pytest.raises(ValueError, match=r"log density is -inf at the start of 1 .*\(66\)"):
        sample(FIXED, init=trapped_starts(1e30), precision="float32")
    with pytest.raises(ValueError, match="checkpoint .* one host's part is missing"):
        sample(stored, checkpoint=folder / ("elsewhere" if host else "run"))
    with pytest.raises(ValueError, match="each of 2 hosts needs one"):
        sample(WALK, chains=1)


if __name__ == "__main__":
    where, *numbers = sys.argv[1:]
    as_host(Path(where), *map(int, numbers)) if numbers else on_devices(Path(where))
