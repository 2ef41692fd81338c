"""One early word, on the ``jmcmc`` logger, if a run of the default shape is going to be slow."""

import logging

from jmcmc.sampler.request import DEFAULT_SHAPE, Request
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.sizing import DEFAULT_ESS, choose_chains

SLOW_SECONDS = 10.0
# The first steps show little of the rate, and burn-in seldom has fewer than this left.
_LEAST_STEPS, _BURN_IN_LEFT = 5, 50

_log = logging.getLogger("jmcmc")


class SlowRunAdvice:
    """Call it after each round. It reads the clock, but changes no draw."""

    def __init__(self, request: Request, sampler: Sampler) -> None:
        self._sampler, self._first_step = sampler, int(sampler.batch.steps[0])
        self._kept_steps = request.draws * request.thin
        # A large ESS needs as many gradients from few chains as from many.
        wants_little = (request.min_ess or 0) <= 4 * DEFAULT_ESS
        is_default = (request.chains, request.draws) == DEFAULT_SHAPE and not request.sizing
        self._is_due = is_default and wants_little and not sampler.hosts.index

    def __call__(self) -> None:
        sampler = self._sampler
        steps = int(sampler.batch.steps[0]) - self._first_step
        if not (self._is_due and sampler.is_burning_in and steps >= _LEAST_STEPS):
            return
        seconds = sampler.seconds * (1 + (_BURN_IN_LEFT + self._kept_steps) / steps)
        if seconds < SLOW_SECONDS or sampler.seconds < SLOW_SECONDS / 20:
            return
        self._is_due, chains = False, DEFAULT_SHAPE[0]
        devices = sampler.batch.placement.devices
        fewer = choose_chains(sampler.problem, devices, sampler.hosts.count).chains
        if fewer <= chains // 4:
            _log.warning(
                f"jmcmc: this run will take {seconds:,.0f} seconds or more, and all {chains} "
                f'chains pay for burn-in. chains="auto", draws="auto" would be quicker: it takes '
                f"{fewer} chains, and stops at an ESS of {DEFAULT_ESS:,} or your min_ess."
            )
