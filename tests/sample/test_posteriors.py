"""Real posteriors and hard shapes, with no hand tuning."""

import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from benchmarks import posteriors

pytestmark = pytest.mark.slow


def fit(posterior, **options):
    model = {"data": posterior.data, "constraints": posterior.constraints}
    return jmcmc.sample(posterior.logdensity, posterior.init, **model, seed=0, **options)


@pytest.mark.parametrize("name", ["kidiq", "eight_schools"])
def test_a_tuned_random_walk_matches_the_reference(name, posteriordb):
    posterior = posteriors.load(name, posteriordb)
    run = fit(posterior, kernel=jmcmc.RandomWalk(), chains=1024)
    assert run.converged
    assert posteriors.matches(posterior, run.draws)


@pytest.mark.parametrize("name", ["kilpisjarvi", "garch", "low_dim_gauss_mix"])
def test_the_default_matches_the_reference(name, posteriordb):
    posterior = posteriors.load(name, posteriordb)
    run = fit(posterior)
    assert run.converged
    assert isinstance(run.kernel, jmcmc.HMC)
    assert posteriors.matches(posterior, run.draws)


def test_a_latent_gaussian_process_matches_the_reference(posteriordb):
    """Its Cholesky factor needs float64. A few divergences may yet overturn the verdict."""
    posterior = posteriors.load("latent_gp", posteriordb)
    run = fit(posterior)
    assert posteriors.matches(posterior, run.draws)
    assert all("divergent" in message for message in run.warnings)


@pytest.mark.parametrize(
    ("chains", "draws", "kind"), [(128, 250, jmcmc.HMC), (4, 1000, jmcmc.NUTS)]
)
def test_a_badly_scaled_regression_gives_least_squares(chains, draws, kind):
    posterior = posteriors.load("earnings")
    run = fit(posterior, chains=chains, draws=draws)
    exact = np.linalg.lstsq(posterior.data["X"], posterior.data["earnings"])[0]
    beta = run.summary().iloc[:4]
    assert run.converged
    assert isinstance(run.kernel, kind)
    assert (abs(beta["mean"] - exact) < 4.5 * beta["mcse"]).all()
    assert (beta["ess"] > 0.2 * chains * draws).all()


def test_chains_in_bad_local_modes_are_restarted_and_counted():
    run = fit(posteriors.load("arma"))
    assert run.converged
    assert 0 < run.restarts < 128
    assert (abs(run.draws["theta"]) < 1).all()


def test_a_thousand_dimensions_on_scales_from_a_hundredth_to_a_hundred():
    scales = np.geomspace(0.01, 100, 1000)
    run = jmcmc.sample(
        lambda x: -jnp.sum((x / scales) ** 2) / 2, np.zeros(1000), chains=32, draws=100, seed=0
    )
    white = run.draws / scales
    assert run.converged
    assert "basis" in run.kernel.metric
    for values, exact in ((white, 0), (white**2, 1)):
        means = values.mean(axis=1)
        scores = (means.mean(0) - exact) / (means.std(0, ddof=1) / np.sqrt(32))
        # These are 1,000 t statistics with 31 degrees of freedom.
        assert abs(scores).max() < 6.5
        assert means.std(0).max() < 0.7
