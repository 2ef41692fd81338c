import tracemalloc

import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from jmcmc.diagnostics import columns
from jmcmc.diagnostics.ess import ess, ess_below, mcse

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ar1(rho, *shape):
    noise = np.random.default_rng(0).normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=1)


def exact_time(rho, length):
    lags = np.arange(1, length)
    return 1 + 2 * np.sum((1 - lags / length) * rho**lags)


@pytest.mark.parametrize("rho", [-0.9, -0.3, 0.0, 0.6, 0.8, 0.99])
@pytest.mark.parametrize("shape", [(1, 1001), (4, 16), (3, 19), (16, 84), (128, 250)])
def test_long_chains_equal_arviz(rho, shape):
    draws = ar1(rho, *shape, 5)
    expected = [float(az.ess(draws[..., i], method="mean")) for i in range(5)]
    np.testing.assert_allclose(ess(draws), expected, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.9])
def test_one_long_chain_has_the_exact_time(rho):
    times = 100_000 / ess(ar1(rho, 1, 100_000, 16))
    # Geyer's sum is biased upwards by about one standard deviation of a single estimate at most.
    assert abs(times.mean() - (1 + rho) / (1 - rho)) < 1.5 * times.std()
    assert times.std() < 0.1 * times.mean()


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.9])
@pytest.mark.parametrize("length", [1, 2, 3, 10])
def test_many_short_chains_have_the_exact_ess(rho, length):
    draws = ar1(rho, 4096, length)
    expected = draws.size / exact_time(rho, length)
    error = np.sqrt(2 / 4095)
    assert ess(draws) == pytest.approx(expected, rel=4 * error)
    assert mcse(draws) == pytest.approx(expected**-0.5, rel=2 * error)


@pytest.mark.parametrize("shape", [(1, 500), (4, 100), (4096, 2), (2048, 50)])
def test_chains_that_never_move_have_no_ess(shape):
    frozen = np.broadcast_to(ar1(0, shape[0], 1), shape)
    for draws in np.full(shape, 0.1), frozen:
        assert ess(draws) == 0
        assert np.isnan(mcse(draws))


def test_one_chain_stuck_far_away_ruins_the_ess():
    draws = ar1(0, 1000, 200)
    draws[0] = 100
    assert ess(draws) < 1500


def test_a_shared_drift_is_not_mixing():
    draws = ar1(0, 2048, 1) + np.arange(20.0)
    assert ess(draws) == pytest.approx(2048)


@pytest.mark.parametrize("shape", [(1, 9), (2, 4), (4, 8)])
def test_a_handful_of_draws_never_counts_for_more(shape):
    assert ess(ar1(0.9, *shape, 50)).max() <= np.prod(shape)


def test_scale_offset_and_bad_values_stay_in_their_own_column():
    base = ar1(0.5, 2, 200)
    draws = np.stack([base, base * 1e200, base * 1e-200, base + 1e8, base, base], axis=-1)
    draws[0, 3, 4:] = np.nan, np.inf
    np.testing.assert_allclose(ess(draws), [ess(base)] * 4 + [np.nan] * 2, rtol=1e-6)
    assert np.isnan(ess(np.empty((4, 0, 2)))).all()


def test_a_strided_memmap_is_read_in_slabs(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "SLAB_VALUES", 2**16)
    disk = np.memmap(tmp_path / "draws", np.float32, "w+", shape=(8, 2048, 10, 10))
    disk[:, :, 3, 7] = ar1(0.5, 2048, 8).T
    draws = disk.transpose(1, 0, 3, 2)
    tracemalloc.start()
    result = ess(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < disk.nbytes / 2
    assert result[7, 3] == pytest.approx(ess(draws[:, :, 7, 3]))
    assert np.count_nonzero(result) == 1


def test_bad_arguments():
    with pytest.raises(ValueError, match="chain, draw"):
        ess(np.zeros(10))
    with pytest.raises(TypeError, match="real numbers"):
        ess([["a"]])


@pytest.mark.parametrize("chains", [1, 16, 128])
def test_a_rough_ess_is_exact_near_the_goal_and_never_hides_a_shortfall(chains):
    rng = np.random.default_rng(chains)
    memory, length = np.linspace(-0.5, 0.99, 60), 12_800 // chains
    draws = rng.normal(size=(chains, length, 60))
    for step in range(1, length):
        draws[:, step] = memory * draws[:, step - 1] + np.sqrt(1 - memory**2) * draws[:, step]
    draws[..., 0] = 1
    exact, rough = ess(draws), ess_below(draws, 1000)
    assert (exact < 1000).sum() > 3 and (exact != rough).sum() > 20
    np.testing.assert_allclose(rough[exact < 1500], exact[exact < 1500])
    assert (rough[exact != rough] > 3000).all()
