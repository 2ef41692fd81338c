"""Draw the README's picture: `python docs/make_picture.py`."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jmcmc
from jmcmc.results.plots import quantile_band

warnings.simplefilter("ignore", jmcmc.SamplingWarning)
logdensity, kernel = jmcmc.targets.normal().logdensity, jmcmc.RandomWalk(0.5)
run = jmcmc.sample(
    logdensity, 10.0, kernel=kernel, chains=4096, jitter=0, save_burn_in=True, seed=0
)
bound = jmcmc.mixing_bound(logdensity, 10.0, kernel=kernel, pairs=16_384)

figure, (band, distance) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
quantile_band(band, np.hstack([run.burn_in_draws, run.draws[:, :60]]), label="median, 50%, 90%")
band.axvline(run.burn_in, color="C1", label=f"Auto ends burn-in: {run.burn_in}")
band.set(title="4,096 chains leave a bad start", xlabel="step", ylabel="x")
steps, enough = np.arange(135), bound.burn_in(0.01)
distance.semilogy(steps, bound.tv(steps), label="bound from coupled chains")
distance.axvline(enough, color="C2", label=f"under 0.01 from step {enough}")
distance.set(title="How far from the target", xlabel="step", ylabel="total variation")
for panel in (band, distance):
    panel.legend(frameon=False, loc="upper center" if panel is band else "lower left")
    panel.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_name("burn-in.png"), dpi=110)
