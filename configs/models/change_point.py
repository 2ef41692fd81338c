"""Poisson counts whose rate is `early` for the first `change` of them and `late` after."""

import jax.numpy as jnp
from jax.scipy.stats import expon, poisson


def logdensity(position, data):
    early, late = position["early"], position["late"]
    rate = jnp.where(jnp.arange(data["N"]) < position["change"], early, late)
    prior = expon.logpdf(early, scale=5) + expon.logpdf(late, scale=5)
    return prior + poisson.logpmf(data["counts"], rate).sum()
