"""When did the rate change? An integer and two continuous parameters, against exact enumeration.

The first k counts are Poisson(early) and the rest Poisson(late). Both rates are Exponential(1).
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.special import gammaln, softmax

import jmcmc

DAYS = 40
counts = np.random.default_rng(0).poisson(np.where(np.arange(DAYS) < 15, 4.5, 1.5))
candidates = np.arange(1, DAYS)


def logdensity(position, counts):
    early, late, k = position["early"], position["late"], position["k"]
    before = jnp.cumsum(counts)[k - 1]
    after = jnp.sum(counts) - before
    likelihood = before * jnp.log(early) - k * early + after * jnp.log(late) - (DAYS - k) * late
    return likelihood - early - late


# k is drawn exactly, and the rates take an HMC step that is tuned during burn-in.
run = jmcmc.sample(
    logdensity,
    {"k": DAYS // 2, "early": 1.0, "late": 1.0},
    kernel=jmcmc.Gibbs({"k": jmcmc.Discrete(candidates), ("early", "late"): jmcmc.HMC()}),
    data=counts,
    constraints={"early": jmcmc.positive, "late": jmcmc.positive},
    seed=0,
)

# Given k, each rate has a gamma posterior, whose normalising constant weighs that k.
before = np.cumsum(counts)[candidates - 1]
shape = 1 + np.stack([before, counts.sum() - before])
exposure = 1 + np.stack([candidates, DAYS - candidates])
probability = softmax(np.sum(gammaln(shape) - shape * np.log(exposure), axis=0))
early, late = (shape / exposure) @ probability
table = run.summary().assign(exact=[early, candidates @ probability, late])
print(table[["mean", "mcse", "exact"]].round(3))

figure, (top, bottom) = plt.subplots(2, figsize=(7, 5), sharex=True, layout="constrained")
days = np.arange(1, DAYS + 1)
draws = {name: values.reshape(-1, 1) for name, values in run.draws.items()}
top.bar(days, counts, color="0.75", label="simulated counts")
top.plot(
    days, np.where(days <= draws["k"], draws["early"], draws["late"]).mean(0), label="mean rate"
)
top.set(title="A change in a Poisson rate", ylabel="count")
top.legend()
bottom.hist(draws["k"], np.arange(0.5, DAYS), density=True, label="draws")
bottom.plot(candidates, probability, "k.", label="exact")
bottom.set(xlabel="day", ylabel="P(last day of the early rate)")
bottom.legend()
figure.savefig("change_point.png")
