"""What a released jmcmc stored opens whole, and goes on to the right posterior."""

import tarfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from jmcmc.checkpoint.codec import FORMAT
from jmcmc.sampler.sampler import Sampler
from tests.checkpoint import cases
from tests.checkpoint.write_cases import FINISHED_DRAWS, arrays_of, stages
from tests.sampler.runs import sample

STORED = Path(__file__).parent / "stored"
ARCHIVES = sorted(STORED.glob("*/cases/*.tar.xz"), key=lambda path: (path.name, path))
# One false alarm in a thousand runs of this file, with 15 degrees of freedom at the least.
MOST_ERRORS = 6


def case_of(archive):
    return archive.name.removesuffix(".tar.xz")


@pytest.fixture(params=ARCHIVES, ids=lambda path: "/".join(path.parts[-3:]))
def case(request, tmp_path):
    """The name of a case, whose files are in ``tmp_path``."""
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    # A checkpoint goes on in its own precision, whatever JAX's switch now says.
    with jax.enable_x64(not cases.had_x64(case_of(request.param))):
        yield case_of(request.param)


def expected_of(root, name):
    with np.load(root / "expected.npz") as stored:
        return {k.removeprefix(f"{name}/"): v for k, v in stored.items() if k.startswith(name)}


def assert_right_posterior(run):
    table = run.summary()
    for name in cases.MOMENTS.keys() & set(table.index):
        (mean, variance), row = cases.MOMENTS[name], table.loc[name]
        assert row["ess"] > 200, name
        assert abs(row["mean"] - mean) < MOST_ERRORS * row["mcse"], name
        if run.draws is not None:
            values = run.draws["x"][..., int(name[2])] if "[" in name else run.draws[name]
            each = ((values - mean) ** 2).mean(1, np.float64)
            error = each.std(ddof=1) / np.sqrt(len(each))
            assert abs(each.mean() - variance) < MOST_ERRORS * error, name


def test_every_case_is_stored():
    for version, names in ((1, cases.FIRST_CASES), (FORMAT, cases.SECOND_CASES)):
        stored = [case_of(path) for path in ARCHIVES if path.match(f"format-{version}/cases/*")]
        assert sorted(stored) == sorted(names)


@pytest.mark.slow
def test_a_black_box_that_was_given_rounded_data_goes_on_with_it(tmp_path):
    with tarfile.open(STORED / "format-1" / "rounded.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    run = sample(cases.ROUNDED, draws=300, checkpoint=tmp_path)
    assert run.warnings[0].startswith("float32 cannot hold data")
    row = run.summary().loc["x"]
    # float32 rounds the three days to 0, 0 and 0.25 past 2459000.
    assert abs(row["mean"] - 25 / 3) < MOST_ERRORS * row["mcse"]
    with pytest.raises(ValueError, match="different run"):
        sample(cases.ROUNDED, data=cases.ROUNDED["data"] + 1, checkpoint=tmp_path)


@pytest.mark.slow
def test_stored_draws_open_whole(case, tmp_path):
    if case == "summary":
        with pytest.raises(ValueError, match="holds no draws"):
            jmcmc.open_draws(tmp_path / "finished")
        return
    for name in (*stages(case), "finished", "saved.nc"):
        opened, expected = arrays_of(jmcmc.open_draws(tmp_path / name)), expected_of(tmp_path, name)
        assert opened.keys() == expected.keys() >= {"posterior/x", "sample_stats/lp"}
        for key, array in expected.items():
            assert_array_equal(opened[key], array, strict=True)


@pytest.mark.slow
def test_stored_runs_go_on(case, tmp_path, monkeypatch):
    arguments, advance, steps = cases.arguments(case), Sampler.advance, []
    monkeypatch.setattr(
        Sampler, "advance", lambda sampler: (steps.append(sampler.batch.steps[0]), advance(sampler))
    )

    finished = sample(arguments, draws=FINISHED_DRAWS, checkpoint=tmp_path / "finished")
    assert not steps, "a finished run was sampled again"
    summary = expected_of(tmp_path, "summary")["summary"]
    assert_allclose(finished.summary()[["mean", "sd"]], summary, rtol=1e-6)

    for stage in (*stages(case), "finished"):
        steps.clear()
        run = sample(arguments, checkpoint=tmp_path / stage, seed=None)
        assert steps[0] > 0, f"the run stopped in {stage} began again"
        assert (run.complete, run.converged, run.seed) == (True, True, 1), (stage, run.warnings)
        assert_right_posterior(run)
        if run.draws is not None:
            now = arrays_of(run.to_arviz())
            for key, array in expected_of(tmp_path, stage).items():
                if not key.startswith(("observed_data", "constant_data")):
                    assert_array_equal(now[key][:, : array.shape[1]], array, strict=True)
