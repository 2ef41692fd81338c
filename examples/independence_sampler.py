"""The independence sampler converges geometrically if p <= M q, and sticks if no such M exists."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jmcmc
from jmcmc import targets, theory

figure, (law, decay, tails) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

# p(x) is proportional to x on 1..30, and the proposal is uniform.
ramp, values = targets.ramp(30), np.arange(1, 31)
draw, log_q = lambda key: jax.random.randint(key, (), 1, 31), lambda x: 0.0
run = jmcmc.sample(ramp.logdensity, 1, kernel=jmcmc.Independence(draw, log_q), burn_in=20, seed=0)
weighted = theory.importance_sampling(ramp.logdensity, draw, log_q).expectation(lambda x: x)
print(f"mean: sampler {run.draws.mean():.2f}, importance {weighted.value:.2f}, exact {61 / 3:.2f}")

exact = jmcmc.FiniteChain.metropolis_hastings(values, np.full((30, 30), 1 / 30))
bounds = theory.independence_bounds(30 * exact.stationary.max())
print(
    f"acceptance {run.stats['acceptance_rate'].mean():.3f}, at least 1/M = {bounds.acceptance:.3f}"
)

law.hist(run.draws.ravel(), np.arange(0.5, 31), density=True, label="draws")
law.plot(values, exact.stationary, "k.", label="exact")
law.set(title="The ramp", xlabel="x", ylabel="probability")
steps = np.arange(11)
decay.semilogy(steps, exact.tv(0, steps), ".-", label="exact, from x = 1")
decay.semilogy(steps, bounds.tv(steps), "k--", label="$(1 - 1/M)^t$")
decay.set(title="Geometric convergence", xlabel="step t", ylabel="total variation")


# On N(0, 1), a narrow proposal seldom reaches the tails, and so is slow to let go of them.
@jax.jit
def trace(sd):
    proposal = jmcmc.Independence(
        lambda key: sd * jax.random.normal(key), lambda x: -((x / sd) ** 2) / 2
    )
    kernel = proposal.bind(targets.normal().logdensity)
    return jmcmc.run_chain(kernel, kernel.init(0.0), jax.random.key(0), draws=800)[1].position


tails.plot(trace(2.0), color="0.75", linewidth=0.5, label="proposal sd 2")
tails.plot(trace(0.5), label="proposal sd 0.5")
tails.set(title="Light tails stick", xlabel="step", ylabel="x")
for panel in figure.axes:
    panel.legend()
figure.savefig("independence_sampler.png")
