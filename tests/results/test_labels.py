"""Whatever labels ``to_arviz`` takes, ``save`` takes."""

import datetime as dt
import enum
from decimal import Decimal

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jmcmc

Side = enum.Enum("Side", ["LEFT", "RIGHT"])
X = np.arange(16.0).reshape(2, 4, 2)
RUN = jmcmc.Run(draws={"x": X}, log_likelihood={"y": -X})
DIMS = {"x": ["at"], "y": ["at"]}
DAYS = np.array(["2024-03-30", "2024-03-31"], "datetime64[ns]")
# The labels given, and those that ArviZ finds in the file.
CASES = {
    "dates": ([dt.date(2024, 3, 30), dt.date(2024, 3, 31)], DAYS),
    "old dates": ([dt.date(1066, 10, 14), dt.date(2024, 1, 1)], ["1066-10-14", "2024-01-01"]),
    "far apart": ([dt.date(1700, 1, 1), dt.date(2024, 1, 1)], ["1700-01-01", "2024-01-01"]),
    "datetime64": (DAYS.astype("datetime64[D]"), DAYS),
    "naive": ([dt.datetime(2024, 3, 30), dt.datetime(2024, 3, 31)], DAYS),
    "zone": (pd.DatetimeIndex(DAYS, tz="Europe/Paris"), DAYS - np.timedelta64(1, "h")),
    "utc": ([dt.datetime(2024, 3, day, tzinfo=dt.UTC) for day in (30, 31)], DAYS),
    "times": ([dt.time(9), dt.time(17, 30)], ["09:00:00", "17:30:00"]),
    "periods": (pd.period_range("2024Q1", periods=2, freq="Q"), ["2024Q1", "2024Q2"]),
    "intervals": (pd.interval_range(0, 2), ["(0, 1]", "(1, 2]"]),
    "categories": (pd.Categorical(["b", "a"]), ["b", "a"]),
    "bins": (pd.cut([1, 7], [0, 5, 10]), ["(0, 5]", "(5, 10]"]),
    "timedeltas": ([dt.timedelta(0), dt.timedelta(1)], DAYS - DAYS[0]),
    "timedelta64": (pd.to_timedelta([0, 1], "D"), DAYS - DAYS[0]),
    "tuples": ([("a", 1), ("b", 2)], ["(a, 1)", "(b, 2)"]),
    "multi-index": (pd.MultiIndex.from_product([["a"], [1, 2]]), ["(a, 1)", "(a, 2)"]),
    "none": ([None, 3], ["None", "3"]),
    "mixed": (np.array([1, "1"], object), ["1", "'1'"]),
    "boxed numbers": (np.array([1, 2], object), [1, 2]),
    "huge": ([2**70, 1], [str(2**70), "1"]),
    "decimals": ([Decimal("0.10"), Decimal(2)], ["0.10", "2"]),
    "bytes": ([b"a", b"\xff"], ["a", "\\xff"]),
    "nul": (["a\0b", "é"], ["a\\x00b", "é"]),
    "complex": ([1j, 2 + 0j], ["1j", "(2+0j)"]),
    "booleans": ([False, True], [False, True]),
}


@pytest.mark.parametrize(("given", "plain"), CASES.values(), ids=CASES)
def test_labels_read_back(tmp_path, given, plain):
    path = tmp_path / "run.nc"
    RUN.save(path, {"at": given}, DIMS)
    assert_array_equal(az.from_netcdf(path).posterior["at"], plain)
    exported, opened = RUN.to_arviz({"at": given}, DIMS), jmcmc.open_draws(path)
    for group in "posterior", "log_likelihood":
        assert list(opened[group].indexes["at"]) == list(exported[group].indexes["at"])
    assert_array_equal(opened.posterior["x"], X)


def test_a_time_keeps_its_zone(tmp_path):
    RUN.save(tmp_path / "run.nc", {"at": CASES["zone"][0]}, DIMS)
    first = jmcmc.open_draws(tmp_path / "run.nc").posterior.indexes["at"][0]
    assert (str(first.tz), first.hour) == ("Europe/Paris", 0)


def test_labels_of_a_users_own_type_become_text(tmp_path):
    RUN.save(tmp_path / "run.nc", {"at": list(Side)}, DIMS)
    for read in az.from_netcdf, jmcmc.open_draws:
        assert_array_equal(read(tmp_path / "run.nc").posterior["x"].sel(at="Side.RIGHT"), X[..., 1])


def test_labels_that_another_program_changed_are_not_put_back(tmp_path):
    RUN.save(tmp_path / "run.nc", {"at": CASES["periods"][0]}, DIMS)
    with h5netcdf.File(tmp_path / "run.nc", "a") as file:
        file["posterior"]["at"][0] = "winter"
    assert list(jmcmc.open_draws(tmp_path / "run.nc").posterior["at"]) == ["winter", "2024Q2"]
