"""What NUTS loses when chains wait for the deepest tree, and two ways not to wait.

    python -m benchmarks.lock_step

One block of chains runs on one core, or one accelerator, with a fixed step size from exact draws:

- lock step: plain vmap, where every transition lasts as long as the longest;
- asynchronous: each chain begins its next transition when ready (jmcmc's way on accelerators);
- one by one: one chain after another (jmcmc's way on CPUs).

The waste is E[max n] / E[n] over the block, for n leapfrog steps in a transition. Times are for
each useful leapfrog step.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import interleaved, machine, table
from jmcmc import targets
from jmcmc.kernels.base import initial_tuning
from jmcmc.kernels.nuts import NUTS
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.runners.placement import Placement
from jmcmc.runners.program import stepper_of
from jmcmc.runners.steps import Span, Vectorisation, advance
from jmcmc.runners.vectorising import compiler_options
from jmcmc.streams import as_seed, chain_keys

DIMENSION = 10
STEPS = 128
WAYS: dict[str, tuple[Vectorisation, bool]] = {
    "Lock step": ("data", False),
    "Asynchronous": ("data", True),
    "One by one": ("one_by_one", False),
}

Density = Callable[[jax.Array], jax.Array]


def problems(chains: int) -> dict[str, tuple[Density, np.ndarray, float]]:
    """Each with starts shaped (chain, coordinate) in its bulk, and a step size."""
    rng = np.random.default_rng(0)
    white = rng.normal(size=(chains, DIMENSION))
    funnel = np.hstack([3 * white[:, :1], np.exp(1.5 * white[:, :1]) * white[:, 1:]])
    design = rng.normal(size=(1000, DIMENSION)) * np.geomspace(0.1, 1, DIMENSION)
    signed = (design * rng.choice([-1, 1], (1000, 1))).astype(np.float32)
    sds = 2 / np.linalg.norm(design, axis=0)

    def logistic(beta: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.log_sigmoid(signed @ beta)) - jnp.sum(beta**2) / 50

    return {
        "funnel": (targets.funnel(DIMENSION).logdensity, funnel, 0.15),
        "logistic regression, 1,000 rows": (logistic, white * sds, 0.06),
    }


def compiled(density: Density, starts: np.ndarray, step_size: float, way: str) -> Callable[[], Any]:
    """A call that gives the leapfrog steps of every transition, shaped (step, chain)."""
    over, is_asynchronous = WAYS[way]
    starts = starts.astype(np.float32)
    kernel = NUTS(step_size, metric=np.ones(DIMENSION))
    problem = Problem.of(density, starts[0], kernel, chains=len(starts))

    def run(real: jax.Array, keys: jax.Array, shared: Any, span: Span) -> jax.Array:
        states = jax.vmap(lambda x: problem.start(Point(x), shared)[0], out_axes=-1)(real)
        stepper = stepper_of(problem, shared, {})
        stepper = stepper if is_asynchronous else stepper._replace(substeps=None)
        return advance(stepper, (states, {}), keys, span, STEPS, over=over)[1].stats["n_steps"]

    keys = chain_keys(as_seed(0), np.arange(len(starts)))
    span = Span(np.uint32(0), np.int32(STEPS), np.int32(1), np.int32(1))
    arguments = (
        starts,
        keys,
        problem.constants | {"tuning": initial_tuning(kernel, problem.layout)},
        span,
    )
    traced = jax.jit(run).trace(*arguments)
    placement = Placement((jax.devices()[0],), len(starts), threaded=True, fills_cores=True)
    program = traced.lower().compile(compiler_options(traced.jaxpr.jaxpr, placement, over))
    return lambda: program(*arguments)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--chains", type=int, default=16, help="chains in the block")
    chains = parser.parse_args().chains
    rows = []
    for name, problem in problems(chains).items():
        runs = {way: compiled(*problem, way) for way in WAYS}
        steps = {way: np.asarray(run()) for way, run in runs.items()}
        times = interleaved(runs, repeats=3)
        waste = steps["Lock step"].max(1).mean() / steps["Lock step"].mean()
        each = [f"{1e6 * times[way] / steps[way].sum():.1f}" for way in WAYS]
        rows.append([name, chains, f"{steps['Lock step'].mean():.0f}", f"{waste:.1f}x", *each])
    header = ["Target", "Chains", "E[n]", "Waste", *(f"{way}, µs" for way in WAYS)]
    print(f"{table(header, rows)}\n\n{machine()}")


if __name__ == "__main__":
    main()
