"""From the first import to the first draws, in a fresh process with no compile cache.

    python -m benchmarks.first_draws

Both libraries run a fixed-scale random walk on the banana: 128 chains, 250 steps of burn-in and 250
draws, which end as a float64 NumPy array. Times include importing JAX, and are the least of some.
"""

import argparse
import os
import subprocess
import sys

from benchmarks.timing import machine, table

SCRIPT = """
import time
began = time.perf_counter()
import jax, numpy as np, {library}
imported = time.perf_counter()

def banana(x):
    u, v = x[0], x[1] + x[0] ** 2 + 1
    return -0.5 * (u * u - 1.8 * u * v + v * v) / 0.19
{sampling}
assert draws.shape == (128, 250, 2) and draws.dtype == np.float64 and draws.std() > 0.5
print(imported - began, time.perf_counter() - began)
"""

SAMPLING = {
    "jmcmc": """
kernel = jmcmc.RandomWalk(0.5)
draws = jmcmc.sample(banana, np.zeros(2), kernel=kernel, burn_in=250, seed=0).draws
""",
    "blackjax": """
jax.config.update("jax_enable_x64", True)
walk = blackjax.additive_step_random_walk.normal_random_walk(banana, 0.5)

def step(states, key):
    states, _ = jax.vmap(walk.step)(jax.random.split(key, 128), states)
    return states, states.position

@jax.jit
def run(seed, starts):
    keys = jax.random.split(jax.random.key(seed), 500)
    return jax.lax.scan(step, jax.vmap(walk.init)(starts), keys)[1][250:]

draws = np.asarray(run(0, np.zeros((128, 2)))).swapaxes(0, 1)
""",
}


def fresh_process(library: str) -> tuple[float, float]:
    """Seconds until the imports are done, and until the draws are there."""
    script = SCRIPT.format(library=library, sampling=SAMPLING[library])
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONWARNINGS": "ignore"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    imported, total = map(float, printed.split())
    return imported, total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5, help="processes for each library")
    repeats = parser.parse_args().repeats
    rounds = [{library: fresh_process(library) for library in SAMPLING} for _ in range(repeats)]
    best = {name: min((times[name] for times in rounds), key=lambda t: t[1]) for name in SAMPLING}
    rows = [
        [name, *(f"{s:.2f}" for s in (imported, total - imported, total))]
        for name, (imported, total) in best.items()
    ]
    print(table(["Library", "Import, s", "Compile and sample, s", "Total, s"], rows))
    ratio = best["blackjax"][1] / best["jmcmc"][1]
    print(f"\nBlackJAX takes {ratio:.2f} times as long. {machine('blackjax')}")


if __name__ == "__main__":
    main()
