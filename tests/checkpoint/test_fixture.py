"""Stored checkpoints open and continue, whatever the JAX, the cores and the noise now are."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jmcmc
from tests.checkpoint.fixture import ARGUMENTS, STAGES, STORED
from tests.sampler.runs import rounds, sample

FORMATS = sorted(path.name for path in STORED.iterdir())


@pytest.mark.parametrize("version", FORMATS)
def test_stored_draws_open(version):
    stored = np.load(STORED / version / "x.npy")
    assert stored.shape == (34, 8, 2)
    assert_array_equal(jmcmc.open_draws(STORED / version / "sampling").posterior["x"], stored)


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("version", FORMATS)
def test_a_stored_run_continues(version, stage, tmp_path):
    folder, steps = shutil.copytree(STORED / version / stage, tmp_path / stage), []
    with rounds(50, lambda sampler: steps.append(sampler.batch.steps[0])):
        run = sample(ARGUMENTS, checkpoint=folder, seed=None)
    assert steps[0] > 5, "the run began again"
    assert (run.complete, run.converged, run.seed) == (True, True, 1)
    if stage == "sampling":
        assert_array_equal(run.draws["x"][:, :8], np.load(STORED / version / "x.npy"))
    table = run.summary().loc[["x[0]", "x[1]", "s"]]
    assert (abs(table["mean"] - [1, -2, 4]) < 4.5 * table["mcse"]).all()
    assert (table["ess"] > 1000).all()
