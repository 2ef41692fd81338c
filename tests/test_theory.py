import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, signal, stats

import jmcmc
from jmcmc import targets, theory
from jmcmc.errors import SamplingWarning
from jmcmc.finite import FiniteChain
from tests.results.compiling import unoptimised  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::jmcmc.errors.SamplingWarning")
NORMAL = targets.normal()


def normal_proposal(sd):
    return lambda key: sd * jax.random.normal(key), lambda x: -0.5 * (x / sd) ** 2


def autoregression(rho, chains, draws):
    noise = np.random.default_rng(0).normal(size=(chains, draws))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def test_independence_bounds_hold_for_the_ramp_and_the_rate_is_exact():
    bounds = theory.independence_bounds(60 / 31)
    chain = FiniteChain.metropolis_hastings(np.arange(1, 31), np.full((30, 30), 1 / 30))
    assert bounds.rate == pytest.approx(0.48333, abs=5e-6) == chain.eigenvalues[1]
    assert bounds.acceptance == pytest.approx(31 / 60)
    assert bounds.acceptance < chain.stationary @ (1 - np.diag(chain.matrix)) + 1 / 30
    times = np.arange(20)
    assert all(np.all(chain.tv(start, times) <= bounds.tv(times)) for start in range(30))
    assert bounds.burn_in(1e-4) == chain.mixing_time(1e-4) == 13


def test_independence_bounds_at_the_extremes():
    assert theory.independence_bounds(1).burn_in(1e-9) == 1
    assert theory.independence_bounds(2).burn_in(2.0**-29) == 29
    assert theory.independence_bounds(np.inf).tv(1000) == 1


def test_a_light_tailed_proposal_sticks():
    def sampler(sd):
        grid = np.linspace(-5, 5, 101)
        proposal = stats.norm.pdf(grid, scale=sd)
        rows = np.tile(proposal / proposal.sum(), (101, 1))
        return FiniteChain.metropolis_hastings(stats.norm.pdf(grid), rows)

    assert sampler(2).tv(100, 10) < 0.5**10
    assert sampler(0.5).tv(100, 10**9) > 0.99


@pytest.mark.slow
def test_importance_sampling_has_the_exact_error_and_ess():
    count = 100_000
    weighted = theory.importance_sampling(NORMAL.logdensity, *normal_proposal(2), draws=count)
    result = weighted.expectation(lambda x: {"powers": jnp.stack([x, x**2]), "one": 1})

    def under_squared_weights(f):
        integrand = lambda x: f(x) * stats.norm.pdf(x) ** 2 / stats.norm.pdf(x, scale=2)
        return integrate.quad(integrand, -12, 12)[0]

    variances = np.array(
        [under_squared_weights(lambda x: x**2), under_squared_weights(lambda x: (x**2 - 1) ** 2)]
    )
    errors, rtol = np.sqrt(variances / count), 8 / np.sqrt(count)
    assert np.all(np.abs(result.value["powers"] - [0, 1]) < 5 * errors)
    assert_allclose(result.mcse["powers"], errors, rtol=rtol)
    assert_allclose(result.ess["powers"], count * np.array([1, 2]) / variances, rtol=rtol)
    assert weighted.ess == pytest.approx(count * np.sqrt(7) / 4, rel=rtol)
    assert result.ess["one"] == 0 and np.isnan(result.mcse["one"])


def test_importance_sampling_of_integers():
    ramp = targets.ramp()
    draw, log_q = lambda key: jax.random.randint(key, (), 1, 31), lambda x: 0.0
    result = theory.importance_sampling(ramp.logdensity, draw, log_q).expectation(lambda x: x)
    assert abs(result.value - 61 / 3) < 5 * result.mcse < 0.5


@pytest.mark.slow
def test_importance_sampling_with_data_and_an_undefined_region():
    def rayleigh(x, data):
        return jnp.log(x) - 0.5 * (x / data["sd"]) ** 2

    with pytest.warns(SamplingWarning, match="NaN at"):
        weighted = theory.importance_sampling(
            rayleigh, *normal_proposal(3), data={"sd": 2.0}, seed=jax.random.key(1)
        )
    result = weighted.expectation(jnp.log)
    assert abs(result.value - stats.rayleigh(scale=2).expect(np.log)) < 5 * result.mcse < 0.1


def test_importance_sampling_warns_of_light_tails():
    with pytest.warns(SamplingWarning, match="heavier tails"):
        theory.importance_sampling(NORMAL.logdensity, *normal_proposal(0.3))


@pytest.mark.parametrize(("d", "acceptance"), [(1, 0.445), (2, 0.356), (10, 0.262), (100, 0.237)])
def test_the_optimal_scale_has_the_known_acceptance(d, acceptance):
    scale = theory.optimal_scale(d)
    exact = stats.chi(d).expect(lambda radius: 2 * stats.norm.cdf(-scale * radius / 2))
    assert exact == pytest.approx(acceptance, abs=5e-4)


def test_optimal_covariance():
    covariance = targets.correlated().covariance
    assert_allclose(theory.optimal_covariance(covariance), 2.38**2 / 2 * covariance)
    assert_allclose(theory.optimal_covariance(4), [[4 * 2.38**2]])


@pytest.mark.parametrize("rho", [0.8, 0, -0.5])
@pytest.mark.parametrize("chains", [1, 8])
def test_autocorrelation_of_an_autoregression(rho, chains):
    total, time = 400_000, (1 + rho) / (1 - rho)
    draws = 3 * autoregression(rho, chains, total // chains).squeeze() + 100
    bartlett = np.sqrt((1 + rho**2) / (1 - rho**2) / total)
    assert_allclose(theory.autocorrelation(draws, 5), rho ** np.arange(6), atol=5 * bartlett)
    window_error = np.sqrt(2 * (2 * 30 + 1) / total)  # Sokal's, for a sum over 30 lags
    assert theory.autocorrelation_time(draws) == pytest.approx(time, rel=4 * window_error)
    assert theory.asymptotic_variance(draws) == pytest.approx(9 * time, rel=4 * window_error)


def test_each_scalar_is_treated_alone_and_stuck_chains_are_not_independent():
    moving = autoregression(0.5, 4, 100)
    stuck = np.broadcast_to(np.arange(4.0)[:, None], (4, 100))
    draws = np.stack([moving, stuck, np.full((4, 100), 0.1)], axis=-1)
    expected = [theory.autocorrelation(moving), np.ones(100), np.full(100, np.nan)]
    assert_allclose(theory.autocorrelation(draws).T, expected, atol=1e-12)
    times = [theory.autocorrelation_time(moving), np.inf, np.inf]
    assert_allclose(theory.autocorrelation_time(draws), times)


@pytest.mark.slow
def test_the_sweep_has_the_exact_acceptance_and_peaks_near_044():
    scales = np.array([0.1, 1, 2.4, 6, 100])
    table = theory.step_size_sweep(NORMAL.logdensity, 0, scales, chains=64, draws=4000)
    # The sd of an acceptance probability times the root of its autocorrelation time is below 1.
    error = 1 / np.sqrt(64 * 4000)
    assert_allclose(table.acceptance, 2 / np.pi * np.arctan(2 / scales), atol=3 * error)
    assert table.scale[table.efficiency.idxmax()] == 2.4
    assert table.squared_jump[2] == pytest.approx(0.7442, abs=10 * error)


@pytest.mark.slow
def test_the_sweep_takes_pytrees_data_and_constraints():
    def logdensity(position, data):  # standard normal in mu and in log(sigma)
        log_sigma = jnp.log(position["sigma"])
        return -0.5 * ((position["mu"] - data) ** 2 + log_sigma**2) - log_sigma

    table = theory.step_size_sweep(
        logdensity,
        {"mu": 0.0, "sigma": 1.0},
        [theory.optimal_scale(2)],
        data=3.0,
        constraints={"sigma": jmcmc.positive},
    )
    assert table.acceptance[0] == pytest.approx(0.3562, abs=3 / np.sqrt(16 * 2000))


def weigh(logdensity, log_q=NORMAL.logdensity):
    return theory.importance_sampling(logdensity, lambda key: -1.0, log_q, draws=100)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: theory.independence_bounds(0.5), "normalised"),
        (lambda: theory.independence_bounds(np.inf).burn_in(0.1), "unbounded"),
        (lambda: theory.independence_bounds(2).burn_in(0), "eps"),
        (lambda: theory.independence_bounds(2).tv(-1), "negative"),
        (lambda: theory.optimal_scale(0), "dimension"),
        (lambda: theory.optimal_covariance([1, 2]), "np.diag"),
        (lambda: theory.autocorrelation(np.arange(5), 5), "lags"),
        (lambda: theory.autocorrelation_time(np.zeros((9, 1))), "at least 2 draws"),
        (lambda: weigh(jnp.atleast_1d), "scalar"),
        (lambda: weigh(lambda x: -jnp.inf), "cover the target"),
        (lambda: weigh(lambda x: jnp.inf), r"\+inf"),
        (lambda: weigh(NORMAL.logdensity, jnp.log), "log_q"),
        (lambda: theory.step_size_sweep(NORMAL.logdensity, 0.0, [1, 0]), "scales"),
        (lambda: theory.step_size_sweep(targets.gamma().logdensity, -1.0, [1]), "at init"),
    ],
)
def test_bad_input(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
