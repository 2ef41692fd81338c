"""Simulation-based calibration: does a model recover the parameters that simulated its data?

Parameters are drawn from the prior, and a data set from each. If the density and the sampler are
both right, a true value's rank among independent posterior draws is uniform (Talts et al. 2018).
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

import jmcmc

SETS, CHAINS, BINS = 200, 19, 5
POWERS = {"right": 1.0, "variance for sd": 2.0}
rng = np.random.default_rng(0)
true_mean, true_log_sd = rng.normal(size=SETS), rng.normal(0, 0.5, SETS)
simulated = rng.normal(true_mean[:, None], np.exp(true_log_sd)[:, None], (SETS, 10))


def logdensity(p, data):
    """A power of 2 turns the sd into a variance, which is a common slip."""
    sd = jnp.exp(data["power"] * p["log_sd"])
    prior = norm.logpdf(p["mean"]) + norm.logpdf(p["log_sd"], 0, 0.5)
    return prior + norm.logpdf(data["y"], p["mean"], sd).sum()


figure, panels = plt.subplots(1, 2, figsize=(8, 3.2), sharey=True, layout="constrained")
p_values = {}
for panel, (title, power) in zip(panels, POWERS.items(), strict=True):
    runs = jmcmc.sample_each(
        logdensity,
        {"mean": 0.0, "log_sd": 0.0},
        data=[{"y": y, "power": power} for y in simulated],
        chains=CHAINS,
        draws=100,
        seed=0,
    )
    # Chains are independent, so their last draws need no thinning.
    last = np.array([run.draws["log_sd"][:, -1] for run in runs])
    ranks = (last < true_log_sd[:, None]).sum(axis=1)
    counts = np.bincount(ranks * BINS // (CHAINS + 1), minlength=BINS)
    p_values[title] = stats.chisquare(counts).pvalue
    print(f"{title}: counts {counts}, p = {p_values[title]:.2g}")

    panel.axhspan(*stats.binom.interval(0.99, SETS, 1 / BINS), color="0.85", zorder=0)
    panel.bar(np.arange(1, BINS + 1), counts, width=0.6)
    panel.set(title=f"{title} (p = {p_values[title]:.2g})", xlabel="fifth of the ranks of log sd")
panels[0].set(ylabel="data sets; the band holds 99%")
figure.savefig("calibration.png")
