"""One chain's state, and what a step reports."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Point

Tuning = TypeVar("Tuning")
Cache = TypeVar("Cache")


class State(NamedTuple, Generic[Tuning, Cache]):
    """``stats`` describes the last step, under ArviZ's names. ``cache`` is the kernel's own.

    Chains share their ``tuning``, so it joins a state only for the length of a step.
    """

    position: Point
    logdensity: Array
    stats: dict[str, Array]
    tuning: Tuning
    cache: Cache


class Counts(NamedTuple):
    """What a step spent, and how many proposals had a NaN or +inf density.

    A count that never varies is a Python int, which the runner multiplies instead of summing.
    """

    density_evals: Array | int = 0
    gradient_evals: Array | int = 0
    invalid: Array | int = 0

    def plus(self, other: "Counts") -> "Counts":
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))


class Observed(NamedTuple):
    """What a step shows to a kernel's learner, and whether a mixture chose that kernel."""

    feedback: Any = None
    taken: Array | None = None


class Substeps(NamedTuple):
    """A transition of varying length, cut into equal parts so that no chain waits for another."""

    begin: Callable[[PyTree, PyTree], PyTree]  # state, noise -> progress
    proceed: Callable[[PyTree, PyTree], PyTree]  # state, progress -> progress
    is_done: Callable[[PyTree], Array]
    finish: Callable[[PyTree, PyTree], tuple[PyTree, Counts]]  # state, progress
