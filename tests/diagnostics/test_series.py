import numpy as np
import pytest
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

from jmcmc.diagnostics.series import geweke_z, max_ess_cut, mser, mser_cut

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def ar1(rho, *shape):
    noise = np.random.default_rng(0).normal(size=shape)
    noise[1:] *= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise, axis=0)


def test_geweke_is_standard_normal_at_stationarity():
    z = geweke_z(ar1(0.6, 10_000, 300))
    assert abs(z.mean()) < 4 / np.sqrt(300)
    assert abs(z.std() - 1) < 4 / np.sqrt(600)


def test_geweke_equals_direct_yule_walker_fits():
    def variance_of_mean(y):
        n = len(y)
        covariance = np.correlate(y - y.mean(), y - y.mean(), "full")[n - 1 :] / n
        fits = []
        for order in range(1, int(10 * np.log10(n)) + 1):
            phi = solve_toeplitz(covariance[:order], covariance[1 : order + 1])
            noise = covariance[0] - phi @ covariance[1 : order + 1]
            fits.append((n * np.log(noise) + 2 * order, noise / (n - order - 1), phi.sum()))
        _, noise, total = min(fits)
        return noise / (1 - total) ** 2

    y = lfilter([1], [1, -0.5, 0.3, -0.4], ar1(0, 2000))
    early, late = y[:200], y[1000:]
    error = np.sqrt(variance_of_mean(early) + variance_of_mean(late))
    assert geweke_z(y) == pytest.approx((early.mean() - late.mean()) / error)


def test_mser_known_values():
    z = np.array([9, 7, 5, 3, 1, 0, 1, 0, 1, 0, 1, 0])
    expected = [0.7130, 0.4478, 0.2360, 0.0933, 0.03125, 0.0350, 0.0417]
    np.testing.assert_allclose(mser(z, 1), expected, atol=5e-5)
    columns = np.repeat(np.c_[z, z + 1e9, np.arange(12), np.r_[1e30, z[1:]]], 5, axis=0)
    assert mser_cut(columns).tolist() == [20, 20, 30, 20]


def test_max_ess_equals_a_direct_search():
    def effective(y):
        n, y, time = len(y), y - y.mean(), 1.0
        for lag in range(1, n):
            rho = np.mean(y[lag:] * y[:-lag]) / y.var()
            if rho <= 0 and lag > 3:
                break
            time += 2 * (1 - lag / n) * rho
        return (n + 1) / max(1, time)

    series = ar1(0.5, 90, 6) + 10 * 0.9 ** np.arange(90)[:, None]
    expected = [np.argmax([effective(y[start:]) for start in range(89)]) for y in series.T]
    assert max_ess_cut(series).tolist() == expected


def test_constant_and_non_finite_series():
    series = np.c_[np.full(100, 0.1), np.full(100, np.nan), ar1(0, 100)]
    series[:10, 2] = -np.inf
    assert np.isnan(geweke_z(series)).all()
    assert mser_cut(series)[:2].tolist() == [0, 50]
    assert max_ess_cut(series)[:2].tolist() == [0, 98]
    assert min(mser_cut(series)[2], max_ess_cut(series)[2]) >= 10


def test_bad_arguments():
    with pytest.raises(ValueError, match="at least 20 values"):
        geweke_z(np.arange(19))
    with pytest.raises(ValueError, match="sum of at most 1"):
        geweke_z(np.arange(100), first=0.6)
    with pytest.raises(ValueError, match="at least 10 values"):
        mser_cut(np.arange(9))
