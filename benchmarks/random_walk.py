"""Random-walk Metropolis: `jmcmc.sample` against BlackJAX's jitted scan and vmap.

    python -m benchmarks.random_walk

Both take the same steps with the same fixed scale and precision, and return the same draws as NumPy
arrays. Times are the least of several calls, after one that compiles. The acceptance rates show
that the work is the same; BlackJAX's is measured in a separate call, so it is not charged for it.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from benchmarks.timing import interleaved, machine, table
from jmcmc import targets

CORRELATION = 0.99


class Work(NamedTuple):
    name: str
    logdensity: Callable[[Any], jax.Array]
    # An array moves all at once; a dict moves one entry at a time.
    start: Any
    scale: float
    chains: int = 4096
    steps: int = 1000
    keeps_all: bool = False


def standard_normal(x: jax.Array) -> jax.Array:
    return -0.5 * jnp.sum(x**2)


def correlated_pair(p: dict[str, jax.Array]) -> jax.Array:
    form = p["x"] ** 2 - 2 * CORRELATION * p["x"] * p["y"] + p["y"] ** 2
    return -0.5 * form / (1 - CORRELATION**2)


def works() -> list[Work]:
    banana, origin = targets.banana().logdensity, np.zeros(2)
    pair = {"x": 0.0, "y": 0.0}
    return [
        Work("banana, 4,096 chains, last state", banana, origin, 0.5),
        Work("N(0, I_32), 4,096 chains, last state", standard_normal, origin.repeat(16), 0.42),
        Work("banana, one chain, every draw", banana, origin, 0.5, 1, 500_000, keeps_all=True),
        Work("Metropolis-within-Gibbs, 4,096 chains, last state", correlated_pair, pair, 0.34),
    ]


def with_jmcmc(work: Work) -> Callable[[], Any]:
    kernel: Any = jmcmc.RandomWalk(work.scale)
    if isinstance(work.start, dict):
        kernel = jmcmc.Gibbs(dict.fromkeys(work.start, kernel))
    draws = work.steps if work.keeps_all else 1
    settings = {"chains": work.chains, "draws": draws, "burn_in": work.steps - draws}
    # JAX's switch is BlackJAX's precision, and that of a checkout with no argument for it.
    settings |= {} if jax.config.jax_enable_x64 else {"precision": "float32"}
    return lambda: jmcmc.sample(
        work.logdensity, work.start, kernel=kernel, seed=0, progress=False, **settings
    )


def blackjax_kernel(work: Work) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """One chain's `init(position)` and `step(key, state) -> (state, acceptance rate)`."""
    walk = blackjax.additive_step_random_walk.normal_random_walk
    whole = walk(work.logdensity, work.scale)

    def step(key: jax.Array, state: Any) -> tuple[Any, jax.Array]:
        state, info = whole.step(key, state)
        return state, info.acceptance_rate

    def sweep(key: jax.Array, state: Any) -> tuple[Any, jax.Array]:
        rates = []
        for name, own_key in zip(work.start, jax.random.split(key, len(work.start)), strict=True):
            position = state.position
            block = walk(lambda v, p=position, n=name: work.logdensity(p | {n: v}), work.scale)
            # The joint density is carried from block to block, so each evaluates it once.
            moved, info = block.step(own_key, state._replace(position=position[name]))
            state = moved._replace(position=position | {name: moved.position})
            rates.append(info.acceptance_rate)
        return state, sum(rates) / len(rates)

    return whole.init, sweep if isinstance(work.start, dict) else step


def with_blackjax(work: Work, *, rates: bool = False) -> Callable[[], Any]:
    init, step = blackjax_kernel(work)

    def one_step(state: Any, key: jax.Array) -> tuple[Any, Any]:
        if work.chains == 1:
            state, rate = step(key, state)
        else:
            state, rate = jax.vmap(step)(jax.random.split(key, work.chains), state)
        return state, rate.mean() if rates else state.position if work.keeps_all else None

    @jax.jit
    def run(key: jax.Array, start: Any) -> Any:
        state = (
            init(start)
            if work.chains == 1
            else jax.vmap(lambda _: init(start))(jnp.arange(work.chains))
        )
        state, kept = jax.lax.scan(one_step, state, jax.random.split(key, work.steps))
        return state.position if kept is None else kept

    key = jax.random.key(0)
    return lambda: jax.device_get(run(key, work.start))


def measure(work: Work, repeats: int) -> list[str]:
    ours = with_jmcmc(work)
    times = interleaved({"jmcmc": ours, "BlackJAX": with_blackjax(work)}, repeats)
    their_rates = with_blackjax(work, rates=True)()
    their_rate = their_rates.mean() if work.keeps_all else their_rates[-1]
    return [
        work.name,
        f"{work.steps:,}",
        *(f"{work.chains * work.steps / time / 1e6:.2f}" for time in times.values()),
        f"{times['BlackJAX'] / times['jmcmc']:.1f}x",
        f"{ours().stats['acceptance_rate'].mean():.2f}, {their_rate:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=3, help="timed calls of each sampler")
    parser.add_argument("--precision", choices=("float64", "float32"), default="float64")
    options = parser.parse_args()
    repeats = options.repeats
    jax.config.update("jax_enable_x64", options.precision == "float64")
    warnings.simplefilter("ignore", jmcmc.SamplingWarning)
    header = [
        "Work",
        "Steps",
        "jmcmc, million transitions/s",
        "BlackJAX",
        "Ratio",
        "Acceptance rates",
    ]
    print(table(header, [measure(work, repeats) for work in works()]))
    print(f"\n{machine('blackjax')}")


if __name__ == "__main__":
    main()
