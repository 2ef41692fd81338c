"""What it costs to hold a run against the user's own function: `python -m benchmarks.own_function`.

Each posterior runs in a fresh process with no compile cache, once cold and then again. The checks'
time is taken by a clock around their parts, and includes tracing the function a second time.
Beside it stands one plain call of that function, as a user would make it, outside `jit`.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from functools import partial, wraps

import jax
import numpy as np

import jmcmc
from benchmarks import posteriors
from benchmarks.timing import machine, seconds, table
from jmcmc.model.data import Data
from jmcmc.model.target import called
from jmcmc.runners import guarded
from jmcmc.sampler.agreement import Agreement

NAMES = ("eight_schools", "garch", "diamonds", "gp_regr", "irt", "radon_centred")
REPEATS = 3


def clock_checks() -> list[float]:
    """The times of their parts, as they come. Compiling is waited for, so that it counts."""
    spent, depth = [], [0]

    def clocked(function, counts=lambda *_: True):
        @wraps(function)
        def timed(*args):
            began, depth[0] = time.perf_counter(), depth[0] + 1
            try:
                return function(*args)
            finally:
                depth[0] -= 1
                spent.append((time.perf_counter() - began) * (not depth[0] and counts(*args)))

        return timed

    for name in ("__init__", "check_start", "is_summary_sound", "difference"):
        setattr(Agreement, name, clocked(getattr(Agreement, name)))
    Data.trace = clocked(Data.trace, lambda _, own, *rest: getattr(own, "func", None) is called)
    compiled = guarded.compiled_plainly
    guarded.compiled_plainly = lambda *args: (future := compiled(*args), future.result())[0]
    return spent


def measure(name: str, root: str) -> list[float]:
    warnings.simplefilter("ignore")
    posterior, spent, rows = posteriors.load(name, root), clock_checks(), []
    model = {"data": posterior.data, "constraints": posterior.constraints}
    size = {} if name in posteriors.NAMES else {"chains": "auto", "draws": "auto"}
    run = partial(jmcmc.sample, posterior.logdensity, posterior.init, **model, **size, seed=0)
    for _ in range(1 + REPEATS):
        spent.clear()
        rows.append([seconds(run), sum(spent)])
    with jax.enable_x64(True):
        position = jax.tree.map(jax.numpy.asarray, posterior.init)
        plain = [seconds(partial(posterior.logdensity, position, posterior.data)) for _ in rows]
    found = np.c_[rows, plain]
    return [*found[0], *np.median(found[1:], 0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--root", default=str(posteriors.DEFAULT_ROOT), help="a posteriordb copy")
    parser.add_argument("--only", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.only:
        print(json.dumps(measure(options.only, options.root)))
        return
    rows = []
    for name in NAMES:
        command = [sys.executable, "-m", __spec__.name, "--root", options.root, "--only", name]
        times = json.loads(subprocess.check_output(command).splitlines()[-1])
        rows.append([name, *(f"{1000 * own:,.{0 if own > 0.01 else 1}f}" for own in times)])
    columns = ["sample", "its checks", "one plain call"]
    header = ["Milliseconds", *(f"{when}: {own}" for when in ("cold", "again") for own in columns)]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
