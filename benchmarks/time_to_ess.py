"""Wall time to a given ESS on real posteriors: `python -m benchmarks.time_to_ess`.

Each sampler runs once for each posterior and seed, in a fresh process with no compile cache, and
the samplers take turns. The time to an ESS is that run's time, imports aside, moved up or down at
the run's own rate of sampling. A peer is stopped, and left out, at the limit or once it has taken
10 seconds longer than an earlier peer needs for the larger ESS.
"""

import argparse
import json
import math
import subprocess
import sys

import numpy as np

from benchmarks import posteriors
from benchmarks.peers import SAMPLERS
from benchmarks.timing import machine, table

GOALS = (10_000, 100_000)
# Far beyond Monte Carlo error at any ESS that could win: the sampler missed the posterior.
WRONG = 0.3


def measure(sampler: str, name: str, seed: int, root: str, limit: float) -> list[float]:
    """Seconds to each goal, then gradients for each effective draw."""
    command = [sys.executable, "-m", "benchmarks.peers", sampler, name, str(seed), root]
    try:
        output = subprocess.run(command, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return [math.inf] * 3
    run = json.loads(output.stdout.splitlines()[-1])
    if not (run["ess"] > 0 and run["error"] < WRONG):
        return [math.inf] * 3
    times = [run["seconds"] + (goal / run["ess"] - 1) * run["sampling_seconds"] for goal in GOALS]
    return [*times, run["gradients"] / run["ess"]]


def take_turns(name: str, seed: int, options: argparse.Namespace) -> list[list[float]]:
    results = [measure("jmcmc", name, seed, options.root, options.limit)]
    for peer in options.peers:
        limit = min([options.limit, *(10 + result[1] for result in results[1:])])
        results.append(measure(peer, name, seed, options.root, limit))
    return results


def report(title: str, figures: dict[str, dict[str, float]]) -> None:
    rows, ratios = [], []
    for name, values in figures.items():
        ratios.append(
            min(v for sampler, v in values.items() if sampler != "jmcmc") / values["jmcmc"]
        )
        rows.append([name, *map(shown, values.values()), f"{ratios[-1]:.1f}x"])
    means = np.exp(np.log([list(values.values()) for values in figures.values()]).mean(axis=0))
    rows.append(["geometric mean", *map(shown, means), f"{np.exp(np.log(ratios).mean()):.1f}x"])
    print(table([title, *next(iter(figures.values())), "best peer / jmcmc"], rows), end="\n\n")


def shown(value: float) -> str:
    return "-" if math.isinf(value) else f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", default=str(posteriors.DEFAULT_ROOT), help="a posteriordb copy")
    parser.add_argument("--names", nargs="+", default=posteriors.NAMES)
    parser.add_argument("--peers", nargs="+", default=list(SAMPLERS)[1:], choices=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=1, help="the median over this many runs")
    parser.add_argument("--limit", type=float, default=60, help="seconds for one process")
    options = parser.parse_args()
    print(machine("numpyro", "blackjax", "nutpie"), end="\n\n")
    samplers, results = ["jmcmc", *options.peers], {}
    for name in options.names:
        rounds = [take_turns(name, seed, options) for seed in range(options.seeds)]
        results[name] = np.median(rounds, axis=0)
        print(name, results[name].round(1).tolist(), file=sys.stderr)
    titles = [*(f"Seconds to ESS {goal:,}" for goal in GOALS), "Gradients for each effective draw"]
    for column, title in enumerate(titles):
        report(
            title, {n: dict(zip(samplers, r[:, column], strict=True)) for n, r in results.items()}
        )


if __name__ == "__main__":
    main()
