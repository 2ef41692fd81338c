import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from jmcmc.diagnostics.moments import Moments

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FIELDS = "mean", "sd", "mcse", "ess", "rhat", "chain_means"


def moments_of(draws, cuts=()):
    moments = Moments.empty(len(draws), draws.shape[2])
    for chunk in np.split(draws, sorted(cuts), axis=1):
        moments = moments.update(chunk)
    return moments


def assert_same(first, second):
    assert first.count == second.count
    for name in FIELDS:
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), 1e-8, 1e-12)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    chains=st.sampled_from([1, 5, 40, 130]),
    length=st.integers(2, 1500),
    cuts=st.lists(st.integers(0, 1500), max_size=6),
)
def test_chunking_changes_nothing(chains, length, cuts):
    draws = np.random.default_rng(0).normal(5, 2, (chains, length, 2))
    moments = moments_of(draws, cuts)
    assert_same(moments, moments_of(draws))
    np.testing.assert_allclose(moments.chain_means, draws.mean(axis=1))
    np.testing.assert_allclose(moments.sd, draws.std(axis=(0, 1), ddof=1))


@pytest.mark.parametrize("length", [0, 1, 3, 77, 3000])
def test_joined_parts_equal_the_whole(length):
    draws = np.random.default_rng(0).normal(size=(200, length, 2))
    parts = [moments_of(part) for part in np.split(draws, [1, 4, 60])]
    assert_same(Moments.join(parts), moments_of(draws))
    assert_same(Moments.join(parts[:2]), moments_of(draws[:4]))


@pytest.mark.parametrize(("chains", "length"), [(1, 30_000), (8, 3000), (200, 100), (5000, 3)])
def test_ess_matches_an_autoregression(chains, length):
    noise = np.random.default_rng(0).normal(size=(chains, length, 40))
    noise[:, 1:] *= 0.6
    moments = moments_of(lfilter([1], [1, -0.8], noise, axis=1))
    lags = np.arange(1, length)
    exact = (1 + 2 * np.sum((1 - lags / length) * 0.8**lags)) / (chains * length)
    ratios = moments.mcse**2 / exact
    # Geyer's sum over the batches leans high, by less than one estimate's own spread.
    assert abs(ratios.mean() - 1) < ratios.std() < 0.25


def test_rhat_is_the_classical_split_form():
    draws = np.random.default_rng(0).normal(size=(4, 1024, 1)) + np.linspace(0, 2, 1024)[:, None]
    halves = draws.reshape(8, 512)
    ratio = halves.mean(axis=1).var(ddof=1) / halves.var(axis=1, ddof=1).mean()
    assert moments_of(draws).rhat == pytest.approx(np.sqrt(511 / 512 + ratio))


def test_unequal_halves_raise_no_false_alarm():
    draws = np.random.default_rng(0).normal(size=(5000, 65, 1))
    assert moments_of(draws).rhat == pytest.approx(1, abs=4 * np.sqrt(2 / 10_000) / 65)


def test_a_billion_float32_draws_with_a_large_offset():
    chunk = (1e6 + np.random.default_rng(0).normal(size=(1, 2**20, 1))).astype(np.float32)
    exact = chunk.astype(np.float64)
    # The state that 1,000 copies of the chunk leave, each filling one batch.
    filled = (np.arange(1024) < 1000)[None, :, None]
    moments = Moments(np.array(1000 * 2**20), filled * exact.mean(), filled * exact.var() * 2**20)
    for _ in range(30):
        moments = moments.update(chunk)
    assert moments.count == 1030 * 2**20
    assert moments.batch_means.size == 1024
    assert moments.mean == pytest.approx(exact.mean(), abs=1e-8)
    assert moments.sd == pytest.approx(exact.std(), rel=1e-8)


@pytest.mark.parametrize("chains", [3, 500])
def test_stuck_and_broken_scalars(chains):
    draws = np.full((chains, 300, 3), 0.1)
    draws[..., 1] *= np.arange(chains)[:, None]
    draws[0, 5, 2] = np.inf
    moments = moments_of(draws, [7, 100])
    np.testing.assert_array_equal(moments.ess, [0, 0, np.nan])
    assert moments.rhat[1] > 10
    assert np.isnan(moments.rhat[[0, 2]]).all()


def test_state_is_plain_arrays_and_is_never_changed_in_place():
    before = moments_of(np.ones((2, 3, 1), bool))
    leaves, structure = jax.tree.flatten(before)
    assert all(type(leaf) is np.ndarray for leaf in leaves)
    saved = structure.unflatten([leaf.copy() for leaf in leaves])
    before.update(np.zeros((2, 3, 1), int))
    np.testing.assert_array_equal(before.batch_means, saved.batch_means)


def test_mismatches_are_refused():
    with pytest.raises(ValueError, match=r"\(2, draws, 1\)"):
        Moments.empty(2, 1).update(np.zeros((3, 2, 1)))
    with pytest.raises(ValueError, match="equal"):
        Moments.join([Moments.empty(2, 1), moments_of(np.zeros((2, 1, 1)))])
