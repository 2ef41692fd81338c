import arviz as az
import numpy as np
import pytest
from scipy import stats

from jmcmc.diagnostics.rhat import nested_rhat, nested_rhat_threshold, rank_normalise, rhat

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("shape", [(2, 4), (4, 101), (300, 10)])
def test_rhat_equals_arviz(shape):
    draws = np.random.default_rng(0).normal(size=(*shape, 4))
    draws[0, :, 1] += 2
    draws[0, :, 2] *= 5
    draws[..., 3] = (2 * draws[..., 3]).round()
    expected = [float(az.rhat(draws[..., i])) for i in range(4)]
    np.testing.assert_allclose(rhat(draws), expected, rtol=1e-10)


def test_degenerate_chains_never_pass():
    assert np.isnan(rhat(np.ones((4, 50))))
    assert np.isnan(rhat(np.arange(12).reshape(4, 3)))
    assert rhat(np.repeat([[0.1], [0.7], [0.3]], 50, axis=1)) == np.inf
    assert np.isnan(nested_rhat(np.full((6, 3), 0.1), [0, 0, 0, 1, 1, 1]))
    assert nested_rhat(np.repeat([[0.1], [0.7]], 3, axis=0), [0, 0, 0, 1, 1, 1]) == np.inf


def test_rank_normalise_averages_ties():
    draws = np.random.default_rng(0).integers(5, size=(3, 20, 2))
    ranks = stats.rankdata(draws.reshape(60, 2), axis=0).reshape(draws.shape)
    np.testing.assert_allclose(rank_normalise(draws), stats.norm.ppf((ranks - 3 / 8) / 60.25))


@pytest.mark.parametrize("ids", [[0, 1, 0, 1], np.array([7, -2, 7, -2]), "abab", [(1,), None] * 2])
def test_nested_rhat_known_value_with_any_labels(ids):
    draws = np.arange(1, 17).reshape(4, 4)[[0, 2, 1, 3]]
    assert nested_rhat(draws, ids) == pytest.approx(2.0761369963)


def test_nested_rhat_takes_pytrees_and_nested_lists():
    one = [[1], [2], [3], [3], [5], [7]]
    vector = np.stack([one, one], axis=-1)
    found = nested_rhat({"a": one, "b": [vector, np.array(one)]}, [0, 0, 0, 1, 1, 1])
    np.testing.assert_allclose([found["a"], *found["b"][0], found["b"][1]], [1.6733200531] * 4)


@pytest.mark.parametrize(
    ("ids", "error", "message"),
    [
        ([0, 0, 0, 0], ValueError, "at least 2 superchains"),
        ([0, 0, 0, 1], ValueError, "0 has 3, 1 has 1"),
        ([0, 1], ValueError, "2 labels"),
        ([0, 1, 2, 3], ValueError, "larger superchains"),
        (2, TypeError, "one label for each chain"),
        (np.zeros((2, 2)), TypeError, "flat sequence"),
    ],
)
def test_nested_rhat_refuses_bad_labels(ids, error, message):
    with pytest.raises(error, match=message):
        nested_rhat(np.zeros((4, 1)), ids)


def test_threshold_has_its_stated_false_alarm_rate():
    assert nested_rhat_threshold(64, 32, 100) == pytest.approx(1.02639, abs=1e-5)
    draws = np.random.default_rng(0).normal(size=(128, 1, 20_000))
    alarms = nested_rhat(draws, np.arange(128) // 16) > nested_rhat_threshold(8, 16, 2, 0.1)
    assert abs(alarms.mean() - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 20_000)
