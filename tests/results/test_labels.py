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


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """One run with a variable and an axis for each case: exported, and read by ArviZ and jmcmc."""
    coords = {case: given for case, (given, _) in CASES.items()} | {"own type": list(Side)}
    dims = {f"x {case}": [case] for case in coords}
    run = jmcmc.Run(draws=dict.fromkeys(dims, X), log_likelihood={"y": -X})
    dims["y"] = ["zone"]
    path = tmp_path_factory.mktemp("labels") / "run.nc"
    run.save(path, coords, dims)
    return run.to_arviz(coords, dims), az.from_netcdf(path), jmcmc.open_draws(path)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_labels_read_back(saved, case):
    exported, by_arviz, opened = (data.posterior for data in saved)
    assert_array_equal(by_arviz[case], CASES[case][1])
    assert list(opened.indexes[case]) == list(exported.indexes[case])
    assert_array_equal(opened[f"x {case}"], X)


def test_a_time_keeps_its_zone_in_every_group(saved):
    exported, _, opened = saved
    for group in "posterior", "log_likelihood":
        times = opened[group].indexes["zone"]
        assert list(times) == list(exported[group].indexes["zone"])
        assert (str(times[0].tz), times[0].hour) == ("Europe/Paris", 0)


def test_labels_of_a_users_own_type_become_text(saved):
    for data in saved[1:]:
        assert_array_equal(data.posterior["x own type"].sel({"own type": "Side.RIGHT"}), X[..., 1])


def test_labels_that_another_program_changed_are_not_put_back(tmp_path):
    jmcmc.Run(draws=X).save(tmp_path / "run.nc", {"at": CASES["periods"][0]}, {"x": ["at"]})
    with h5netcdf.File(tmp_path / "run.nc", "a") as file:
        file["posterior"]["at"][0] = "winter"
    assert list(jmcmc.open_draws(tmp_path / "run.nc").posterior["at"]) == ["winter", "2024Q2"]
