"""Time and peak memory against chains, draws and dimension, and what a checkpoint costs.

    python -m benchmarks.scaling

Every row of the first two tables is a process of its own, so that it has its own peak.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from benchmarks.timing import interleaved, machine, table

STEPS = 1000
MB = 10**6
BANANA = jmcmc.targets.banana()


def normal(x: jax.Array) -> jax.Array:
    return -0.5 * jnp.sum(x**2)


def logistic(beta: jax.Array, data: dict[str, jax.Array]) -> jax.Array:
    return normal(beta) + jnp.sum(jax.nn.log_sigmoid(data["y"] * (data["x"] @ beta)))


def walk(dimension: int | None, checkpoint: str | None = None, **settings: Any) -> jmcmc.Run:
    """A random walk with fixed steps: on the banana, or on a normal of this dimension."""
    model = (normal, np.zeros(dimension)) if dimension else (BANANA.logdensity, BANANA.start)
    kernel = jmcmc.RandomWalk(2.4 / np.sqrt(dimension) if dimension else 0.5)
    return jmcmc.sample(*model, kernel=kernel, seed=0, checkpoint=checkpoint, **settings)


def peak_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def draw_bytes(run: jmcmc.Run) -> int:
    return sum(array.nbytes for array in jax.tree.leaves((run.draws, run.stats)))


def measure(settings: dict[str, Any]) -> dict[str, float]:
    """One run in this process, after a run of one step that compiles its programs."""
    on_disk = settings.pop("on_disk", False)
    with tempfile.TemporaryDirectory() as folder:
        brief = settings | {"draws": 1, "burn_in": 0}
        walk(**brief, checkpoint=f"{folder}/brief" if on_disk else None)
        began = time.perf_counter()
        run = walk(**settings, checkpoint=f"{folder}/run" if on_disk else None)
        took = time.perf_counter() - began
        found = {"seconds": took, "steps": run.cost.transitions, "kept": draw_bytes(run)}
    return found | {"peak": peak_bytes()}


def in_new_process(**settings: Any) -> list[str]:
    command = [sys.executable, "-m", "benchmarks.scaling", json.dumps(settings)]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    each = 1e9 * found["seconds"] / found["steps"]
    sizes = (f"{found[name] / MB:,.0f}" for name in ("kept", "peak"))
    return [f"{found['seconds']:.3f}", f"{each:,.0f}", *sizes]


def chains_table() -> str:
    rows = [
        [f"{chains:,}", *in_new_process(dimension=None, chains=chains, draws=1, burn_in=STEPS - 1)]
        for chains in (1, 100, 10_000, 100_000, 1_000_000)
    ]
    return table(["Chains", "Seconds", "ns a transition", "Kept (MB)", "Peak (MB)"], rows)


def size_table() -> str:
    base = {"dimension": 10, "chains": 1024, "draws": 2000, "burn_in": 0}
    changes = {
        "2,000 draws, dimension 10": {},
        "10 times the draws": {"draws": 20_000},
        "10 times the dimension": {"dimension": 100},
        '10 times the draws, `keep="summary"`': {"draws": 20_000, "keep": "summary"},
        "10 times the draws, `checkpoint=`": {"draws": 20_000, "on_disk": True},
    }
    rows = [[name, *in_new_process(**base | change)] for name, change in changes.items()]
    return table(["Run", "Seconds", "ns a transition", "Kept (MB)", "Peak (MB)"], rows)


def checkpoint_row(name: str, run: Callable[..., jmcmc.Run]) -> list[str]:
    sizes = []

    with tempfile.TemporaryDirectory() as root:

        def saving() -> None:
            sizes.append(draw_bytes(run(checkpoint=f"{root}/{len(sizes)}")))

        times = interleaved({"plain": lambda: run().complete, "saving": saving}, repeats=2)
    plain, saved = times["plain"], times["saving"]
    rate = f"{sizes[0] / MB / plain:,.1f}"
    return [name, rate, f"{plain:.2f}", f"{saved:.2f}", f"{saved / plain - 1:+.0%}"]


def checkpoint_table() -> str:
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(1000, 20)), "y": rng.choice([-1.0, 1.0], 1000)}
    regression = partial(jmcmc.sample, logistic, np.zeros(20), data=data, seed=0)
    banana = partial(walk, None, burn_in=0, chains=1024)
    runs = {
        "Logistic regression, 1,000 x 20, defaults, 2,000 draws": partial(regression, draws=2000),
        "Banana, 1,024 chains, 1,000 draws, `thin=400`": partial(banana, draws=1000, thin=400),
        "Banana, 1,024 chains, 20,000 draws, every step kept": partial(banana, draws=20_000),
    }
    header = ["Run", "Draws (MB/s)", "Seconds without", "Seconds with", "Cost"]
    return table(header, [checkpoint_row(*pair) for pair in runs.items()])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jmcmc.SamplingWarning)
    if sys.argv[1:]:
        print(json.dumps(measure(json.loads(sys.argv[1]))))
    else:
        print(machine(), flush=True)
        for make in (chains_table, size_table, checkpoint_table):
            print(f"\n{make()}", flush=True)
