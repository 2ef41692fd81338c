"""``mixing_bound``: how far chains may still be from their target after t steps."""

import warnings
from dataclasses import replace
from typing import Any

from jmcmc.comparison.strategy import run_pilots
from jmcmc.coupling.bound import MixingBound, estimate_bound
from jmcmc.coupling.meetings import Frozen
from jmcmc.coupling.pair import MOST_STEPS, coupling_of
from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.model import Function
from jmcmc.problem.problem import Problem
from jmcmc.rules.auto import Auto
from jmcmc.runners.stopping import interruptible
from jmcmc.sampler.agreement import summarised_if_sound
from jmcmc.streams import Seed, as_seed, side_seed
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.precision import first_that_works, precisions_for
from jmcmc.tracing.settings import host_settings

_TUNING_CHAINS = 128


@host_settings()
def mixing_bound(
    logdensity: Function | SiteModel,
    init: Any = None,
    *,
    kernel: Kernel | None = None,
    pairs: int = 4096,
    lag: int | None = None,
    seed: Any = 0,
    data: Any = None,
    constraints: Any = None,
    max_steps: int = 10_000,
    precision: str | None = None,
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
        precision: As for ``sample``.

    >>> from jmcmc import RandomWalk
    >>> bound = mixing_bound(lambda x: -x**2 / 2, 10.0, kernel=RandomWalk(scale=0.5))
    >>> bound.unmet, 100 <= bound.burn_in(0.01) <= 125
    (0, True)
    """
    pairs, max_steps = whole_number("pairs", pairs, 2), whole_number("max_steps", max_steps, 1)
    lag = lag if lag is None else whole_number("lag", lag, 1)
    if max(lag or 0, max_steps) > MOST_STEPS:
        raise ValueError(f"lag and max_steps must be at most {MOST_STEPS:,}.")
    refuse_tracers(seed)

    def build() -> Problem:
        return Problem.of(logdensity, init, kernel, chains=None, data=data, constraints=constraints)

    def measure(problem: Problem) -> tuple[MixingBound, list[str]]:
        frozen, doubts = tuned_aside(problem, as_seed(seed))
        return estimate_bound(frozen, pairs, lag, max_steps), doubts

    with first_that_works(precisions_for(precision), build) as problem, interruptible():
        coupling_of(problem.kernel, problem.layout)
        bound, doubts = summarised_if_sound(measure, problem)
    doubts = [loss.message for loss in problem.model.losses] + doubts + bound.warnings
    bound = replace(bound, tuned=problem.needs_tuning, warnings=doubts)
    for message in bound.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=3)
    return bound


def tuned_aside(
    problem: Problem, seed: Seed, chains: int = _TUNING_CHAINS
) -> tuple[Frozen, list[str]]:
    """A frozen kernel that starts from ``init``, and any doubt about the run that tuned it."""
    if not problem.needs_tuning:
        return Frozen(problem, side_seed(seed, 1)), []
    (tuned,) = run_pilots(problem, Auto(), [seed], MOST_STEPS, chains)
    doubts = [
        f"In the side run that tuned the kernel: {one.message}"
        for one in tuned.findings
        if one.grave
    ]
    return tuned.frozen._replace(standing=None), doubts
