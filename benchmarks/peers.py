"""One sampler on one posterior, for a fresh process:

    python -m benchmarks.peers SAMPLER NAME ESS [SEED [ROOT]]

It prints the seconds spent compiling, and running until every parameter has that bulk ESS by
ArviZ. All work in float64 on every core, and all but nutpie on the same JAX density.

jmcmc is charged its whole call, checks included. A peer has no stopping rule, so it is charged its
warm-up and just the share of its sampling that the ESS needs, and nothing for diagnostics.
"""

import inspect
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from benchmarks import posteriors
from benchmarks.posteriors import Posterior
from jmcmc.model.arrays import as_arrays
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.runners.placement import cores

clock = time.perf_counter
# A slow peer samples for this long, and then only until its ESS can be measured.
PATIENCE, MEASURABLE_ESS = 10.0, 200


class Trial(NamedTuple):
    """`draws` is shaped like the position. The seconds do not overlap."""

    draws: Any
    compiling: float
    warming: float
    sampling: float
    gradients: float
    converged: bool = True


class Flat(NamedTuple):
    """A posterior as the peers take it: a density of one unconstrained vector."""

    logdensity: Callable[[Any], Any]
    start: np.ndarray
    constrain: Callable[[np.ndarray], Any]

    @classmethod
    def of(cls, posterior: Posterior) -> "Flat":
        init = as_arrays(posterior.init, "init")
        layout = Layout.of(init, posterior.constraints)
        target = Target.of(posterior.logdensity, layout, jax.device_put(posterior.data))
        return cls(
            lambda x: target.logdensity(Point(x, None)),
            layout.flatten(init).real,
            lambda x: layout.unflatten(Point(np.asarray(x), None)),
        )


class Stopwatch:
    """Splits the time since it was made into JAX's tracing and compiling, and the rest."""

    def __init__(self) -> None:
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._note)
        self._began = clock()

    def _note(self, event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            self._spans.append((start, end))

    def read(self) -> tuple[float, float]:
        total, compiling, reached = clock() - self._began, 0.0, 0.0
        for start, end in sorted(self._spans):
            compiling += max(end - max(start, reached), 0)
            reached = max(reached, end)
        return compiling, total - compiling


def least_ess(posterior: Posterior, draws: Any) -> float:
    import arviz

    return float(min(arviz.ess(x) for x in posterior.parameters(draws).values()))


def run_jmcmc(posterior: Posterior, goal: int, seed: int, **shape: Any) -> Trial:
    model = {"data": posterior.data, "constraints": posterior.constraints}
    watch = Stopwatch()
    run = jmcmc.sample(
        posterior.logdensity, posterior.init, **model, **shape, min_ess=goal, seed=seed
    )
    compiling, running = watch.read()
    gradients = run.cost.sampling.gradient_evals
    sampling = running * gradients / run.cost.gradient_evals
    return Trial(run.draws, compiling, running - sampling, sampling, gradients, bool(run.converged))


def _sampled(
    posterior: Posterior, goal: int, flat: Flat, pieces: Iterator[tuple[Any, Any]]
) -> tuple[Any, float, float]:
    """Draws, seconds and gradients, from as many pieces of (chain, draw, ...) as the ESS needs."""
    taken, seconds, wanted = [], 0.0, 1
    while True:
        began = clock()
        taken += [jax.block_until_ready(next(pieces)) for _ in range(wanted)]
        seconds += clock() - began
        values, steps = (np.concatenate(arrays, axis=1) for arrays in zip(*taken, strict=True))
        ess = least_ess(posterior, draws := flat.constrain(values))
        if ess >= (goal if seconds < PATIENCE else MEASURABLE_ESS):
            return draws, seconds, steps.sum()
        wanted = len(taken)


def run_numpyro(posterior: Posterior, goal: int, seed: int, *, dense: bool) -> Trial:
    """NUTS with a chain on each core, and one compiled program for warm-up and sampling."""
    from numpyro.infer import NUTS

    warm_up, flat, watch = 1000, Flat.of(posterior), Stopwatch()
    kernel = NUTS(potential_fn=lambda x: -flat.logdensity(x), dense_mass=dense)

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    def start(key: Any) -> Any:
        state = kernel.init(key, warm_up, jnp.asarray(flat.start), (), {})
        # Weakly typed values would make the second call compile again.
        return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(jnp.result_type(leaf)), state)

    chunk = jax.pmap(lambda state: jax.lax.scan(step, state, length=warm_up))
    state = jax.pmap(start)(jax.random.split(jax.random.PRNGKey(seed), cores()))
    state, _ = jax.block_until_ready(chunk(state))

    def pieces(state: Any) -> Iterator[Any]:
        while True:
            state, piece = chunk(state)
            yield piece

    compiling, warming = watch.read()
    draws, sampling, gradients = _sampled(posterior, goal, flat, pieces(state))
    return Trial(draws, compiling, warming, sampling - (watch.read()[0] - compiling), gradients)


def run_blackjax(posterior: Posterior, goal: int, seed: int, *, dense: bool) -> Trial:
    """NUTS after window adaptation, with a chain on each core."""
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    warm_up, flat, watch = 1000, Flat.of(posterior), Stopwatch()
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        flat.logdensity,
        is_mass_matrix_diagonal=not dense,
        adaptation_info_fn=get_filter_adapt_info_fn(),
    )

    def warm(key: Any) -> Any:
        (state, tuned), _ = adaptation.run(key, jnp.asarray(flat.start), warm_up)
        return state, tuned

    def piece(state: Any, tuned: Any, key: Any) -> Any:
        def step(state: Any, key: Any) -> Any:
            state, info = blackjax.nuts(flat.logdensity, **tuned).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, state, jax.random.split(key, warm_up))

    keys = jax.random.split(jax.random.PRNGKey(seed), (1000, cores()))
    state, tuned = jax.block_until_ready(jax.pmap(warm)(keys[0]))
    compiled = jax.pmap(piece).lower(state, tuned, keys[1]).compile()

    def pieces(state: Any) -> Iterator[Any]:
        for key in np.asarray(keys[1:]):
            state, piece = compiled(state, tuned, key)
            yield piece

    compiling, warming = watch.read()
    draws, sampling, gradients = _sampled(posterior, goal, flat, pieces(state))
    return Trial(draws, compiling, warming, sampling, gradients)


def run_nutpie(posterior: Posterior, goal: int, seed: int, *, low_rank: bool) -> Trial:
    """Through PyMC and Numba: a JAX density would cost it a Python call for every gradient."""
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={empty},cxx=", NUMBA_CACHE_DIR=empty)
        import nutpie
        import pymc

        from benchmarks.pymc_models import MODELS

        with pymc.Model() as model:
            MODELS[posterior.name](posterior.data)
        options = {"chains": cores(), "cores": cores(), "seed": seed, "progress_bar": False}
        if low_rank and "adaptation" in inspect.signature(nutpie.sample).parameters:
            options["adaptation"] = "low_rank"
        elif low_rank:
            options["low_rank_modified_mass_matrix"] = True
        began = clock()
        compiled = nutpie.compile_pymc_model(model)
        compiled_at = clock()
        trace = nutpie.sample(compiled, draws=max(goal, 2000), save_warmup=True, **options)
        running = clock() - compiled_at
    draws = {name: trace.posterior[name].values for name in posterior.init}
    early, late = (
        float(stats["n_steps"].sum()) for stats in (trace.warmup_sample_stats, trace.sample_stats)
    )
    sampling = running * late / (early + late)
    return Trial(draws, compiled_at - began, running - sampling, sampling, late)


SAMPLERS: dict[str, Callable[[Posterior, int, int], Trial]] = {
    "jmcmc": run_jmcmc,
    "jmcmc auto": partial(run_jmcmc, chains="auto", draws="auto"),
    "NumPyro dense": partial(run_numpyro, dense=True),
    "NumPyro": partial(run_numpyro, dense=False),
    "BlackJAX dense": partial(run_blackjax, dense=True),
    "BlackJAX": partial(run_blackjax, dense=False),
    "nutpie": partial(run_nutpie, low_rank=False),
    "nutpie low rank": partial(run_nutpie, low_rank=True),
}


def main(sampler: str, name: str, goal: str, seed: str = "0", root: str | None = None) -> None:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if sampler.startswith(("NumPyro", "BlackJAX")):
        jax.config.update("jax_num_cpu_devices", cores())
    posterior = posteriors.load(name, root)
    jax.devices()
    trial = SAMPLERS[sampler](posterior, int(goal), int(seed))
    ess = least_ess(posterior, trial.draws)
    share = max(int(goal) / ess, 1.0 if sampler.startswith("jmcmc") else 0.0)
    figures = {
        "compiling": trial.compiling,
        "running": trial.warming + share * trial.sampling,
        "gradients": float(trial.gradients) / ess,
        "ess": ess,
        "converged": trial.converged,
        "error": max(posteriors.mismatch(posterior, trial.draws)) if posterior.reference else 0.0,
    }
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
