"""``mixing_bound``: how far chains may still be from their target after t steps."""

import warnings
from dataclasses import replace
from typing import Any

from jmcmc.burnin.auto import Auto
from jmcmc.comparison.problem import Problem
from jmcmc.comparison.replicates import run_pilot
from jmcmc.coupling.bound import MixingBound, estimate_bound
from jmcmc.coupling.kernels import coupler_for
from jmcmc.coupling.pairs import MOST_STEPS
from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.numpyro_model import NumPyroModel
from jmcmc.model.arrays import Array
from jmcmc.model.model import Function
from jmcmc.streams import seed_words, side_seed
from jmcmc.tracing.settings import host_settings

_TUNING_CHAINS = 128


@host_settings()
def mixing_bound(
    logdensity: Function | NumPyroModel,
    init: Any = None,
    *,
    kernel: Kernel | None = None,
    pairs: int = 4096,
    lag: int | None = None,
    seed: Any = 0,
    data: Any = None,
    constraints: Any = None,
    max_steps: int = 10_000,
) -> MixingBound:
    """Bound the total variation distance from the target after t steps, by coupled chains.

    Args:
        init: As for ``sample``, with no jitter. A ``PerChain`` of any length is drawn from.
        kernel: ``RandomWalk``, ``Independence``, ``MALA`` or ``HMC`` (the default). Settings left
            as None are tuned by a side run and frozen; the bound says nothing of that run.
        pairs: Distances below 3 / pairs cannot be seen.
        lag: How far one chain of a pair runs ahead. None raises it until the bound is tight.
        max_steps: A pair that has not met this long after the lag is given up. It is counted in
            ``unmet``, and there is then no bound.

    >>> from jmcmc import RandomWalk
    >>> bound = mixing_bound(lambda x: -x**2 / 2, 10.0, kernel=RandomWalk(scale=0.5))
    >>> bound.unmet, 100 <= bound.burn_in(0.01) <= 125
    (0, True)
    """
    pairs, max_steps = whole_number("pairs", pairs, 2), whole_number("max_steps", max_steps, 1)
    lag = lag if lag is None else whole_number("lag", lag, 1)
    if max(lag or 0, max_steps) > MOST_STEPS:
        raise ValueError(f"lag and max_steps must be at most {MOST_STEPS:,}.")
    words = seed_words(seed)
    problem = Problem.of(logdensity, init, kernel, data=data, constraints=constraints, words=words)
    coupler_for(problem.prepared.kernel)
    fixed, doubts = tuned_aside(problem, side_seed(words, 0))
    bound = bound_of(fixed, side_seed(words, 1), pairs=pairs, lag=lag, max_steps=max_steps)
    bound = replace(
        bound, tuned=problem.needs_tuning, warnings=problem.losses + doubts + bound.warnings
    )
    for message in bound.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return bound


def tuned_aside(problem: Problem, words: Array) -> tuple[Problem, list[str]]:
    """The problem with a frozen kernel, and any doubt about the run that tuned it."""
    if not problem.needs_tuning:
        return problem, []
    pilot = run_pilot(
        problem, Auto(), count=1, chains=_TUNING_CHAINS, most_burn_in=MOST_STEPS, words=words
    )
    doubts = [
        f"The side run that tuned the kernel did not converge: {o}." for o in pilot.objections
    ]
    return pilot.frozen_problem(), doubts


def bound_of(
    problem: Problem, words: Array, *, pairs: int, lag: int | None, max_steps: int
) -> MixingBound:
    return estimate_bound(
        problem.prepared,
        problem.prepared.initial_tuning(),
        lambda words: problem.origin.points(pairs, words),
        words,
        problem.devices,
        pairs=pairs,
        lag=lag,
        max_steps=max_steps,
    )
