import jax.numpy as jnp
import numpy as np
import pytest

import jmcmc
from jmcmc.kernels.integer_walk import IntegerWalk


@pytest.mark.slow
def test_a_geometric_distribution_is_kept():
    """Its spread is as large as its values, so steps out and back differ much in their reach."""
    chains, ratio = 4000, 0.9
    logdensity = lambda k: jnp.where(k >= 0, k * np.log(ratio), -jnp.inf)
    starts = jmcmc.PerChain(np.random.default_rng(0).geometric(1 - ratio, chains) - 1)
    options = {"kernel": IntegerWalk(), "chains": chains, "burn_in": 300, "draws": 1, "seed": 0}
    last = jmcmc.sample(logdensity, starts, **options).draws[:, 0]
    assert (last != starts.positions).mean() > 0.8
    for least in (1, 5, 20):
        exact = ratio**least
        assert abs((last >= least).mean() - exact) < 4.5 * np.sqrt(exact * (1 - exact) / chains)
