"""Many-seed studies of automatic burn-in: `python -m benchmarks.burn_in [SEEDS]`."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from benchmarks.timing import interleaved, machine, table
from jmcmc import burnin
from jmcmc.sampler import outcome


def normal(x):
    return -jnp.sum(x**2) / 2


def far_modes(x):
    return jnp.logaddexp(-((x - 10) ** 2) / 2, -((x + 10) ** 2) / 2)


def scattered(key):
    return 10 * jax.random.normal(key)


def wander(x, key):
    return x + jax.random.normal(key)


def stay(x, key):
    return x


FAR_START = {"logdensity": normal, "init": 10.0, "kernel": jmcmc.RandomWalk(0.5), "chains": 4096}
VERDICTS = {
    "N(0, 1) from 10, jitter 0": FAR_START | {"jitter": 0},
    "N(0, 1) from 10, jitter 2": FAR_START,
    "N(0, I) in 100 dimensions, best random walk": {
        "logdensity": normal,
        "init": np.zeros(100),
        "kernel": jmcmc.RandomWalk(0.238),
    },
    "N(0, I) in 100 dimensions, default kernel": {"logdensity": normal, "init": np.zeros(100)},
    "two far modes, random walk": {
        "logdensity": far_modes,
        "init": scattered,
        "kernel": jmcmc.RandomWalk(2.4),
    },
    "two far modes, default kernel": {"logdensity": far_modes, "init": scattered},
    "a walk that diverges": {"logdensity": None, "init": 0.0, "kernel": jmcmc.Transition(wander)},
    "the identity kernel": {"logdensity": normal, "init": 0.0, "kernel": jmcmc.Transition(stay)},
}


def stops(runs):
    steps = [run.burn_in for run in runs]
    return f"{min(steps):,} / {int(np.median(steps)):,} / {max(steps):,}"


def verdicts(seeds):
    rows = []
    for name, case in VERDICTS.items():
        runs = [jmcmc.sample(**case, draws=4, seed=seed) for seed in range(seeds)]
        within = sum(100 <= run.burn_in <= 400 for run in runs) if "from 10" in name else ""
        rows.append([name, sum(run.converged for run in runs), stops(runs), within])
    header = [f"Auto, {seeds} seeds", "converged", "steps: least / median / most", "100 to 400"]
    return table(header, rows)


def rules(seeds):
    """The bias left in one draw of each chain, in standard errors of the mean over the chains."""
    rows = []
    for name in ("Auto", "NestedRhat", "Rhat", "Geweke", "MSER", "MaxESS", "Coupling"):
        rule = getattr(burnin, name)()
        runs = [jmcmc.sample(**FAR_START, draws=1, burn_in=rule, seed=s) for s in range(seeds)]
        scores = [run.draws.mean() * np.sqrt(run.draws.size) for run in runs]
        rows.append(
            [name, stops(runs), f"{np.mean(scores):.2f} +- {np.std(scores) / seeds**0.5:.2f}"]
        )
    return table([f"Rule, {seeds} seeds", "steps: least / median / most", "bias / MCSE"], rows)


def cost_of_checks():
    import arviz

    samplers, findings = [], outcome.findings
    outcome.findings = lambda sampler, number: samplers.append(sampler) or findings(sampler, number)
    run = jmcmc.sample(normal, np.zeros(4), kernel=jmcmc.RandomWalk(1.2), chains=4096, burn_in=100)
    outcome.findings = findings
    data = run.to_arviz()
    works = {
        "checks": lambda: findings(samplers[0], 0),
        "az.summary": lambda: arviz.summary(data).shape,
    }
    ours, theirs = interleaved(works, repeats=2).values()
    row = ["4,096 x 250 x 4 draws", f"{ours:.3f} s", f"{theirs:.1f} s", f"{theirs / ours:.0f}x"]
    return table(["Work", "checks after a run", "az.summary", "ratio"], [row])


def main(seeds="100"):
    warnings.simplefilter("ignore")
    print(machine("arviz"), cost_of_checks(), sep="\n\n", flush=True)
    print("", verdicts(int(seeds)), "", rules(int(seeds) // 5), sep="\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
