"""An AR(1) chain with a stationary law of N(0, 1), for which every strategy's error is known."""

import warnings

import jax
import numpy as np

import jmcmc

RHO, START, BUDGET = 0.9, 5.0, 2000


def kernel(stream=0):
    """Kernels with other streams have the same law, and independent noise."""

    def step(x, key):
        noise = jax.random.normal(jax.random.fold_in(key, stream), np.shape(x))
        return RHO * x + (1 - RHO**2) ** 0.5 * noise

    return jmcmc.Transition(step)


KERNEL = kernel()


def exact_moments(rho, chains, burn_in, draws):
    """The bias and the variance of the average."""
    steps = burn_in + np.arange(1, draws + 1)
    covariance = rho ** abs(steps - steps[:, None]) - rho ** (steps + steps[:, None])
    return START * np.mean(rho**steps), covariance.mean() / chains


def exact_error(chains, burn_in):
    bias, variance = exact_moments(RHO, chains, burn_in, BUDGET // chains - burn_in)
    return np.sqrt(bias**2 + variance)


def compare(strategies, init=START, **options):
    options = {"kernel": KERNEL, "truth": 0.0, "budget": BUDGET, "replicates": 64} | options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmcmc.SamplingWarning)
        return jmcmc.compare(None, init, strategies=strategies, **options)
