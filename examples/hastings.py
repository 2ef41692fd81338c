"""An asymmetric proposal needs the Hastings term. Without it, chains agree on a wrong answer."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jmcmc

gamma = jmcmc.targets.gamma(3)


def propose(x, key):
    return x * jnp.exp(jax.random.normal(key))


def log_q(proposed, current):
    return -jnp.log(proposed) - jnp.log(proposed / current) ** 2 / 2


kernels = {
    "with the Hastings term": jmcmc.MetropolisHastings(propose, log_q),
    "without it": jmcmc.Metropolis(propose),
}
figure, panel = plt.subplots(figsize=(6.5, 4), layout="constrained")
grid, means = np.linspace(0, 10, 51), {}
for name, kernel in kernels.items():
    run = jmcmc.sample(gamma.logdensity, 1.0, kernel=kernel, burn_in=100, draws=1000, seed=0)
    means[name] = run.draws.mean()
    print(f"{name}: mean {means[name]:.2f}, R-hat {run.summary().rhat.max():.3f}")
    panel.hist(run.draws.ravel(), grid, density=True, alpha=0.5, label=name)

panel.plot(grid, stats.gamma(3).pdf(grid), "k", label="the target, Gamma(3, 1)")
panel.set(title="Proposing y = x exp(z)", xlabel="x", ylabel="density")
panel.legend()
figure.savefig("hastings.png")
