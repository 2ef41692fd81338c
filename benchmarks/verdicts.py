"""The verdict of `compare`: how often it is right, what it costs, and what it says of real models.

python -m benchmarks.verdicts [ties] [one_call] [hierarchical]
"""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jmcmc
from benchmarks import posteriors
from benchmarks.strategies import autoregression, exact_moments
from benchmarks.timing import run_studies, table

RHO, START, BUDGET, SEEDS = 0.9, 5.0, 2000, 100
# As chains and burn-in. The second has a kernel of the same law, with independent noise.
SHAPES = {
    "the best": (1, 30),
    "its equal": (1, 30),
    "a close second": (1, 200),
    "twice the error, from variance": (1, 1515),
    "twice the error, from bias": (16, 8),
}
README = """
import time
import jax.numpy as jnp
from jax.scipy.stats import norm
import jmcmc

def logdensity(p, y):
    return jnp.sum(norm.logpdf(y, p["mu"], p["sigma"])) - jnp.log(p["sigma"])

y = jnp.array([2.1, 3.4, 1.9, 2.8, 3.1, 2.2, 2.7, 3.6, 2.5, 2.9])
init, constraints = dict(mu=0, sigma=1), dict(sigma=jmcmc.positive)
began = time.perf_counter()
result = jmcmc.{call}(logdensity, init, data=y, constraints=constraints)
print(time.perf_counter() - began)
result.plot().savefig(__import__("io").BytesIO())
print(time.perf_counter() - began)
"""


def exact_error(chains: int, burn_in: int) -> float:
    bias, variance = exact_moments(RHO, START, burn_in, BUDGET // chains - burn_in)
    return float(np.sqrt(bias**2 + variance / chains))


def ties_table() -> str:
    kernel = autoregression(RHO)
    twin = jmcmc.Transition(lambda x, key: kernel.step(x, jax.random.fold_in(key, 1)))
    strategies = {
        name: jmcmc.ManyChains(*shape, kernel=twin if name == "its equal" else kernel)
        for name, shape in SHAPES.items()
    }
    options = {"strategies": strategies, "budget": BUDGET, "truth": 0.0}
    ties = {
        count: [
            jmcmc.compare(None, START, replicates=count, seed=seed, **options).tied
            for seed in range(SEEDS)
        ]
        for count in (32, 64, 200)
    }
    rows = [
        [name, f"ManyChains{shape}", f"{exact_error(*shape):.4f}"]
        + [sum(name in tied for tied in own) for own in ties.values()]
        for name, shape in SHAPES.items()
    ]
    both = [sum({"the best", "its equal"} <= {*tied} for tied in own) for own in ties.values()]
    header = ["seeds with it in `tied`", "strategy", "exact RMSE"]
    header += [f"{count} replicates" for count in ties]
    return table(header, [*rows, ["the first two together", "", "", *both]])


def one_call_table() -> str:
    def fresh_process(call: str) -> list[float]:
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        command = [sys.executable, "-c", README.format(call=call)]
        return list(map(float, subprocess.check_output(command, env=environment).split()))

    rounds = [[fresh_process("sample")[0], *fresh_process("compare")] for _ in range(5)]
    seconds = [statistics.median(column) for column in zip(*rounds, strict=True)]
    names = "sample", "compare", "compare, and its plot"
    rows = [[n, f"{s:.1f}", f"{s / seconds[0]:.1f}"] for n, s in zip(names, seconds, strict=True)]
    return table(["the README's model", "seconds", "times sample"], rows)


def hierarchical_tables() -> str:
    jax.config.update("jax_enable_x64", True)
    kernels = {
        "HMC, short burn-in": jmcmc.ManyChains(32, 50),
        "NUTS, one chain": jmcmc.SingleChain(500, kernel=jmcmc.NUTS()),
        "MALA": jmcmc.ManyChains(32, 300, kernel=jmcmc.MALA()),
        "random walk, long burn-in": jmcmc.ManyChains(32, 1000, kernel=jmcmc.RandomWalk()),
    }
    cases: list[tuple[str, dict[str, Any]]] = [
        ("eight_schools", {}),
        ("irt", {}),
        ("eight_schools", {"strategies": kernels, "budget": 100_000, "cost": "evaluations"}),
    ]
    return "\n\n".join(_compared(posteriors.load(name), options) for name, options in cases)


def _compared(model: posteriors.Posterior, options: dict[str, Any]) -> str:
    result = jmcmc.compare(
        model.logdensity, model.init, data=model.data, constraints=model.constraints, **options
    )
    rows = [
        [
            f"**{name}**" if name in result.tied else name,
            *(f"{row.scaled_rmse:.4f}", row.worst, f"{row.least_coverage:.2f}"),
            *(f"{row[cost]:,.0f}" for cost in ("burn_in", "sequential_steps", "evaluations")),
        ]
        for name, row in result.table.sort_values("scaled_rmse").iterrows()
    ]
    header = [f"{model.name}, budget {result.budget:,}", "scaled RMSE", "worst", "least coverage"]
    header += ["burn-in", "sequential steps", "evaluations"]
    return f"{table(header, rows)}\n\n{result.verdict}"


STUDIES: dict[str, Callable[[], str]] = {
    "ties": ties_table,
    "one_call": one_call_table,
    "hierarchical": hierarchical_tables,
}

if __name__ == "__main__":
    run_studies(__doc__, STUDIES, quiet=["ties"])
