"""This checkout against another: `python -m benchmarks.against_checkout PATH`.

Each work runs in a fresh process with no compile cache, once cold and then again with new seeds.
The checkouts take turns, and each figure is a median over the processes.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parents[1]
REPEATS = 5


def work_named(name, root):
    """A function of the seed. The imports are those of the checkout that is being timed."""
    import jax

    import jmcmc
    from benchmarks import posteriors

    jax.config.update("jax_enable_x64", True)
    if name not in posteriors.NAMES:
        # Only here, since importing BlackJAX would spare a posterior some of its own imports.
        from benchmarks import random_walk

        walk = random_walk.with_jmcmc(random_walk.works()[int(name)])
        return lambda seed: walk()
    posterior = posteriors.load(name, root)
    model = {"data": posterior.data, "constraints": posterior.constraints}
    return lambda seed: jmcmc.sample(posterior.logdensity, posterior.init, **model, seed=seed)


def time_here(name, root, first_seed):
    warnings.simplefilter("ignore")
    work, seconds = work_named(name, root), []
    for seed in range(first_seed, first_seed + 1 + REPEATS):
        began = time.perf_counter()
        work(seed)
        seconds.append(time.perf_counter() - began)
    print(json.dumps([seconds[0], np.median(seconds[1:])]))


def time_in(checkout, name, root, number):
    command = [sys.executable, "-P", __file__, "--work", name, root, str(number * (1 + REPEATS))]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    from benchmarks import posteriors, random_walk
    from benchmarks.timing import machine, table

    labels = {str(number): work.name for number, work in enumerate(random_walk.works())}
    labels |= {name: name for name in posteriors.NAMES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--root", default=str(posteriors.DEFAULT_ROOT), help="a posteriordb copy")
    parser.add_argument("--names", nargs="+", default=list(labels), choices=list(labels))
    parser.add_argument("--processes", type=int, default=3)
    options = parser.parse_args()
    rows, ratios = [], []
    for name in options.names:
        rounds = [
            [time_in(own, name, options.root, number) for own in (HERE, options.checkout.resolve())]
            for number in range(options.processes)
        ]
        ours, theirs = np.median(rounds, axis=0)
        ratios.append(ours / theirs)
        cells = (f"{a:.3f} / {b:.3f} = {a / b:.2f}" for a, b in zip(ours, theirs, strict=True))
        rows.append([labels[name], *cells])
    rows.append(["geometric mean", *(f"{r:.2f}" for r in np.exp(np.log(ratios).mean(0)))])
    print(machine(), table(["Seconds, here / there", "cold", "repeated"], rows), sep="\n\n")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        time_here(sys.argv[2], sys.argv[3], int(sys.argv[4]))
    else:
        main()
