"""One model, many data sets."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmcmc.errors import SamplingWarning, some
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.labels import Coords, Dims
from jmcmc.problem.data_sets import problems_for
from jmcmc.problem.problem import Problem
from jmcmc.results.run import Run
from jmcmc.rules.rule import Rule
from jmcmc.runners.placement import on_first_of
from jmcmc.runners.stopping import interruptible
from jmcmc.sampler.each import failed_run, runs_of
from jmcmc.sampler.request import Request
from jmcmc.sampler.sizing import Choice
from jmcmc.streams import as_seed, fresh_seed, replicate_seeds
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.precision import first_that_works, precisions_for
from jmcmc.tracing.settings import host_settings

_MOST_DATA_SETS = 100_000


def sample_each(
    logdensity: Callable[..., Any] | SiteModel,
    init: Any = None,
    *,
    data: Sequence[Any],
    kernel: Kernel | None = None,
    chains: int | str = 128,
    draws: int | str = 250,
    burn_in: int | str | Rule = "auto",
    thin: int = 1,
    seed: Any = None,
    constraints: Any = None,
    jitter: float | str = "auto",
    derived: Callable[..., Any] | None = None,
    log_likelihood: Callable[..., Any] | None = None,
    keep: str = "draws",
    min_ess: float | None = None,
    progress: bool | None = None,
    devices: Any = None,
    coords: Coords = None,
    dims: Dims = None,
    observed: Sequence[Mapping[str, Any]] | None = None,
    precision: str | None = None,
) -> list[Run]:
    """Fit one model to each of many data sets, in one batch. The rest is as for ``sample``.

    Each has its own tuning, burn-in, verdict and seed. One that cannot be sampled, as with a NaN
    in its data, gives a run with no draws and ``converged=False``. One warning lists the data sets
    whose runs have any. These runs cannot be extended.

    Args:
        data: A list of data sets with the same shapes and types. For a NumPyro or PyMC model each
            is a dict of the arguments or ``Data`` that change.
        chains, draws, min_ess: For each data set.
        observed: A list with a dict for each data set.

    >>> runs = sample_each(lambda x, y: -(x - y) ** 2 / 2, 0.0, data=[1.0, 50.0], seed=0)
    >>> [round(float(run.draws.mean())) for run in runs]
    [1, 50]
    """
    refuse_tracers(getattr(init, "positions", init), kernel, seed, data)
    _check_lists(data, observed)
    request = Request.of(
        init,
        chains=chains,
        draws=draws,
        burn_in=burn_in,
        thin=thin,
        seed=fresh_seed() if seed is None else seed,
        jitter=jitter,
        log_likelihood=log_likelihood,
        keep=keep,
        save_burn_in=False,
        min_ess=min_ess,
        progress=progress,
    )
    request = request.sized(Choice(request.chains, "the data sets together fill the hardware"))

    def build(number: int) -> Problem:
        model, own, pointwise = logdensity, data[number], log_likelihood
        if isinstance(logdensity, SiteModel):
            model, own = logdensity.with_data(own), None
            # The model's own method would read the data that it was made with.
            pointwise = (
                model.log_likelihood if pointwise == logdensity.log_likelihood else pointwise
            )
        problem = Problem.of(
            model,
            init,
            kernel,
            chains=request.chains,
            data=own,
            constraints=constraints,
            derived=derived,
            log_likelihood=pointwise,
        )
        return problem.for_chains(request.chains * len(data)).with_jitter(request.jitter)

    with (
        host_settings(),
        on_first_of(devices),
        interruptible() as interrupted,
        first_that_works(
            precisions_for(precision, devices), lambda: problems_for(build, data)
        ) as found,
    ):
        seeds = replicate_seeds(as_seed(request.seed), len(data))
        requests = [replace(request, seed=int(high) << 32 | int(low)) for high, low in seeds]
        results: list[Any] = list(found)
        sound = [number for number, own in enumerate(results) if isinstance(own, Problem)]
        for number in sound:
            own = None if observed is None else observed[number]
            results[number] = results[number].labelled(logdensity, derived, coords, dims, own)
        # A black box's calls carry one data set, so its chains cannot share a block.
        is_black_box = bool(sound) and results[sound[0]].host_calls is not None
        for group in [[number] for number in sound] if is_black_box else [sound] * bool(sound):
            runs = runs_of(
                [results[n] for n in group], [requests[n] for n in group], devices, interrupted
            )
            for number, run in zip(group, runs, strict=True):
                results[number] = run
    return _reported(results, requests)


def _check_lists(data: Any, observed: Any) -> None:
    if not isinstance(data, list | tuple | np.ndarray | jax.Array) or getattr(data, "ndim", 1) < 1:
        raise TypeError(
            f"data must be a list with an entry for each data set; got {type(data).__name__}."
        )
    if not 0 < len(data) <= _MOST_DATA_SETS:
        raise ValueError(f"data must hold 1 to {_MOST_DATA_SETS:,} data sets; got {len(data):,}.")
    if observed is not None and (isinstance(observed, Mapping) or len(observed) != len(data)):
        raise ValueError(
            f"observed must be a list with a dict for each of {len(data):,} data sets."
        )


def _reported(results: list[Run | ValueError], requests: list[Request]) -> list[Run]:
    """If no data set can be sampled, the fault is the model's, and is raised."""
    like = next((own for own in results if isinstance(own, Run)), None)
    if like is None and isinstance(error := results[0], ValueError):
        raise error
    runs = [
        own if isinstance(own, Run) else failed_run(like, request, own)
        for own, request in zip(results, requests, strict=True)
    ]
    if doubtful := [number for number, run in enumerate(runs) if run.warnings]:
        warnings.warn(
            f"The runs of {len(doubtful):,} of {len(runs):,} data sets have warnings "
            f"({some(doubtful, 10)}). That of {doubtful[0]}: {runs[doubtful[0]].warnings[0]}",
            SamplingWarning,
            stacklevel=3,
        )
    return runs
