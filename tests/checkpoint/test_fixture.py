"""Stored checkpoints open and continue, whatever the JAX, the cores and the noise now are."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jmcmc
from tests.sampler.runs import TUNED, rounds, sample

STORED = Path(__file__).parent / "stored" / "format-1"
ARGUMENTS = TUNED | {"draws": 200}


def test_stored_draws_open():
    stored = np.load(STORED / "x.npy")
    assert stored.shape == (34, 8, 2)
    assert_array_equal(jmcmc.open_draws(STORED / "sampling").posterior["x"], stored)


@pytest.mark.parametrize("stage", ["tuning", "sampling"])
def test_a_stored_run_continues(stage, tmp_path):
    folder, steps = shutil.copytree(STORED / stage, tmp_path / stage), []
    with rounds(50, lambda sampler: steps.append(sampler.batch.steps[0])):
        run = sample(ARGUMENTS, checkpoint=folder, seed=None)
    assert steps[0] > 5, "the run began again"
    assert (run.complete, run.converged, run.seed) == (True, True, 1)
    if stage == "sampling":
        assert_array_equal(run.draws["x"][:, :8], np.load(STORED / "x.npy"))
    table = run.summary().loc[["x[0]", "x[1]", "s"]]
    assert (abs(table["mean"] - [1, -2, 4]) < 4.5 * table["mcse"]).all()
    assert (table["ess"] > 1000).all()
