"""On a narrow ridge (correlation 0.99), the shape of a proposal matters more than its size."""

import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jmcmc
from jmcmc import Conditional, Gibbs, RandomWalk, targets, theory

# The first three proposals are poor on purpose, and sample would rightly warn of them.
warnings.simplefilter("ignore", jmcmc.SamplingWarning)
ridge = targets.correlated(0.99)
conditional_sd = np.sqrt(1 - 0.99**2)


def logdensity(position):
    return ridge.logdensity(jnp.stack([position["x"], position["y"]]))


def given(other):
    return Conditional(lambda p, key: 0.99 * p[other] + conditional_sd * jax.random.normal(key))


kernels = {
    "Covariance 100 I": RandomWalk(covariance=100 * np.eye(2)),
    "Covariance I": RandomWalk(covariance=np.eye(2)),
    "Covariance 0.01 I": RandomWalk(covariance=0.01 * np.eye(2)),
    "Covariance 2.38² Σ / 2": RandomWalk(covariance=theory.optimal_covariance(ridge.covariance)),
    # Gibbs always accepts, but moves only along the axes. Its autocorrelation time is 99.5.
    "Gibbs": Gibbs({"x": given("y"), "y": given("x")}),
    # A block with no known conditional takes one Metropolis step instead.
    "Metropolis within Gibbs": Gibbs({"x": given("y"), "y": RandomWalk(2.4 * conditional_sd)}),
}

figure, axes = plt.subplots(2, 3, figsize=(11, 7), sharex=True, sharey=True, layout="constrained")
grid = np.meshgrid(*2 * [np.linspace(-3, 3, 200)])
distance = np.hypot(grid[0], (grid[1] - 0.99 * grid[0]) / conditional_sd)
times = {}
for panel, (name, kernel) in zip(axes.flat, kernels.items(), strict=True):
    start = {"x": 0.0, "y": 0.0}
    run = jmcmc.sample(
        logdensity, start, kernel=kernel, chains=32, burn_in=5000, draws=20_000, seed=0
    )
    times[name] = theory.autocorrelation_time(run.draws["x"])
    result = f"acceptance {run.stats['acceptance_rate'].mean():.3f}, τ = {times[name]:.0f}"
    print(f"{name}: {result}")
    panel.contour(*grid, distance, levels=[2.5], colors="0.7")
    panel.plot(run.draws["x"][0, :100], run.draws["y"][0, :100], ".-", linewidth=0.5)
    panel.set_title(f"{name}\n{result}")
figure.suptitle("100 steps of one chain; τ is the number of steps for each effective draw")
figure.savefig("ridge.png")
