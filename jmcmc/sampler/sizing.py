"""``chains="auto"`` and ``draws="auto"``, from the model's operations and the devices.

No clock is read, so a seed repeats a run on the same hardware.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jmcmc.problem.problem import Problem
from jmcmc.runners.placement import FULL_BLOCK, cores, is_cpu

DEFAULT_ESS = 1000
# Fewer chains must each run longer for a verdict, and so would save nothing.
FEWEST_CHAINS = 16
# Operations of one evaluation, from which more chains no longer share its fixed costs.
_DEAR = 10_000
_MOST_CPU_CHAINS = 256
# A chain that yields this many effective draws spends little of its time in burn-in. More chains
# then find more modes, and take cheaper steps.
_ESS_FOR_EACH, _MOST_DEAR_CHAINS = 500, 128
# An accelerator is filled by this many operations at once, and has room for arrays of this size.
_ACCELERATOR_OPERATIONS, _ACCELERATOR_BYTES = 2**31, 2**29
_MOST_ACCELERATOR_CHAINS = 4096
# With fewer draws, in all or in each chain, neither the ESS nor the checks after a run are sound.
_LEAST_TOTAL_DRAWS, _LEAST_DRAWS = 1600, 8


class Choice(NamedTuple):
    chains: int
    reason: str


def choose_chains(
    problem: Problem, devices: Sequence[Any], hosts: int = 1, min_ess: float = DEFAULT_ESS
) -> Choice:
    """Every chain pays for burn-in, so take only as many as the hardware runs at no extra cost."""
    operations = max(problem.model.operations.total, 1)
    if problem.host_calls:
        return Choice(_filling(hosts), "each evaluation calls Python")
    if not is_cpu(devices):
        fitting = min(
            _ACCELERATOR_OPERATIONS / operations, _ACCELERATOR_BYTES / max(problem.workspace, 1)
        )
        each = 2 ** int(math.log2(min(max(fitting, FEWEST_CHAINS), _MOST_ACCELERATOR_CHAINS)))
        return Choice(each * len(devices) * hosts, "an accelerator runs them all at once")
    workers = hosts * (cores() if len(devices) == 1 else len(devices))
    if operations >= _DEAR:
        affordable = int(min(max(min_ess / _ESS_FOR_EACH, FEWEST_CHAINS), _MOST_DEAR_CHAINS))
        return Choice(
            _filling(workers, affordable), "the density is dear, and every chain pays for burn-in"
        )
    chains = _filling(workers, min(FULL_BLOCK * workers, _MOST_CPU_CHAINS))
    return Choice(chains, "the density is cheap, and they fill the processor's vectors")


def first_draws(chains: int, min_ess: float) -> int:
    """As many as would do if they were independent. More follow until the ESS is reached."""
    return max(math.ceil(max(min_ess, _LEAST_TOTAL_DRAWS) / chains), _LEAST_DRAWS)


def _filling(workers: int, least: int = FEWEST_CHAINS) -> int:
    """The same number of chains for each worker."""
    return math.ceil(least / workers) * workers
