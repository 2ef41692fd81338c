"""Burn-in of 128 chains with pilots and without: `python -m benchmarks.pilots [SEEDS [ROOT]]`."""

import sys
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from benchmarks import posteriors
from benchmarks.timing import machine, table
from jmcmc.sampler import pilots

NAMES = ("diamonds", "logistic_1000x25", "irt", "radon_centred", "radon_noncentred")


def both_ways(posterior, seeds, **changes):
    """Runs with pilots, and runs in which every chain takes every step."""
    model = {"logdensity": posterior.logdensity, "init": posterior.init, "data": posterior.data}
    model |= {"constraints": posterior.constraints, "draws": 4} | changes
    runs = lambda: [jmcmc.sample(**model, seed=seed) for seed in range(seeds)]
    with mock.patch.object(pilots, "families", lambda run: None):
        plain = runs()
    return runs(), plain


def costs(seeds, root):
    rows = []
    for name in NAMES:
        ways = both_ways(posteriors.load(name, root), seeds)
        few, plain = (np.median([run.cost.burn_in.gradient_evals for run in way]) for way in ways)
        converged = " / ".join(str(sum(run.converged for run in way)) for way in ways)
        rows.append([name, f"{few / 1e3:.0f} / {plain / 1e3:.0f}", f"{few / plain:.2f}", converged])
    return table([f"{seeds} seeds", "thousand gradients", "ratio", "converged"], rows)


def modes(seeds):
    """A logistic regression, beside a value with two equal modes that no step can cross."""
    posterior, rows = posteriors.load("logistic_1000x25"), []

    def logdensity(p, data):
        side = jnp.logaddexp(-(p["side"] ** 2) / 2, -((p["side"] - 100) ** 2) / 2)
        return posterior.logdensity(p, data) + side

    for share in (0.25, 0.05, 0.01):

        def start(key, share=share):
            uniform = jax.random.uniform(key, (27,))
            side = 4 * uniform[0] - 2 + 100 * (uniform[1] < share)
            return {"beta": 4 * uniform[2:] - 2, "side": side}

        rule = jmcmc.burnin.Auto(max_steps=200)
        ways = both_ways(posterior, seeds, logdensity=logdensity, init=start, burn_in=rule)
        rows.append(
            [f"{share:.0%}", " / ".join(str(sum(not r.converged for r in w)) for w in ways)]
        )
    return table(["Starts in a second mode", f"noticed, of {seeds}"], rows)


def main(seeds="20", root=None):
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    print(machine(), "Each pair is with pilots / without.", sep="\n\n", flush=True)
    print("", costs(int(seeds) // 4, root), "", modes(int(seeds)), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
