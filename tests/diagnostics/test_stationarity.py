import numpy as np
import pytest
from scipy import stats

from jmcmc.diagnostics import stationarity


def autoregression(rho, snapshots, chains, size=1):
    values = np.random.default_rng(0).normal(size=(snapshots, size, chains))
    for step in range(1, snapshots):
        values[step] = rho * values[step - 1] + np.sqrt(1 - rho**2) * values[step]
    return values


def test_batch_variance_is_the_exact_variance_of_a_chain_mean():
    measured = stationarity.measure(autoregression(0.8, 32, 20_000), lags=True)
    lags = abs(np.subtract.outer(np.arange(32), np.arange(32)))
    assert measured.batch_variance[0, 0] == pytest.approx(
        np.mean(0.8**lags), rel=4.5 * np.sqrt(2 / 20_000)
    )
    assert measured.late_correlation.max() < 0.1


def test_drift_scores_are_standard_without_drift_and_large_with_it():
    values = autoregression(0.5, 32, 64, size=500)
    scores = stationarity.measure(values, lags=False).drift_t[:, 0]
    assert stats.kstest(scores, "t", (63,)).pvalue > 1e-4
    values[:8] += 1.5
    assert (stationarity.measure(values, lags=False).drift_t[:, 0] < -5).all()


@pytest.mark.parametrize("chains", [8, 32, 4096])
@pytest.mark.parametrize("tests", [1, 2000])
def test_the_limit_is_the_t_quantile(chains, tests):
    exact = stats.t.isf(0.005 / (2 * tests), chains - 1)
    assert stationarity.score_limit(chains, tests, 0.005) == pytest.approx(exact, rel=0.04)


def test_modes_apart_only_along_a_diagonal_are_found():
    values = autoregression(0.0, 32, 128, size=200)
    assert (
        stationarity.measure(
            stationarity.principal_component(values), lags=False
        ).batch_variance.max()
        < 0.1
    )
    values += 0.25 * np.random.default_rng(1).choice([-1, 1], 128)
    assert stationarity.measure(values, lags=False).batch_variance.max() < 0.3
    assert (
        stationarity.measure(stationarity.principal_component(values), lags=False).batch_variance[
            0, 0
        ]
        > 0.8
    )


def test_a_chain_is_called_stuck_only_when_chance_cannot_explain_it():
    values = autoregression(0.0, 32, 100)
    values[..., 7] = 1
    assert stationarity.stuck_chains(values).tolist() == [7]
    assert stationarity.stuck_chains(values > 2).size == 0
