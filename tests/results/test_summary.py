from dataclasses import replace

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest

from jmcmc.diagnostics.moments import Moments
from jmcmc.diagnostics.rhat import nested_rhat
from jmcmc.results.run import Run
from jmcmc.results.summary import summarise_file

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def test_rows_columns_and_values():
    cov = normal(4, 100, 2, 2)
    run = Run(draws={"z": {"cov": cov}}, derived={"big": cov[..., 0, 0] > 1})
    table = run.summary()
    assert list(table.columns) == [
        "mean",
        "sd",
        "mcse",
        "ess",
        "rhat",
        "q5",
        "q50",
        "q95",
        "nested_rhat",
    ]
    assert list(table.index) == ["z.cov[0, 0]", "z.cov[0, 1]", "z.cov[1, 0]", "z.cov[1, 1]", "big"]
    x = cov[..., 1, 0]
    effective, sd = float(az.ess(x, method="mean")), x.std(ddof=1)
    expected = [x.mean(), sd, sd / effective**0.5, effective, float(az.rhat(x))]
    expected += [*np.percentile(x, [5, 50, 95]), np.nan]
    np.testing.assert_allclose(table.loc["z.cov[1, 0]"], expected)


@pytest.mark.parametrize("length", [1, 2, 3])
def test_short_chains_use_superchains_without_those_left_out(length):
    draws, ids = normal(2048, length), np.arange(2048) % 16
    draws[:16], ids[:16] = 1e3, -1
    row = Run(draws=draws, superchains=ids).summary().loc["x"]
    assert row.rhat == pytest.approx(nested_rhat(draws[16:], ids[16:]))
    assert np.isfinite(row.ess)
    ids[16:19] = -1
    assert Run(draws=draws, superchains=ids).summary().rhat["x"] < 1.02


def test_short_chains_fall_back_on_the_anchor():
    anchor, draws = normal(2048, 3), normal(2048, 1, 3)
    draws[:, 0, 1] += anchor[:, 1]
    anchor[:, 2] = 0
    run = Run(draws={"a": draws[..., 0], "b": draws[..., 1:]}, derived={"d": -draws[..., 1]})
    assert run.summary().rhat.isna().all()
    rhat = replace(run, anchor=anchor).summary().rhat
    assert rhat["a"] < 1.02
    assert rhat["b[0]"] > 1.3
    assert np.isnan(rhat["b[1]"])
    assert rhat["d"] == pytest.approx(rhat["b[0]"])


def test_frozen_short_chains_do_not_pass():
    run = Run(draws=np.repeat(normal(2048, 1), 3, axis=1), superchains=np.arange(2048) % 16)
    assert run.summary().loc["x", ["ess", "rhat"]].tolist() == [0, np.inf]


@pytest.mark.parametrize("length", [1, 50])
def test_moments_give_the_same_table_without_quantiles(length):
    draws, ids = normal(2048, length, 2), np.arange(2048) % 16
    moments = Moments.empty(2048, 2).update(draws)
    table = Run(moments=moments, moment_names=["x[0]", "x[1]"], superchains=ids).summary()
    full = Run(draws=draws, superchains=ids).summary()
    pd.testing.assert_frame_equal(table, full[table.columns], rtol=1e-3)


def test_no_draws_and_non_finite_draws():
    assert Run(draws=np.empty((4, 0, 2))).summary().isna().all(axis=None)
    draws = normal(4, 20, 2)
    draws[0, 0, 0] = np.inf
    assert Run(draws=draws).summary()[["ess", "rhat"]].isna().sum(axis=1).tolist() == [2, 0]


@pytest.mark.parametrize("length", [0, 2, 30])
def test_a_saved_file_gives_the_same_table(tmp_path, length):
    draws = {"z/é": normal(64, length, 2), "chain": normal(64, length)}
    run = Run(draws=draws, derived={"a": draws["chain"] > 0}, anchor=normal(64, 3))
    run.save(tmp_path / "run.nc")
    pd.testing.assert_frame_equal(summarise_file(tmp_path / "run.nc"), run.summary())


def test_bad_files(tmp_path):
    path = tmp_path / "run.nc"
    with pytest.raises(FileNotFoundError, match="no file"):
        summarise_file(path)
    path.write_text("mean,sd")
    with pytest.raises(ValueError, match="not a readable netCDF"):
        summarise_file(path)
    h5netcdf.File(path, "w").close()
    with pytest.raises(ValueError, match="no posterior group"):
        summarise_file(path)
    Run(draws=normal(2, 5)).save(path)
    with h5netcdf.File(path, "a") as file:
        file["posterior"].attrs["jmcmc_format"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        summarise_file(path)


def short_autoregressions(gap):
    """512 chains of 6 draws with a lag-one correlation of 0.9, ``gap`` steps after an anchor."""
    path = [normal(512)]
    for noise in normal(gap + 6, 512):
        path.append(0.9 * path[-1] + 0.19**0.5 * noise)
    return Run(draws=np.stack(path[-6:], 1), anchor=path[0][:, None], converged=True)


def test_the_table_says_when_nested_rhat_applies(tmp_path):
    run = short_autoregressions(gap=80)
    table = run.summary()
    assert table.rhat["x"] > 1.5 and table.nested_rhat["x"] < 1.02
    assert "nested_rhat applies" in repr(table) and "holds here" in run._repr_html_()
    run.save(tmp_path / "run.nc")
    assert summarise_file(tmp_path / "run.nc").attrs == table.attrs
    assert "not so for x" in short_autoregressions(gap=1).summary().attrs["note"]
    for other in (replace(run, converged=False), replace(run, draws=normal(512, 400))):
        assert "applies" not in repr(other.summary()) + other._repr_html_()


def test_nested_rhat_of_long_chains_is_over_their_superchains():
    draws, ids = normal(64, 50) + normal(64, 1), np.arange(64) // 8
    table = Run(draws=draws, superchains=ids).summary()
    assert table.nested_rhat["x"] == pytest.approx(nested_rhat(draws, ids))
