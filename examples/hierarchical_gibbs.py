"""Failure rates of ten pumps: a conjugate hierarchical model, sampled by Gibbs.

failures[i] ~ Poisson(rate[i] * time[i]), rate[i] ~ Gamma(1.8, beta), beta ~ Gamma(0.01, 1).
The data are from Gaver and O'Muircheartaigh (1987); times are in thousands of hours.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jmcmc

SHAPE = 1.8
failures = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
time = np.array([94.32, 15.72, 62.88, 125.76, 5.24, 31.44, 1.048, 1.048, 2.096, 10.48])


def logdensity(position, data):
    rate, beta = position["rate"], position["beta"]
    likelihood = data["failures"] * jnp.log(rate) - rate * data["time"]
    prior = SHAPE * jnp.log(beta) + (SHAPE - 1) * jnp.log(rate) - beta * rate
    return jnp.sum(likelihood + prior) + (0.01 - 1) * jnp.log(beta) - beta


def draw_rates(position, key, data):
    return jax.random.gamma(key, SHAPE + data["failures"]) / (position["beta"] + data["time"])


def draw_beta(position, key, data):
    return jax.random.gamma(key, 0.01 + 10 * SHAPE) / (1 + jnp.sum(position["rate"]))


run = jmcmc.sample(
    logdensity,
    {"rate": np.ones(10), "beta": 1.0},
    kernel=jmcmc.Gibbs(
        {"rate": jmcmc.Conditional(draw_rates), "beta": jmcmc.Conditional(draw_beta)}
    ),
    data={"failures": failures, "time": time},
    constraints=jmcmc.positive,
    seed=0,
)

# The rates integrate out, which leaves one dimension for a grid.
beta = np.linspace(0.01, 10, 2000)[:, None]
terms = SHAPE * np.log(beta) - (SHAPE + failures) * np.log(beta + time)
log_weight = terms.sum(axis=1, keepdims=True) + (0.01 - 1) * np.log(beta) - beta
weight = np.exp(log_weight - log_weight.max())
means = np.hstack([beta, (SHAPE + failures) / (beta + time)])
table = run.summary().assign(exact=(weight * means).sum(axis=0) / weight.sum())
print(table[["mean", "mcse", "exact"]].round(4))

figure, panel = plt.subplots(figsize=(7, 4), layout="constrained")
rates, pumps = table.drop("beta"), np.arange(1, 11)
panel.vlines(pumps, rates.q5, rates.q95, label="90% interval")
panel.plot(pumps, rates["mean"], "o", label="posterior mean")
panel.plot(pumps, rates.exact, "k_", markersize=16, label="exact")
panel.plot(pumps, failures / time, "x", label="failures / time")
panel.set(title="Short records borrow most from the others", xticks=pumps, xlabel="pump")
panel.set(yscale="log", ylabel="failures in 1,000 hours")
panel.legend()
figure.savefig("hierarchical_gibbs.png")
