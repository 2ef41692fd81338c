"""One sampler on one posterior, for a fresh process: `python -m benchmarks.peers SAMPLER NAME`.

It prints the seconds from the first call to the last draw, the ESS reached, and the seconds and
gradients that sampling alone took. All work in float64, and all but nutpie on the same JAX density.
"""

import inspect
import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from benchmarks import posteriors
from jmcmc.diagnostics.ess import ess
from jmcmc.model.arrays import as_arrays
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.runners.placement import cores

clock = time.perf_counter


class Trial(NamedTuple):
    """`draws` is shaped like the position. `sampling_seconds` holds no compiling and no burn-in."""

    draws: Any
    seconds: float
    sampling_seconds: float
    gradients: float


class Flat(NamedTuple):
    """A posterior as the peers take it: a density of one unconstrained vector."""

    logdensity: Callable[[Any], Any]
    start: np.ndarray
    constrain: Callable[[np.ndarray], Any]

    @classmethod
    def of(cls, posterior: posteriors.Posterior) -> "Flat":
        init = as_arrays(posterior.init, "init")
        layout = Layout.of(init, posterior.constraints)
        target = Target.of(posterior.logdensity, layout, jax.device_put(posterior.data))
        return cls(
            lambda x: target.logdensity(Point(x, None)),
            layout.flatten(init).real,
            lambda x: layout.unflatten(Point(np.asarray(x), None)),
        )


def run_jmcmc(posterior: posteriors.Posterior, seed: int) -> Trial:
    began = clock()
    model = {"data": posterior.data, "constraints": posterior.constraints}
    run = jmcmc.sample(posterior.logdensity, posterior.init, **model, seed=seed)
    finished = clock()
    run.extend(run.settings["draws"])
    return Trial(run.draws, finished - began, clock() - finished, run.cost.sampling.gradient_evals)


def run_numpyro(posterior: posteriors.Posterior, seed: int, *, dense: bool) -> Trial:
    """A chain on each core, with one compiled program for warm-up and sampling."""
    from numpyro.infer import NUTS

    warm_up, draws, flat = 1000, 5000, Flat.of(posterior)
    began = clock()
    kernel = NUTS(potential_fn=lambda x: -flat.logdensity(x), dense_mass=dense)

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (state.z, state.num_steps)

    start = jax.pmap(lambda key: kernel.init(key, warm_up, jnp.asarray(flat.start), (), {}))
    chunk = jax.pmap(lambda state: jax.lax.scan(step, state, length=warm_up))
    state, _ = jax.block_until_ready(chunk(start(jax.random.split(jax.random.key(seed), cores()))))
    pieces, times = [], [clock()]
    for _ in range(draws // warm_up):
        state, piece = jax.block_until_ready(chunk(state))
        pieces.append(piece)
        times.append(clock())
        if times[-1] - times[0] > 5:
            break
    values, steps = (np.concatenate(arrays, axis=1) for arrays in zip(*pieces, strict=True))
    # The median leaves out any compiling that the change of input types causes.
    sampling = float(np.median(np.diff(times))) * len(pieces)
    return Trial(flat.constrain(values), times[-1] - began, sampling, steps.sum())


def run_chees(posterior: posteriors.Posterior, seed: int) -> Trial:
    import blackjax
    import optax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    chains, warm_up, draws, flat = 64, 400, 400, Flat.of(posterior)
    starts = flat.start + np.random.default_rng(seed).uniform(-0.1, 0.1, (chains, flat.start.size))
    warming, sampling = jax.random.split(jax.random.key(seed))
    began = clock()
    adaptation = blackjax.chees_adaptation(
        flat.logdensity,
        chains,
        adaptation_info_fn=get_filter_adapt_info_fn(),
        mass_matrix_estimation="diagonal",
    )
    optimiser = optax.adam(0.1, b1=0, b2=0.95)
    (states, tuned), _ = adaptation.run(
        warming, starts, 0.1, optimiser, warm_up, max_sampling_steps=draws
    )
    kernel = jax.vmap(blackjax.dhmc(flat.logdensity, **tuned).step)

    def step(states: Any, key: Any) -> Any:
        states, info = kernel(jax.random.split(key, chains), states)
        return states, (states.position, info.num_integration_steps)

    keys = jax.random.split(sampling, draws)
    compiled = jax.jit(partial(jax.lax.scan, step)).lower(states, keys).compile()
    jax.block_until_ready(states)
    warmed = clock()
    _, (values, steps) = jax.block_until_ready(compiled(states, keys))
    finished = clock()
    values = flat.constrain(np.swapaxes(values, 0, 1))
    return Trial(values, finished - began, finished - warmed, np.sum(steps))


def run_nutpie(posterior: posteriors.Posterior, seed: int) -> Trial:
    """Through PyMC and Numba: a JAX density would cost it a Python call for every gradient."""
    with tempfile.TemporaryDirectory() as empty:
        os.environ.update(PYTENSOR_FLAGS=f"base_compiledir={empty},cxx=", NUMBA_CACHE_DIR=empty)
        import nutpie
        import pymc

        from benchmarks.pymc_models import MODELS

        with pymc.Model() as model:
            MODELS[posterior.name](posterior.data)
        options = {"chains": cores(), "cores": cores(), "seed": seed, "progress_bar": False}
        if "adaptation" in inspect.signature(nutpie.sample).parameters:
            options["adaptation"] = "low_rank"
        else:
            options["low_rank_modified_mass_matrix"] = True
        began = clock()
        compiled = nutpie.compile_pymc_model(model, jitter_rvs=set())
        compiled_at = clock()
        trace = nutpie.sample(compiled, draws=10_000, **options)
        finished = clock()
        nutpie.sample(compiled, draws=1, **options)
        sampling = (finished - compiled_at) - (clock() - finished)
    draws = {name: trace.posterior[name].values for name in posterior.init}
    return Trial(draws, finished - began, sampling, trace.sample_stats["n_steps"].sum())


SAMPLERS: dict[str, Callable[[posteriors.Posterior, int], Trial]] = {
    "jmcmc": run_jmcmc,
    "NumPyro dense": partial(run_numpyro, dense=True),
    "NumPyro diagonal": partial(run_numpyro, dense=False),
    "BlackJAX ChEES": run_chees,
    "nutpie low rank": run_nutpie,
}


def least_ess(posterior: posteriors.Posterior, draws: Any) -> float:
    """The least over the parameters and their centred squares."""
    values = posterior.parameters(draws).values()
    return float(np.min([[ess(x), ess((x - x.mean()) ** 2)] for x in values]))


def main(sampler: str, name: str, seed: str = "0", root: str | None = None) -> None:
    warnings.simplefilter("ignore")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if sampler.startswith("NumPyro"):
        jax.config.update("jax_num_cpu_devices", cores())
    posterior = posteriors.load(name, root)
    jax.devices()
    trial = SAMPLERS[sampler](posterior, int(seed))
    figures = {key: float(value) for key, value in trial._asdict().items() if key != "draws"}
    error = max(posteriors.mismatch(posterior, trial.draws))
    print(json.dumps(figures | {"ess": least_ess(posterior, trial.draws), "error": error}))


if __name__ == "__main__":
    main(*sys.argv[1:])
