"""What every kernel is: a request for noise, and a deterministic transition that uses it."""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

if TYPE_CHECKING:
    from jmcmc.kernels.bound import BoundKernel


class State(NamedTuple):
    """One chain. ``stats`` describes the last step; ``cache`` is the kernel's own."""

    position: PyTree
    logdensity: Array
    stats: dict[str, Array]
    tuning: PyTree
    cache: PyTree


class Tally(NamedTuple):
    """What a step spent, and how many proposals had a NaN or +inf density.

    A count that never varies is a Python int, which the runner multiplies instead of summing.
    """

    density_evals: Any = 0
    gradient_evals: Any = 0
    invalid: Any = 0

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(self, other, strict=True)))


class Ticks(NamedTuple):
    """A transition of varying length, cut into equal ticks so that no chain waits for another."""

    begin: Callable[[PyTree, PyTree], PyTree]  # state, noise -> progress
    tick: Callable[[PyTree, PyTree], PyTree]  # state, progress -> progress
    is_done: Callable[[PyTree], Array]
    finish: Callable[[PyTree, PyTree], tuple[PyTree, Tally]]  # state, progress


class Part(NamedTuple):
    """A kernel that is no composition, and where its real values lie in the whole position."""

    label: str
    kernel: "Kernel"
    layout: Layout
    columns: np.ndarray
    # The probability that a transition runs this part.
    chance: float = 1.0


class Kernel:
    """Settings for a Markov transition.

    Numeric settings reach ``transition`` only through ``state.tuning``, so one compiled program
    serves every value of them. Inside a kernel, ``state.position`` is a ``Point``.
    """

    # Whether the transition needs state.logdensity to be current, and whether it leaves it so.
    reads_density: ClassVar[bool] = True
    sets_density: ClassVar[bool] = True
    uses_gradient: ClassVar[bool] = False

    def bind(
        self,
        logdensity: Callable[..., Array] | None,
        *,
        data: PyTree = None,
        constraints: Any = None,
    ) -> "BoundKernel":
        """Give the pure function ``(state, key) -> state`` for this density.

        A bound kernel never tunes: a setting left as None takes a plain default.
        """
        from jmcmc.kernels.bound import BoundKernel

        return BoundKernel(self, logdensity, data, constraints)

    def floats(self, target: Target, point: Point) -> set[int]:
        """The numbers of the leaves that must be floats even if they start as integers."""
        return set(range(len(target.layout.leaves)))

    def updated(self, layout: Layout) -> set[int]:
        """The numbers of the leaves that this kernel can move."""
        return set(range(len(layout.leaves)))

    def parts(self, layout: Layout) -> Iterator[Part]:
        yield Part("", self, layout, np.arange(layout.size))

    def initial_tuning(self, layout: Layout) -> PyTree:
        return {}

    def gather(self, tunings: Iterator[PyTree]) -> PyTree:
        """Arrange one value for each of ``parts`` as this kernel's tuning is arranged."""
        return next(tunings)

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> "Kernel":
        """This kernel with tuned values as its settings. ``caches`` has a last axis of chains."""
        return self

    def having(self, settings: dict[str, Any]) -> "Kernel":
        """A copy with these settings, unchecked: a failed tuning is a warning, not an error."""
        changed = copy.copy(self)
        vars(changed).update(settings)
        return changed

    def blank(self, layout: Layout) -> tuple[dict[str, Array], PyTree]:
        """The stats and cache before the first step."""
        return {"acceptance_rate": jnp.zeros((), layout.dtype)}, {}

    def observe(self, state: State) -> list[dict[str, Array]]:
        """What adaptation needs to see, for each of ``parts``."""
        return [{}]

    def noise(self, layout: Layout) -> PyTree:
        raise NotImplementedError

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        raise NotImplementedError

    def ticks(self, target: Target) -> Ticks | None:
        """The transition cut into ticks, if its length varies from chain to chain."""
        return None

    def refresh(self, target: Target, state: State) -> tuple[State, Tally]:
        """Recompute what is cached about the current position."""
        return refresh_density(target, state)

    def start(self, target: Target, point: Point, tuning: PyTree) -> tuple[State, Tally]:
        stats, cache = self.blank(target.layout)
        return self.refresh(target, State(point, None, stats, tuning, cache))

    def advance(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        """One whole transition, from a current density to a current density."""
        state, tally, stale = self.advance_within(target, state, noise, moved=False, stale=False)
        if stale:
            state, refreshed = refresh_density(target, state)
            tally = tally.plus(refreshed)
        return state, tally

    def advance_within(
        self, target: Target, state: State, noise: PyTree, *, moved: bool, stale: bool
    ) -> tuple[State, Tally, bool]:
        """Step as one of several kernels, and say whether the density is left stale.

        ``moved``: another kernel has run since this one did. ``stale``: it left the density stale.
        """
        refreshed = Tally()
        if (moved and self.uses_gradient) or (stale and self.reads_density):
            state, refreshed = self.refresh(target, state)
        state, tally = self.transition(target, state, noise)
        return state, tally.plus(refreshed), not self.sets_density


def refresh_density(target: Target, state: State) -> tuple[State, Tally]:
    return state._replace(logdensity=target.logdensity(state.position)), Tally(density_evals=1)


Settings = TypeVar("Settings")


def pytree_of(*numeric: str) -> Callable[[type[Settings]], type[Settings]]:
    """Register a frozen dataclass as a pytree whose children are the named fields.

    Rebuilding skips ``__init__``, whose checks are meant for users' values and not for the
    placeholders that JAX puts in a pytree.
    """

    def register(cls: Any) -> Any:
        static = [field.name for field in dataclasses.fields(cls) if field.name not in numeric]

        def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = vars(settings)
            # A word given in place of an array, as in metric="dense", is part of the structure.
            words = [name for name in numeric if isinstance(values[name], str)]
            children = [None if name in words else values[name] for name in numeric]
            return children, tuple((name, values[name]) for name in [*static, *words])

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
            settings = object.__new__(cls)
            vars(settings).update([*zip(numeric, children, strict=True), *fixed])
            return settings

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register
