"""A strategy with its traced problem, and the batches in which the strategies take turns."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.strategy import Strategy
from jmcmc.problem.problem import Problem
from jmcmc.runners.placement import FULL_BLOCK, choose_devices, cores, is_cpu
from jmcmc.streams import Seed

_MOST_VALUES = 2**26
# A batch of this many operations takes seconds, which is all that Ctrl-C then loses.
_BATCH_OPERATIONS = 2**33
# What else an evaluation costs for each value; a call of Python; and one replicate's tuning.
_VALUE_OPERATIONS, _HOST_CALL_OPERATIONS, _TUNING_OPERATIONS = 100, 2**17, 2**27
# Below this, an evaluation costs less for each chain of a full block than it does alone.
_CHEAP = 10_000
_GRADIENTS_EACH_STEP = 8


class Contender(NamedTuple):
    strategy: Strategy
    problem: Problem
    f: Quantity

    def batches(self, budget: Budget, seeds: list[Seed]) -> list[list[Seed]]:
        """Of equal sizes, so that they share their programs."""
        layout = self.problem.layout
        scalars = layout.size + layout.integer_size + len(self.f.names)
        fitting = _MOST_VALUES // (self.strategy.values_held(self.problem, budget) * scalars)
        most = max(min(fitting, self._brief_batch(budget)), 1)
        return [list(batch) for batch in np.array_split(seeds, math.ceil(len(seeds) / most))]

    def _brief_batch(self, budget: Budget) -> float:
        """From operations and not a clock, so that a seed repeats a comparison."""
        problem, layout = self.problem, self.problem.layout
        if not is_cpu(choose_devices(None)):
            return math.inf
        each = problem.model.operations.total + _HOST_CALL_OPERATIONS * bool(problem.host_calls)
        filling = cores() * (FULL_BLOCK if each < _CHEAP else 1) / self.strategy.fewest_chains
        each += _VALUE_OPERATIONS * (layout.size + layout.integer_size)
        if not (budget.counts_evaluations or problem.is_diffusive):
            each *= _GRADIENTS_EACH_STEP
        operations = budget.amount * each + _TUNING_OPERATIONS * problem.needs_tuning
        return max(_BATCH_OPERATIONS // operations, math.ceil(filling), cores())


def in_turn(batches: Mapping[str, list[list[Seed]]]) -> list[tuple[str, list[Seed]]]:
    """The strategy that is furthest behind goes next, so an interruption leaves some of each."""
    turns = [
        (number / len(own), name, batch)
        for name, own in batches.items()
        for number, batch in enumerate(own)
    ]
    return [(name, batch) for _, name, batch in sorted(turns, key=lambda turn: turn[0])]


@contextmanager
def named(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"The strategy {name!r} cannot run: {error}") from error
