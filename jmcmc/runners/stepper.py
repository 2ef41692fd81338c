"""One chain's step as the compiled loops take it, and what those loops carry."""

from collections.abc import Callable
from typing import NamedTuple

from jmcmc.kernels.state import Counts, Substeps
from jmcmc.model.arrays import Array, PyTree


class Stepper(NamedTuple):
    """The noise that a step needs, the transition, and what is recorded of a state."""

    noise: PyTree
    transition: Callable[[PyTree, PyTree], tuple[PyTree, Counts]]
    record: Callable[[PyTree], PyTree]
    substeps: Substeps | None = None


class Carry(NamedTuple):
    states: PyTree
    counts: dict[str, Array]
    records: PyTree
    # The row of ``records`` that is written next, and the step of the tile at which it is due.
    slot: Array
    due: Array
