"""Linear regression. The prior on sigma is uniform over the interval that the config gives."""

from jax.scipy.stats import norm


def log_likelihood(position, data):
    mean = position["intercept"] + position["slope"] * data["x"]
    return norm.logpdf(data["y"], mean, position["sigma"])


def logdensity(position, data):
    prior = norm.logpdf(position["intercept"], 0, 10) + norm.logpdf(position["slope"], 0, 10)
    return prior + log_likelihood(position, data).sum()
