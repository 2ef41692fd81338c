"""A linear regression whose gradient is dear, and whose posterior is known exactly."""

import jax.numpy as jnp
import numpy as np

from jmcmc.diagnostics.ess import mcse

ROWS, SIZE = 5000, 20
_rng = np.random.default_rng(0)
X = _rng.normal(size=(ROWS, SIZE)) + 0.5 * _rng.normal(size=(ROWS, 1))
Y = X @ _rng.normal(size=SIZE) + _rng.normal(size=ROWS)
COVARIANCE = np.linalg.inv(X.T @ X)
MEAN = COVARIANCE @ X.T @ Y


def logdensity(position, data):
    """With a gap, ``side`` has a second mode that far away. Otherwise it is standard normal."""
    side = position["side"]
    modes = jnp.logaddexp(-0.5 * side**2, -0.5 * (side - data["gap"]) ** 2)
    residuals = data["y"] - data["X"] @ (position["b"] - data["offset"])
    # Without a weight for each row, sufficient statistics would make it cheap.
    return modes - 0.5 * jnp.sum(np.ones(ROWS) * residuals**2)


def regression(offset=0.0, gap=0.0):
    return {
        "logdensity": logdensity,
        "init": {"b": np.full(SIZE, offset), "side": 0.0},
        "data": {"X": X, "y": Y, "offset": np.asarray(offset), "gap": np.asarray(gap)},
        "seed": 1,
    }


def assert_exact(run, offset=0.0):
    """Each whitened value has mean 0 and variance 1, to within its own Monte Carlo error."""
    white = (run.draws["b"] - offset - MEAN) @ np.linalg.inv(np.linalg.cholesky(COVARIANCE)).T
    assert run.converged
    for values in (white, white**2 - 1):
        assert (abs(values.mean((0, 1))) < 4.5 * mcse(values)).all()
