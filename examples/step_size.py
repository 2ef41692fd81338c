"""Small steps are accepted but go nowhere; large ones are rejected. The best lies between."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jmcmc
from jmcmc import targets, theory

normal = targets.normal()
figure, axes = plt.subplots(2, 3, figsize=(12, 6), layout="constrained")


# A bound kernel is a pure function, so jit compiles one program for every step size.
@jax.jit
def walk(half_width):
    kernel = jmcmc.RandomWalk(half_width, increment="uniform").bind(normal.logdensity)
    return jmcmc.run_chain(kernel, kernel.init(0.0), jax.random.key(0), draws=50_000)[1]


for panel, half_width in zip(axes[0], [0.1, 3.0, 100.0], strict=True):
    kept = jax.device_get(walk(half_width))
    acceptance = kept.stats["acceptance_rate"].mean()
    panel.plot(kept.position[:500], linewidth=0.8)
    title = f"Uniform steps within ±{half_width:g}\nacceptance {acceptance:.2f}"
    panel.set(title=title, xlabel="step", ylim=(-3.5, 3.5))

# With normal steps of sd s, the acceptance is (2 / pi) arctan(2 / s).
sweep = theory.step_size_sweep(normal.logdensity, 0.0, [0.1, 0.3, 0.6, 1, 1.6, 2.4, 4, 8, 20, 100])
print(sweep.round(3).to_string(index=False))
scales = np.geomspace(0.1, 100)
axes[1, 0].semilogx(scales, 2 / np.pi * np.arctan(2 / scales), "k", label="exact")
axes[1, 0].semilogx(sweep.scale, sweep.acceptance, "o", label="measured")
axes[1, 0].set(title="Normal steps", xlabel="sd of a step", ylabel="acceptance")
axes[1, 0].legend()
axes[1, 1].plot(sweep.acceptance, sweep.efficiency, "o-")
axes[1, 1].axvline(0.44, color="k", linestyle="--")
axes[1, 1].set(title="Efficiency peaks near 0.44", xlabel="acceptance", ylabel="ESS for each draw")

# In d dimensions the best sd is 2.38 / sqrt(d). A step of length r is accepted with mean
# probability 2 Phi(-r / 2).
dimensions = [1, 2, 3, 5, 10, 30, 100]
lengths = [stats.chi(d, scale=theory.optimal_scale(d)) for d in dimensions]
optimal = [length.expect(lambda r: 2 * stats.norm.cdf(-r / 2)) for length in lengths]
axes[1, 2].semilogx(dimensions, optimal, "o-")
axes[1, 2].axhline(0.234, color="k", linestyle="--")
axes[1, 2].set(title="The best acceptance falls to 0.234", xlabel="dimension", ylabel="acceptance")
figure.savefig("step_size.png")
