"""Fit the rate of logistic growth through an adaptive ODE solver (pip install diffrax)."""

import diffrax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm

import jmcmc

TIMES, NOISE = np.linspace(1, 9, 9), 0.03
sizes = np.array([0.20, 0.35, 0.57, 0.73, 0.84, 0.94, 1.01, 1.01, 0.97])


def curve(rate):
    """The share of its capacity that a population fills, from 0.1 at time 0."""
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, u, rate: rate * u * (1 - u)),
        diffrax.Tsit5(),
        t0=0,
        t1=9,
        dt0=None,
        y0=0.1,
        args=rate,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-5, atol=1e-7),
    ).ys


def logdensity(position, sizes):
    rate = position["rate"]
    log_prior = norm.logpdf(jnp.log(rate)) - jnp.log(rate)
    return log_prior + norm.logpdf(sizes, curve(rate), NOISE).sum()


run = jmcmc.sample(
    logdensity,
    {"rate": 1.0},
    data=sizes,
    constraints={"rate": jmcmc.positive},
    chains=32,
    draws=150,
    seed=0,
)


def solution(rate, times):
    return 1 / (1 + 9 * np.exp(-np.multiply.outer(rate, times)))


# This equation has a closed form, so a grid gives the exact posterior.
log_rates = np.linspace(-1, 1, 4001)
rates = np.exp(log_rates)
weights = np.exp(-(log_rates**2) / 2 - (((sizes - solution(rates, TIMES)) / NOISE) ** 2).sum(1) / 2)
table = run.summary().assign(exact=np.average(rates, weights=weights))
print(table)

figure, (fit, posterior) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
times = np.linspace(0, 9, 100)
fit.plot(times, solution(run.draws["rate"][:, -1], times).T, color="C0", alpha=0.2)
fit.errorbar(TIMES, sizes, NOISE, fmt="ko")
fit.set(xlabel="time", ylabel="share of capacity", title="A curve from each chain")
posterior.hist(run.draws["rate"].ravel(), 40, density=True, label="draws")
posterior.plot(rates, weights / weights.sum() / np.gradient(rates), "k", label="exact")
posterior.set(xlabel="rate", xlim=(0.7, 0.95), title="The posterior")
posterior.legend(frameon=False)
figure.savefig("growth_curve.png")
