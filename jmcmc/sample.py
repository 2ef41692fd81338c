"""The front door."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.labels import Coords, Dims
from jmcmc.problem.problem import Problem
from jmcmc.results.run import Run
from jmcmc.rules.rule import Rule
from jmcmc.runners.placement import on_first_of
from jmcmc.sampler.request import Request
from jmcmc.sampler.session import Session
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.precision import first_that_works
from jmcmc.tracing.settings import host_settings


def sample(
    logdensity: Callable[..., Any] | SiteModel | None,
    init: Any = None,
    *,
    kernel: Kernel | None = None,
    chains: int | str = 128,
    draws: int | str = 250,
    burn_in: int | str | Rule = "auto",
    thin: int = 1,
    seed: Any = None,
    data: Any = None,
    constraints: Any = None,
    jitter: float | str = "auto",
    derived: Callable[..., Any] | None = None,
    log_likelihood: Callable[..., Any] | None = None,
    keep: str = "draws",
    save_burn_in: bool = False,
    min_ess: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    devices: Any = None,
    coords: Coords = None,
    dims: Dims = None,
    observed: Mapping[str, Any] | None = None,
    precision: str | None = None,
) -> Run:
    """Draw from an unnormalised log density.

    Args:
        logdensity: ``logdensity(position)``, or ``logdensity(position, data)``, in ``jax.numpy``.
            A position is any pytree of arrays. Or, with no ``init``, ``from_numpyro(model, ...)``
            or ``from_pymc(model)``.
        init: One position, a function ``key -> position``, or ``PerChain(positions)``.
        kernel: By default ``HMC()`` for 16 chains or more, ``NUTS()`` for fewer, and
            ``RandomWalk()`` where there is no gradient. Settings left as None are tuned.
        chains: The number of independent chains. ``"auto"`` takes as many as the hardware runs
            at no extra cost: few on a CPU if the density is dear, thousands on an accelerator.
        draws: The number kept from each. Draw s, from 1, follows ``burn_in + s * thin`` steps.
            ``"auto"`` takes as many as ``min_ess`` needs, which is then 1,000 unless given.
        burn_in: A number of steps to discard, ``"auto"``, or a rule from ``jmcmc.burnin``.
        thin: Steps between draws.
        seed: An integer or a JAX key. None takes a fresh one, kept as ``run.seed``.
        data: A pytree, passed last to ``logdensity``, ``derived``, ``log_likelihood`` and a
            ``Conditional``'s draw. A ``black_box`` gets the very object.
        constraints: Such as ``{"sigma": jmcmc.positive}``, or one constraint for a bare array.
            Densities, starts and draws are all in the constrained space.
        jitter: The half-width of uniform scatter around one given start, in unconstrained units.
            ``"auto"`` is 2 under a rule, and 0 when ``burn_in`` is a number.
        derived: ``derived(position) -> dict``, stored beside the draws.
        log_likelihood: ``log_likelihood(position)``, pointwise, as ``arviz.loo`` needs.
        keep: ``"summary"`` keeps running moments and no draws.
        save_burn_in: Also keep every step of burn-in, as ``run.burn_in_draws``.
        min_ess: Take more draws until every scalar's ESS reaches this. The cap is 100 times
            ``draws``, or 200 draws for each effective one if that is more.
        checkpoint: A folder to save progress in. The same call again continues from it, and one
            with more ``draws`` extends it. The draws are kept there, and not in memory.
        progress: Show a bar. None shows one at a terminal or in a notebook.
        devices: A number of JAX devices, or a list of them. None is all local devices, or
            JAX's default device if you have set one.
        coords, dims: Labels for the summary, plots, reports and files. ``dims`` names a variable's
            axes, as ``{"theta": ["school"]}``, and ``coords`` labels them, as
            ``{"school": ["A", "B"]}``. Models and a table's text columns bring their own.
        observed: A dict of arrays, for ArviZ's ``observed_data``. Models bring their own.
        precision: ``"float64"`` or ``"float32"``, for this call alone and whatever JAX's switch
            says. None is float64, unless the device lacks it or the model works only in float32.
            A checkpoint goes on in its own. ``run.settings["precision"]`` says which was used.

    >>> run = sample(lambda x: -(x - 3) ** 2 / 2, 0.0, seed=0)
    >>> run.draws.shape, run.converged, round(float(run.draws.mean()), 1)
    ((128, 250), True, 3.0)
    """
    refuse_tracers(getattr(init, "positions", init), kernel, seed, data)
    request = Request.of(
        init,
        chains=chains,
        draws=draws,
        burn_in=burn_in,
        thin=thin,
        seed=seed,
        jitter=jitter,
        log_likelihood=log_likelihood,
        keep=keep,
        save_burn_in=save_burn_in,
        min_ess=min_ess,
        progress=progress,
    )
    session = Session(request, checkpoint)

    def build() -> Problem:
        return Problem.of(
            session.as_stored(logdensity),
            init,
            kernel,
            chains=request.chains,
            data=data,
            constraints=constraints,
            derived=derived,
            log_likelihood=log_likelihood,
        )

    with host_settings(), on_first_of(devices), session.opened():
        session.check_room(init)
        with first_that_works(session.precisions(precision, devices), build) as problem:
            return session.sample(
                problem.labelled(logdensity, derived, coords, dims, observed), devices
            )
