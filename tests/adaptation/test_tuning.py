"""Tuning through ``sample``, on Gaussians whose shape comes as data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc.burnin import Auto

pytestmark = [
    pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning"),
    pytest.mark.usefixtures("x64"),
    pytest.mark.slow,
]

KERNELS = [jmcmc.RandomWalk(), jmcmc.HMC()]
# The transitions in the shortest window of 128 chains, whose noise a tuned step inherits.
LEAST_WINDOW = 5 * 128
COVARIANCES = {
    "correlated": np.array([[1, 0.999999], [0.999999, 1]]),
    "scaled": np.diag([1e-3, 1e7]) ** 2,
}


def shaped(x, data):
    """A mixture of two Gaussians, with a spike of no mass at (50, 50) that no chain can leave."""
    logs = [
        data["log_heights"][i] - jnp.sum((data["whiteners"][i] @ (x - data["centres"][i])) ** 2) / 2
        for i in range(2)
    ]
    return jnp.where((x == 50).all(), 5.0, jnp.logaddexp(*logs))


def fit(kernel, whiteners, init=None, centres=0.0, log_heights=0.0, **options):
    data = {
        "whiteners": np.broadcast_to(whiteners, (2, 2, 2)),
        "centres": np.broadcast_to(centres, (2, 2)),
        "log_heights": np.broadcast_to(log_heights, 2),
    }
    init = np.zeros(2) if init is None else init
    return jmcmc.sample(shaped, init, kernel=kernel, data=data, seed=0, **options)


def tuned_shape(run):
    return run.kernel.covariance if isinstance(run.kernel, jmcmc.RandomWalk) else run.kernel.metric


def check_the_shape(name, kernel, chains=128, **options):
    whitener = np.linalg.inv(np.linalg.cholesky(COVARIANCES[name]))
    run = fit(kernel, whitener, chains=chains, **options)
    low, high = np.linalg.eigvalsh(whitener @ tuned_shape(run) @ whitener.T)
    assert 0 < high < 2 * low, "the shape is wrong"
    return run, whitener


@pytest.mark.parametrize("name", COVARIANCES)
@pytest.mark.parametrize(
    ("kernel", "chains"), [(KERNELS[0], 128), (KERNELS[0], 1), (KERNELS[1], 128)]
)
def test_extreme_shapes_are_learned(name, kernel, chains):
    run, whitener = check_the_shape(name, kernel, chains, draws=32_000 // chains)
    assert run.converged
    squares = run.expectation(lambda x: (whitener @ x) ** 2)
    assert (abs(squares.value - 1) < 4.5 * squares.mcse).all()
    assert (squares.ess > 2000).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_shape_is_learned_within_a_fixed_burn_in(kernel):
    check_the_shape("correlated", kernel, burn_in=600, draws=1)


def check_the_scale_of_a_walk(size, acceptance):
    # The sd is not 1, for which the untuned proposal is already the best.
    logdensity = lambda x: -jnp.sum((x / 30) ** 2) / 2
    run = jmcmc.sample(logdensity, np.zeros(size), kernel=KERNELS[0], chains=512, seed=0)
    rate, variance = run.stats["acceptance_rate"].mean(), np.diag(run.kernel.covariance).mean()
    assert rate == pytest.approx(acceptance, abs=0.02), "the step is wrong"
    assert variance == pytest.approx((30 * 2.38) ** 2 / size, rel=0.15), "the step is wrong"


@pytest.mark.parametrize(("size", "acceptance"), [(1, 0.44), (10, 0.26)])
def test_a_random_walk_finds_the_optimal_scale(size, acceptance):
    check_the_scale_of_a_walk(size, acceptance)


def fit_unwhitened_hmc(target=0.95):
    """With this metric the slowest direction keeps its sd of 10."""
    kernel = jmcmc.HMC(metric=np.ones(2), target_acceptance=target)
    return fit(kernel, np.diag([1, 0.1]), burn_in=300, draws=50)


def check_the_step_of_hmc():
    # Two targets, since exploring alone may happen to end near one.
    for target in (0.95, 0.7):
        rates = fit_unwhitened_hmc(target).stats["acceptance_rate"]
        error = rates.std() / LEAST_WINDOW**0.5
        assert abs(rates.mean() - target) < 4.5 * error, "the step is wrong"


def test_hmc_reaches_its_target_acceptance():
    check_the_step_of_hmc()


def check_the_length_of_hmc():
    def criterion(length):
        """Under exact dynamics, for times that are jittered by up to 60%."""
        times = np.multiply.outer(length / 10, np.linspace(0.4, 1.6, 100))
        return (np.sin(times) ** 2).mean(-1) / np.sqrt(length)

    best = criterion(np.linspace(1, 50, 500)).max()
    length = fit_unwhitened_hmc().kernel.trajectory_length
    assert criterion(length) > 0.9 * best, "the length is wrong"


def test_hmc_finds_the_length_that_suits_the_slowest_direction():
    check_the_length_of_hmc()


def check_the_scales_of_componentwise():
    sds = np.array([0.01, 100])
    run = fit(jmcmc.Componentwise(), np.diag(1 / sds), burn_in=300, draws=1)
    exact_rates = 2 / np.pi * np.arctan(2 * sds / run.kernel.scale)
    # No chance of acceptance has an sd above 0.5.
    assert (abs(exact_rates - 0.44) < 4.5 * 0.5 / LEAST_WINDOW**0.5).all(), "the step is wrong"


def test_componentwise_finds_a_scale_for_each_coordinate():
    check_the_scales_of_componentwise()


@pytest.mark.parametrize("burn_in", [0, 1, 5, 19, 20, 149])
@pytest.mark.parametrize("kernel", KERNELS)
def test_any_length_of_burn_in_is_exact_and_leaves_finite_tuning(kernel, burn_in):
    # The target is so narrow that the first windows accept nothing.
    run = fit(kernel, 1e6 * np.eye(2), burn_in=burn_in, draws=2, save_burn_in=True)
    assert run.burn_in == run.burn_in_draws.shape[1] == burn_in
    assert run.cost.burn_in.transitions == 128 * burn_in
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run.kernel))
    assert (np.linalg.eigvalsh(tuned_shape(run)) > 0).all()


@pytest.mark.parametrize("kernel", KERNELS)
def test_one_stuck_chain_is_reported_and_spoils_no_other(kernel):
    starts = np.zeros((128, 2))
    starts[77] = 50
    run = fit(kernel, np.eye(2), jmcmc.PerChain(starts), burn_in=Auto(max_steps=600))
    assert run.converged is False
    assert any("stuck (77)" in warning for warning in run.warnings)
    others = np.delete(run.draws, 77, axis=0)
    assert jmcmc.Run(draws=others).summary()["ess"].min() > 2000


@pytest.mark.parametrize("burn_in", ["auto", 300])
@pytest.mark.parametrize("kernel", KERNELS)
def test_a_flat_direction_ends_and_is_called_improper(kernel, burn_in):
    run = fit(kernel, np.diag([1.0, 0.0]), burn_in=burn_in, draws=20)
    # A number of steps is not judged.
    assert run.converged is (False if burn_in == "auto" else None)
    assert any("x[1]" in warning and "improper" in warning for warning in run.warnings)
    assert np.isfinite(run.draws).all()


def share_in_second_mode(kernel, width, log_height):
    starts = np.random.default_rng(0).normal(size=(128, 2)) * np.resize([1, width], 128)[:, None]
    centres = np.array([[0.0, 0.0], [30 * width, 0.0]])
    run = fit(
        kernel,
        np.stack([np.eye(2), np.eye(2) / width]),
        jmcmc.PerChain(starts + np.resize(centres, (128, 2))),
        centres,
        np.array([0.0, log_height]),
        burn_in=Auto(max_steps=400),
        draws=4,
    )
    return (run.draws[:, -1, 0] > 15 * width).mean(), run.restarts, run.converged


def check_a_heavy_mode_is_kept(kernel):
    # Equal masses, although the wide mode lies 46 lower in log density.
    outcome = share_in_second_mode(kernel, 1e10, -2 * np.log(1e10))
    assert outcome == (0.5, 0, False), "a real mode was lost"


def check_an_empty_mode_is_dropped(kernel):
    share, restarts, converged = share_in_second_mode(kernel, 1, -100.0)
    assert share == 0, "an empty mode was kept"
    assert converged is True
    assert 0 < restarts <= 64


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_mode_is_dropped_for_its_mass_and_never_for_its_height(kernel):
    check_a_heavy_mode_is_kept(kernel)
    check_an_empty_mode_is_dropped(kernel)


def test_a_linear_log_density_has_a_finite_metric():
    def exponential(x):
        return jnp.where(x[0] > 0, -x[0], -jnp.inf) - x[1] ** 2 / 2

    run = jmcmc.sample(exponential, np.ones(2), seed=0)
    summary = run.summary()
    assert run.converged
    assert run.warnings == []
    assert (abs(summary["mean"] - [1, 0]) < 4.5 * summary["mcse"]).all()


def test_given_settings_are_kept():
    run = fit(jmcmc.HMC(step_size=0.3), np.diag([10.0, 0.1]))
    assert (run.stats["step_size"] == 0.3).all()
    np.testing.assert_allclose(run.kernel.metric, np.diag([0.01, 100]), rtol=1e-3, atol=1e-4)


def check_hmc_is_frozen():
    run = fit(KERNELS[1], np.eye(2), burn_in=100, draws=20)
    assert (run.stats["step_size"] == run.kernel.step_size).all(), "it went on adapting"
    assert (run.stats["n_steps"] == run.stats["n_steps"][:1]).all()


def test_hmc_is_frozen_after_burn_in():
    check_hmc_is_frozen()


def check_ram_is_frozen():
    kernel = jmcmc.RandomWalk(adaptation=jmcmc.RAM())
    short, long = (fit(kernel, np.eye(2), burn_in=100, draws=draws).kernel for draws in (1, 20))
    assert not np.allclose(short.covariance, np.eye(2)), "it never adapted"
    assert np.array_equal(short.covariance, long.covariance), "it went on adapting"


def test_ram_adapts_in_burn_in_and_is_frozen_after_it():
    check_ram_is_frozen()
