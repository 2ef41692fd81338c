"""Real processes, killed and interrupted."""

import signal
import sys
import time

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jmcmc
from jmcmc.checkpoint.folder import Folder
from tests.checkpoint.victim import ARGUMENTS
from tests.sampler.runs import assert_same, child, finish, sample

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals"),
    pytest.mark.slow,
]

CONFIG = """
[model]
target = "banana"
[kernel]
name = "random_walk"
scale = 0.5
[run]
chains = 2
thin = 20000
burn_in = 0
precision = "float32"
"""


def test_a_run_killed_at_many_moments_gives_the_unbroken_draws(tmp_path):
    expected, folder = sample(ARGUMENTS, save_burn_in=True), tmp_path / "run"
    burn_in, rng, firsts = expected.burn_in, np.random.default_rng(0), []
    for moment in (0, burn_in // 2, burn_in - 3, burn_in + 60, burn_in + 140):
        with child("tests.checkpoint.victim", folder, cache=tmp_path / "cache") as process:
            try:
                steps = (int(line) for line in process.stdout if line.strip().isdigit())
                firsts.append(step := next(steps))
                while step < moment:
                    step = next(steps)
                time.sleep(rng.uniform(0, 0.005))
                if moment == burn_in // 2:
                    with pytest.raises(ValueError, match="Another run is writing"):
                        sample(ARGUMENTS, checkpoint=folder)
            finally:
                process.kill()
    assert firsts[-1] > burn_in // 2, "each process began again"
    assert_same(sample(ARGUMENTS, save_burn_in=True, checkpoint=folder), expected)


def test_the_command_stops_at_ctrl_c_and_resumes(tmp_path):
    (tmp_path / "a.toml").write_text(CONFIG)
    out = tmp_path / "out"
    run = lambda *flags: child("jmcmc", "run", tmp_path / "a.toml", "--out", out, *flags, cache=out)

    def posterior():
        with xr.open_dataset(out / "posterior.nc", group="posterior", engine="h5netcdf") as group:
            return group.load()

    with run("--draws", 10**6) as process:
        try:
            # The second state is the first that can hold draws.
            while process.poll() is None and not (
                max(Folder(out / "checkpoint", 0).serials(), default=0) > 1
                and jmcmc.open_draws(out / "checkpoint").posterior.sizes["draw"]
            ):
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
        finally:
            (output,) = finish(process, status=130)
    assert "Call it again" in output
    stopped = posterior()
    assert stopped.attrs["complete"] == "false"

    draws = stopped.sizes["draw"] + 3
    finish(run("--draws", draws))
    resumed, banana = posterior(), jmcmc.targets.banana()
    settings = {"chains": 2, "thin": 20000, "burn_in": 0, "kernel": jmcmc.RandomWalk(0.5)}
    expected = sample(
        {"logdensity": banana.logdensity, "init": banana.start, **settings},
        draws=draws,
        precision="float32",
        seed=int(stopped.attrs["seed"]),
    )
    assert resumed.attrs["complete"] == "true"
    assert_array_equal(resumed["x"], expected.draws)
