"""The estimators behind tuning, on exact inputs."""

import tracemalloc

import numpy as np
import pytest

from jmcmc.adaptation import metric as metrics
from jmcmc.adaptation.covariance import fit_covariance
from jmcmc.adaptation.fisher import fit_fisher
from jmcmc.adaptation.step_size import StepSize, excess, trajectory_excess
from jmcmc.adaptation.trajectory import Trajectory


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fisher(form, real, gradient):
    old = metrics.identity(form, real.shape[1], np.float64)
    return fit_fisher(old, real, gradient, reach=1e6)[0]


def test_the_dense_metric_of_a_gaussian_is_exact_from_unconverged_points(rng):
    # The ridge's error grows with the condition number, which a random matrix leaves to luck.
    root = np.array([[2.0, 0.0, 0.0], [1.0, 1.0, 0.0], [-1.0, 2.0, 3.0]])
    real = 100 + rng.exponential(size=(10, 3))
    metric = fisher("dense", real, -real @ np.linalg.inv(root @ root.T))
    np.testing.assert_allclose(metric.as_setting(), root @ root.T, rtol=2e-3)


def test_the_diagonal_metric_of_a_correlated_pair(rng):
    covariance = np.array([[1, 0.8], [0.8, 1]])
    real = rng.multivariate_normal([0, 0], covariance, 40_000)
    metric = fisher("diagonal", real, -real @ np.linalg.inv(covariance))
    np.testing.assert_allclose(metric.scale**2, np.sqrt(1 - 0.8**2), rtol=4.5 / 200)


def test_the_low_rank_metric_finds_a_long_direction_without_a_square_matrix(rng):
    size = 10_000
    long = np.ones(size) / np.sqrt(size)
    white = rng.normal(size=(256, size))
    along = np.outer(white @ long, long)
    real, gradient = white + 99 * along, -(white - 0.99 * along)
    tracemalloc.start()
    metric = fisher("low_rank", real, gradient)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 3
    assert np.linalg.norm(metric.whiten(100 * long)) < 40


def test_one_wild_gradient_does_not_set_the_metric(rng):
    real = 3 * rng.normal(size=(1000, 2))
    gradient = -real / 9
    gradient[0] = 1e12
    np.testing.assert_allclose(fisher("diagonal", real, gradient).scale, 3, rtol=0.1)


def test_noise_is_shrunk_out_of_a_covariance_and_signal_is_kept(rng):
    old = metrics.identity("dense", 20, np.float64)
    real = rng.normal(size=(100, 20))
    assert np.linalg.cond(np.cov(real.T)) > 4
    assert np.linalg.cond(fit_covariance(old, real, 100).as_setting()) < 2
    real[:, 1] = real[:, 0] + 1e-3 * real[:, 1]
    covariance = fit_covariance(old, real, 100).as_setting()
    assert covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]) > 0.9999


def test_the_step_size_finds_the_exact_root():
    step = StepSize.at(1e-4)
    for _ in range(20):
        step = step.steered(excess(2 / np.pi * np.arctan(2 / step.value), 0.44), 1.3, 5)
    assert step.value == pytest.approx(2 / np.tan(0.22 * np.pi), rel=1e-3)


@pytest.mark.parametrize("chains", [3, 1000])
def test_a_stuck_chain_cannot_drive_the_step_size_to_zero(chains):
    step = StepSize.at(1.0)
    for _ in range(200):
        acceptance = np.full((5, chains), np.exp(-(step.value**2)))
        acceptance[:, 0] = 0
        step = step.steered(trajectory_excess(acceptance, acceptance < 0, 0.8), 3, 2)
    # Among few it stops where the others accept 0.995; among many the stuck one counts as 0.1.
    others = 0.995 if chains == 3 else (chains - 1) / (chains / 0.8 - 10)
    assert step.value == pytest.approx(np.sqrt(-np.log(others)), rel=1e-2)


def check_the_length_climbs():
    """Under exact dynamics on N(0, 1) the criterion is sin(t)^2 / sqrt(t): best at tan t = 4t."""
    trajectory = Trajectory.initial(1)._replace(log_multiple=np.log(0.2))
    for _ in range(60):
        time = trajectory.length
        jump = np.array([np.sin(time) ** 2, time * np.sin(2 * time)]).reshape(1, 2, 1)
        trajectory = trajectory.climbed(jump, outside=0)
    assert trajectory.length == pytest.approx(1.39325, rel=1e-3), "the length is wrong"


def test_the_trajectory_length_climbs_to_the_optimum_of_its_criterion():
    check_the_length_climbs()
