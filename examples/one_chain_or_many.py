"""One long chain, or many independent ones? It depends on what is scarce.

S draws of one chain cost T + S transitions, and their mean has variance tau / S. S independent
chains cost T S transitions, only T of them in sequence, and their mean has variance 1 / S.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jmcmc

BURN_IN, BUDGET = 50, 5000
normal = jmcmc.targets.normal()


def autoregression(rho):
    """Leaves N(0, 1) invariant, with autocorrelation time tau = (1 + rho) / (1 - rho)."""
    return jmcmc.Transition(lambda x, key: rho * x + (1 - rho**2) ** 0.5 * jax.random.normal(key))


figure, (by_rho, by_work, by_depth) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")


@jax.jit
def means_of_chains(rho):
    kernel = autoregression(rho).bind(None)
    states = jax.vmap(kernel.init)(np.zeros(1000))
    _, kept = jmcmc.run_chains(kernel, states, jax.random.key(0), draws=1000, burn_in=BURN_IN)
    return kept.position.mean(axis=1)


# With negative autocorrelation, a chain does better than independent draws.
rhos = np.linspace(-0.9, 0.9, 7)
by_rho.semilogy(rhos, [1000 * np.var(np.asarray(means_of_chains(rho))) for rho in rhos], "o")
grid = np.linspace(-0.9, 0.9)
by_rho.semilogy(grid, (1 + grid) / (1 - grid), "k", label="$(1 + \\rho) / (1 - \\rho)$")
by_rho.set(title="The variance of a chain's mean", xlabel="$\\rho$", ylabel="S times the variance")
by_rho.set_xticks(rhos)
by_rho.legend()

result = jmcmc.compare(
    normal.logdensity,
    3.0,
    kernel=autoregression(0.8),
    truth=0.0,
    budget=BUDGET,
    replicates=400,
    strategies={
        "one chain": jmcmc.SingleChain(burn_in=BURN_IN),
        "independent": jmcmc.IndependentChains(burn_in=BURN_IN),
    },
)
table = result.table
print(table[["bias", "variance", "transitions", "sequential_steps"]])

# The lines are the two formulas, with tau = 9; the dots are what compare measured.
draws = np.geomspace(1, 1e4)
by_work.loglog(BURN_IN + draws, 9 / draws, label="one chain")
by_work.loglog(BURN_IN * draws, 1 / draws, label="independent chains")
by_work.set(title="At equal work, one chain wins", xlabel="transitions", ylabel="variance")
by_depth.loglog(BURN_IN + draws, 9 / draws, label="one chain")
by_depth.loglog(BURN_IN + 0 * draws, 1 / draws, label="independent chains")
by_depth.set(title="At equal depth, many do", xlabel="sequential steps", ylabel="variance")
for panel, cost in [(by_work, "transitions"), (by_depth, "sequential_steps")]:
    panel.plot(table[cost], table.variance, "ko", label="measured")
    panel.set_ylim(1e-4, 0.3)
    panel.legend()
figure.savefig("one_chain_or_many.png")
