"""Several devices, and two real hosts. The checks that they make themselves are in spread.py."""

import socket

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmcmc
from tests.sampler.runs import child, finish, sample
from tests.sampler.spread import FIXED, POOLED, assert_normal

pytestmark = pytest.mark.slow


def test_chains_are_spread_over_devices(tmp_path):
    flags = "--xla_force_host_platform_device_count=3"
    finish(
        child("tests.sampler.spread", tmp_path / "run", cache=tmp_path / "cache", XLA_FLAGS=flags)
    )


def test_two_hosts_make_one_run(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    cache = tmp_path / "cache"
    finish(*(child("tests.sampler.spread", tmp_path, host, port, cache=cache) for host in (0, 1)))

    for name in ("fixed", "fresh", "summary", "pooled", "stopped"):
        assert len({(tmp_path / f"{name}-{host}.txt").read_text() for host in (0, 1)}) == 1, name
    opened = lambda name: jmcmc.open_draws(*tmp_path.glob(f"{name}-?.nc")).posterior

    fixed, alone = opened("fixed")["x"], sample(FIXED)
    assert_allclose(fixed, alone.draws, atol=1e-4)
    assert_array_equal(fixed["chain"], range(67))
    for chains in (40, slice(30, 40, 3), [66, 0, 33]):
        assert_array_equal(fixed[chains, 5:9, 1], fixed.values[chains, 5:9, 1])

    summary = pd.read_csv(tmp_path / "summary-1.csv", index_col=0)
    assert_allclose(summary, sample(FIXED, keep="summary", min_ess=5000).summary(), atol=1e-3)

    pooled = opened("pooled")
    assert (pooled.attrs["converged"], pooled.attrs["complete"]) == ("true", "true")
    assert_normal(pooled["x"].values)
    assert 3000 <= jmcmc.Run(draws=pooled["x"].values).summary()["ess"].min() < 6000
    assert_array_equal(jmcmc.open_draws(tmp_path / "run").posterior["x"], pooled["x"])
    assert opened("stopped").attrs["complete"] == "false"

    with pytest.raises(ValueError, match="67 chains, and these paths hold chains 0 to 32"):
        jmcmc.open_draws(tmp_path / "fixed-0.nc")
    with pytest.raises(ValueError, match="the number of hosts was 2 and is now 1"):
        sample(POOLED, checkpoint=tmp_path / "run")
