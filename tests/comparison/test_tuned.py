"""Kernels that need tuning, constraints, and gradient kernels through the whole pipeline."""

import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc.burnin import Coupling

pytestmark = pytest.mark.slow

CONSTRAINTS = {"rate": jmcmc.positive}
START = {"rate": 20.0}


def gamma(position):
    return 2 * jnp.log(position["rate"]) - position["rate"]


def test_each_replicate_tunes_within_its_budget():
    strategies = {"many": jmcmc.ManyChains(32, 100), "coupled": jmcmc.CoupledChains()}
    result = jmcmc.compare(
        gamma,
        START,
        kernel=jmcmc.RandomWalk(),
        constraints=CONSTRAINTS,
        truth={"rate": 3.0},
        budget=40_000,
        replicates=8,
        strategies=strategies,
    )
    table = result.table
    # A tuned walk has an autocorrelation time under 6, and the target a variance of 3.
    error = np.sqrt(3 * 6 / 20_000)
    assert (abs(table.bias) < 4 * error / np.sqrt(8)).all()
    assert (table.rmse < 2 * error).all()
    assert table.transitions.between(37_000, 40_000).all()
    assert len(set(result.estimates["coupled"])) == 8


def test_side_run_tunes_the_kernel_of_a_bound():
    bound = jmcmc.mixing_bound(gamma, START, kernel=jmcmc.RandomWalk(), constraints=CONSTRAINTS)
    assert bound.tuned
    assert "tuned by a side run" in repr(bound)
    # 2.4 sds of the log of a Gamma(3) variable.
    assert np.sqrt(bound.kernel.covariance.item()) == pytest.approx(2.4 * 0.628, rel=0.3)
    assert 5 < bound.burn_in(0.01) < 60


def test_rule_burns_in_for_as_long_as_the_bound_says():
    options = {"kernel": jmcmc.RandomWalk(0.5), "chains": 1024, "draws": 1, "jitter": 0, "seed": 0}
    with pytest.warns(jmcmc.SamplingWarning, match="acceptance"):
        run = jmcmc.sample(lambda x: -(x**2) / 2, 10.0, burn_in=Coupling(), **options)
    assert run.converged
    assert 100 <= run.burn_in <= 160
    assert abs(run.draws.mean()) < 0.034 + 4 / 32
    assert run.cost.burn_in.transitions > 1024 * run.burn_in + 500 * 100


@pytest.mark.parametrize("kernel", [jmcmc.NUTS(), jmcmc.RandomWalk(adaptation=jmcmc.RAM())])
def test_rule_refuses_what_it_cannot_couple(kernel):
    with pytest.raises(ValueError, match="(?i)coupling"):
        jmcmc.sample(gamma, START, kernel=kernel, constraints=CONSTRAINTS, burn_in=Coupling())


def test_coupled_hmc_is_unbiased_without_burn_in():
    result = jmcmc.compare(
        lambda x: -jnp.sum(x**2) / 2,
        np.full(3, 4.0),
        kernel=jmcmc.HMC(0.3, metric=1.0, trajectory_length=1.0),
        f=lambda x: {"mean": x[0], "square": x[0] ** 2},
        truth={"mean": 0.0, "square": 1.0},
        budget=20_000,
        replicates=512,
        strategies={"coupled": jmcmc.CoupledChains(0, lag=2, draws=200)},
    )
    details = result.details
    assert (abs(details.bias) < 4 * details.bias_se).all()
    # Without the correction, the bias would be above 0.02.
    assert (details.bias_se < 0.002).all()
