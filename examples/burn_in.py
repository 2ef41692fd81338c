"""What burn-in removes. With many chains, the law after t steps can be seen directly."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import jmcmc
from jmcmc import RandomWalk, targets

# These runs keep their burn-in on purpose, and sample would rightly warn of it.
warnings.simplefilter("ignore", jmcmc.SamplingWarning)
figure, (traces, bias, tails) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")

# N(0, 1), with steps of sd 0.5. Half of the chains start at 10 and half at -10.
starts = jmcmc.PerChain(np.tile([10.0, -10.0], 8192))
options = {"chains": 16_384, "burn_in": 0, "seed": 0}
run = jmcmc.sample(
    targets.normal().logdensity, starts, kernel=RandomWalk(0.5), draws=150, **options
)
steps, from_above = np.arange(1, 151), run.draws[::2]
traces.plot(steps, run.draws[:20].T, linewidth=0.7)
traces.set(title="Traces merge at the mixing time", xlabel="step", ylabel="x")

# More chains shrink the noise of this mean, but only more steps shrink its bias.
bias.plot(steps, from_above.mean(axis=0) / 10, label="mean / 10")
bias.plot(steps, stats.kstest(from_above, "norm").statistic, label="distance from the target")
bias.set(title="The start at 10 is forgotten", xlabel="step")
for panel in (traces, bias):
    panel.axvline(103, color="k", linestyle="--", label="total variation 0.01")
for t in (30, 50, 60, 80, 100):
    print(f"mean after {t} steps: {from_above[:, t - 1].mean():.2f}")

# A Cauchy chain looks settled at once, yet after 1,000 steps its tails are a quarter short.
run = jmcmc.sample(
    targets.cauchy().logdensity, 0.0, kernel=RandomWalk(1.0), draws=40, thin=25, **options
)
far_out = (np.abs(run.draws) > 10).mean(axis=0)
print(f"P(|x| > 10): {far_out[3]:.3f} after 100 steps, {far_out[-1]:.3f} after 1,000; truly 0.0635")
tails.plot(25 * np.arange(1, 41), far_out, label="share of chains")
tails.axhline(2 * stats.cauchy.sf(10), color="k", linestyle="--", label="exact")
tails.set(title="Heavy tails fill slowly", xlabel="step", ylabel="P(|x| > 10) for a Cauchy")
bias.legend()
tails.legend()
figure.savefig("burn_in.png")
