"""An output folder of a released jmcmc is read, and extended in the precision that it began in."""

import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jmcmc

ARCHIVE = Path(__file__).parents[1] / "checkpoint" / "stored" / "format-2" / "command.tar.xz"


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["float32", "float64"])
def test_a_stored_folder_is_extended(folder, command, tmp_path):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    before = jmcmc.open_draws(f"{folder}/posterior.nc").posterior["slope"].values
    assert command("summary", f"{folder}/posterior.nc")[0] == 0
    status, _, errors = command("run", "line.toml", "--out", folder, "--draws", 400)
    assert (status, errors) == (0, "")
    after = jmcmc.open_draws(f"{folder}/posterior.nc").posterior["slope"].values
    assert (after.shape, after.dtype.name) == ((16, 400), folder)
    np.testing.assert_array_equal(after[:, :6], before)
    table, row = pd.read_csv("line.csv"), pd.read_csv(f"{folder}/summary.csv", index_col=0)
    slope = np.polyfit(table["x"], table["y"], 1)[0]
    assert abs(row.loc["slope", "mean"] - slope) < 4.5 * row.loc["slope", "mcse"]
