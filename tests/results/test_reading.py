"""A saved run reads back as what is in the file now, and stays what it was when opened."""

import copy
import pickle
import shutil
import tracemalloc

import arviz as az
import h5netcdf
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import jmcmc
from jmcmc.checkpoint import codec, columns
from jmcmc.cli import main
from jmcmc.results.summary import summarise_file
from tests.sampler.runs import WALK, sample

SMALL, LARGE = 3, 3000


def saved(path, seed, size):
    x = np.random.default_rng(seed).normal(seed, size=(4, 100, size))
    run = jmcmc.Run(draws={"x": x}, derived={"big": x[..., 0] > seed, "z": x[..., 1] * 1j})
    run.save(path)
    return run


@pytest.mark.slow
@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_each_opening_keeps_its_own_run(tmp_path, size):
    path, runs, opened = tmp_path / "run.nc", [], []
    # With room for one open file, xarray would open the others again by their path.
    with xr.set_options(file_cache_maxsize=1):
        for seed in range(3):
            runs.append(saved(path, seed, size))
            opened.append(jmcmc.open_draws(path))
        path.unlink()
        for run, data in zip(runs, opened, strict=True):
            for each in data, copy.deepcopy(data), pickle.loads(pickle.dumps(data)):
                for name, values in (run.draws | run.derived).items():
                    assert_array_equal(each.posterior[name].values, values, strict=True)


def test_summaries_are_of_the_file_as_it_is_now(tmp_path, capsys):
    path = tmp_path / "run.nc"
    saved(path, 0, SMALL)
    held = jmcmc.open_draws(path), az.from_netcdf(path)
    second = saved(path, 700, 2)
    assert summarise_file(path).equals(second.summary())
    assert main(["summary", str(path)]) == 0
    printed = capsys.readouterr().out
    assert "x[1]" in printed and "x[2]" not in printed
    assert held[0].posterior["x"].shape == (4, 100, SMALL)


def test_a_file_changed_in_place_is_never_mixed_in(tmp_path):
    path = tmp_path / "run.nc"
    second = saved(tmp_path / "other.nc", 1, LARGE - 1)
    saved(path, 0, LARGE)
    first = jmcmc.open_draws(path)
    shutil.copyfile(tmp_path / "other.nc", path)
    assert_array_equal(jmcmc.open_draws(path).posterior["x"], second.draws["x"])
    with pytest.raises(ValueError, match="changed in place"):
        first.posterior["x"].load()


def test_large_draws_are_read_only_where_indexed(tmp_path):
    x = saved(tmp_path / "run.nc", 0, LARGE).draws["x"]
    jmcmc.open_draws(tmp_path / "run.nc").posterior["x"][0, 0].load()
    tracemalloc.start()
    lazy = jmcmc.open_draws(tmp_path / "run.nc").posterior["x"]
    assert_array_equal(lazy[:, :, 7], x[:, :, 7])
    assert_array_equal(lazy[[3, 0], 5, [9, 2, 2]], x[[3, 0], 5][:, [9, 2, 2]])
    assert lazy[1, -1, 4] == x[1, -1, 4]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4


def test_a_file_that_arviz_compressed_still_opens(tmp_path):
    run = saved(tmp_path / "run.nc", 0, LARGE)
    posterior = jmcmc.open_draws(tmp_path / "run.nc").posterior
    xr.Dataset({"x": posterior["x"]}, attrs=posterior.attrs).to_netcdf(
        tmp_path / "again.nc", group="posterior", engine="h5netcdf", encoding={"x": {"zlib": True}}
    )
    assert_array_equal(jmcmc.open_draws(tmp_path / "again.nc").posterior["x"], run.draws["x"])


@pytest.fixture(scope="module")
def small_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("small") / "run.nc"
    saved(path, 0, SMALL)
    return path


@pytest.mark.parametrize("group", ["/", "posterior"])
@pytest.mark.parametrize(
    ("version", "message"),
    [(99, "format 99.*Upgrade"), *[(bad, "damaged") for bad in ("1", 0, -1, 1.5, np.nan, [1, 2])]],
)
def test_every_reader_refuses_an_unknown_format(
    small_file, tmp_path, capsys, group, version, message
):
    path = shutil.copy(small_file, tmp_path / "run.nc")
    with h5netcdf.File(path, "a") as file:
        (file if group == "/" else file[group]).attrs["jmcmc_format"] = version
    for read in jmcmc.open_draws, summarise_file:
        with pytest.raises(ValueError, match=message):
            read(path)
    assert main(["summary", str(path)]) != 0
    assert "format" in capsys.readouterr().err


@pytest.mark.parametrize("loaded_bytes", [0, 2**26])
def test_a_checkpoint_deleted_and_written_again(tmp_path, monkeypatch, loaded_bytes):
    monkeypatch.setattr(columns, "_MOST_LOADED_BYTES", loaded_bytes)
    folder, held = tmp_path / "walk", []
    for seed in 1, 2:
        shutil.rmtree(folder, ignore_errors=True)
        held.append((sample(WALK, seed=seed, checkpoint=folder), jmcmc.open_draws(folder)))
    for seed, (run, opened) in enumerate(held, 1):
        expected = sample(WALK, seed=seed).draws
        assert_array_equal(run.draws, expected)
        assert_array_equal(opened.posterior["x"], expected)


@pytest.mark.parametrize("version", [0, True, "1"])
def test_a_checkpoint_with_a_malformed_format_is_refused(tmp_path, version):
    sample(WALK, checkpoint=tmp_path)
    (state,) = tmp_path.glob("*/state-*.npz")
    with state.open("wb") as file:
        codec.write(file, codec.pack({"format": version}))
    with pytest.raises(ValueError, match="damaged.*its format is"):
        jmcmc.open_draws(tmp_path)
