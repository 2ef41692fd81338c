"""Eight schools, non-centred: school j's effect is theta[j] = mu + tau * z[j]."""

from jax.scipy.stats import cauchy, norm


def derived(position, data):
    return {"theta": position["mu"] + position["tau"] * position["z"]}


def log_likelihood(position, data):
    theta = derived(position, data)["theta"]
    return norm.logpdf(data["effect"], theta, data["standard_error"])


def logdensity(position, data):
    prior = (
        norm.logpdf(position["mu"], 0, 5)
        + cauchy.logpdf(position["tau"], 0, 5)
        + norm.logpdf(position["z"]).sum()
    )
    return prior + log_likelihood(position, data).sum()
