"""A random walk on a banana, first with unit steps and then with robust adaptive Metropolis."""

import matplotlib.pyplot as plt
import numpy as np

import jmcmc

banana = jmcmc.targets.banana()
options = {"chains": 256, "burn_in": 3000, "draws": 200, "thin": 50, "seed": 0}
fixed = jmcmc.sample(banana.logdensity, [0, 0], kernel=jmcmc.RandomWalk(1.0), **options)

# Each chain reshapes its own proposal during burn-in, and keeps it fixed afterwards.
kernel = jmcmc.RandomWalk(adaptation=jmcmc.RAM(target_acceptance=0.234))
adapted = jmcmc.sample(banana.logdensity, [0, 0], kernel=kernel, save_burn_in=True, **options)

print(f"exact: mean {banana.mean}, covariance {banana.covariance.tolist()}")
for name, run in {"unit steps": fixed, "RAM": adapted}.items():
    draws = run.draws.reshape(-1, 2)
    mean, covariance = draws.mean(axis=0).round(2), np.cov(draws.T).round(2).tolist()
    acceptance = run.stats["acceptance_rate"].mean()
    print(f"{name}: mean {mean}, covariance {covariance}, acceptance {acceptance:.3f}")

figure, (cloud, learning) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
cloud.plot(*fixed.draws[:, ::10].reshape(-1, 2).T, ".", color="0.6", markersize=2)
angles = np.linspace(0, 2 * np.pi)
circle = np.stack([np.cos(angles), np.sin(angles)])
for name, covariance in {"unit steps": np.eye(2), "RAM": adapted.kernel.covariance}.items():
    cloud.plot(*(np.linalg.cholesky(covariance) @ circle + [[0], [-1]]), label=name)
cloud.set(title="Draws, and one sd of each proposal", xlabel="x[0]", ylabel="x[1]")
cloud.legend()
acceptance = adapted.burn_in_stats["acceptance_rate"].mean(axis=0)
steps = np.arange(1, len(acceptance) + 1)
learning.semilogx(steps, acceptance.cumsum() / steps)
learning.axhline(0.234, color="k", linestyle="--")
learning.set(title="RAM steers to 0.234", xlabel="step of burn-in", ylabel="acceptance so far")
figure.savefig("adaptive_banana.png")
