"""What every kernel is: a request for noise, and a deterministic transition that uses it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.learner import Learner
from jmcmc.errors import some
from jmcmc.kernels.coupling import Coupling
from jmcmc.kernels.noise import noise_from_key, radius_noise
from jmcmc.kernels.settings import check_function
from jmcmc.kernels.state import Counts, Observed, State, Substeps
from jmcmc.model.arrays import Array, PyTree, as_position, is_float, is_traced, select
from jmcmc.model.blocks import Block
from jmcmc.model.bounds import given_data
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.tracing.settings import standard_promotion
from jmcmc.tracing.traced import trace


class Kernel:
    """Settings for a Markov transition. A new kernel needs only ``noise`` and ``transition``.

    Numeric settings reach ``transition`` only through ``state.tuning``, so one compiled program
    serves every value of them.
    """

    # Whether the transition needs state.logdensity to be current, and whether it leaves it so.
    reads_density: ClassVar[bool] = True
    sets_density: ClassVar[bool] = True
    # Whether it moves by short steps, and so needs many more of them than HMC does.
    is_diffusive: ClassVar[bool] = True
    # Whether its ``Counts`` hold every evaluation of the density that a step makes.
    counts_evaluations: ClassVar[bool] = True
    # Why it cannot be a member of Gibbs, Cycle or Mixture, if it cannot.
    cannot_compose: ClassVar[str] = ""
    # Whether a real value that it moves has a density, and is not one of a list.
    moves_continuously: ClassVar[bool] = True
    # Whether a chain that starts from a draw of the target is at once stationary.
    keeps_target_from_any_draw: ClassVar[bool] = True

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
        return BoundKernel(self, logdensity, data, constraints)

    # The step.

    def noise(self, layout: Layout) -> PyTree:
        """The random values that one step needs, as a pytree of ``Noise``."""
        raise NotImplementedError

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        raise NotImplementedError

    def substeps(self, target: Target) -> Substeps | None:
        """The transition in equal parts, if its length varies from chain to chain."""
        return None

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], PyTree]:
        """The stats and cache before the first step."""
        return {"acceptance_rate": jnp.zeros((), target.layout.dtype)}, None

    def refresh(self, target: Target, state: State) -> tuple[State, Counts]:
        """Recompute what is cached about the current position."""
        return refresh_density(target, state)

    @property
    def uses_gradient(self) -> bool:
        return False

    # A start by means of a step, which spares compiling the density for the start alone.

    @property
    def can_stand_still(self) -> bool:
        return False

    def standing_still(self, tuning: PyTree) -> PyTree:
        """The tuning under which a step evaluates the density once, where the chain stands.

        The step's noise and state are zeros, but for the position and a log density of -inf.
        """
        raise NotImplementedError

    def started(self, zeros: State, after: State) -> State:
        """What ``start`` gives, in NumPy, from the state after that step."""
        raise NotImplementedError

    # Its adaptation and its coupling.

    def learner(self, layout: Layout) -> Learner:
        """What tunes it, starting from its tuning before anything is learned."""
        return Learner(None)

    def observe(self, state: State) -> list[Observed]:
        """What the learner of each of ``parts`` needs to see."""
        return [Observed()]

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> "Kernel":
        """This kernel with tuned values as its settings. ``caches`` has a last axis of chains."""
        return self

    def advice(self, acceptance_rate: float, label: str) -> str:
        """A warning, if this mean acceptance shows that it mixes more slowly than it could."""
        return ""

    def notes(self, layout: Layout, tuning: PyTree, stats: dict[str, Array]) -> dict[str, str]:
        """Sentences for ``Run.settings`` on what was learned. ``stats`` are each chain's last."""
        return {}

    def warning(self, stats: dict[str, Array]) -> str:
        """A doubt about the draws, from each chain's last ``stats``."""
        return ""

    def coupling(self, layout: Layout) -> Coupling | None:
        """How two chains step together so that they can meet."""
        return None

    # The user's functions inside it.

    @property
    def runs_user_code(self) -> bool:
        """If so, its settings do not tell what it computes, and its steps are traced afresh."""
        return is_users_own(self)

    def user_values(self, target: Target, point: Point, key: jax.Array) -> dict[str, PyTree]:
        """What those functions return at a point, by which a checkpoint knows them again."""
        return {}

    def floats(self, target: Target, point: Point) -> set[int]:
        """The numbers of the leaves that must be floats even if they start as integers."""
        return set(range(len(target.layout.leaves)))

    # Only a kernel made of others changes the rest.

    def parts(self, layout: Layout) -> Iterator["Part"]:
        yield Part((), self, (Block.of(layout, None),))

    def arranged(self, values: Iterator[PyTree]) -> PyTree:
        """One value for each of ``parts``, nested as this kernel's tuning is."""
        return next(values)

    def moves_slowly(self, layout: Layout) -> bool:
        return self.is_diffusive

    def moved_leaves(self, layout: Layout) -> set[int]:
        return {index for part in self.parts(layout) if part.chance for index in part.leaves}

    def bad_gradients(self, layout: Layout, observed: list[Observed]) -> np.ndarray:
        """Flags for the gradients that are not finite, which broadcast to ``(value, chain)``."""
        bad = np.zeros((layout.size, 1), bool)
        for part, own in zip(self.parts(layout), observed, strict=True):
            if part.kernel.uses_gradient:
                bad = bad | np.zeros(own.feedback.gradient.shape[1], bool)
                bad[part.columns] |= ~np.isfinite(own.feedback.gradient)
        return bad

    def start(self, target: Target, point: Point, tuning: PyTree) -> tuple[State, Counts]:
        stats, cache = self.blank(target, point)
        unknown = jnp.zeros((), target.layout.dtype)
        return self.refresh(target, State(point, unknown, stats, tuning, cache))

    def advance(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        """One whole transition, from a current density to a current density."""
        state, counts, stale = self.advance_within(target, state, noise, moved=False, stale=False)
        if stale:
            state, refreshed = refresh_density(target, state)
            counts = counts.plus(refreshed)
        return state, counts

    def advance_within(
        self, target: Target, state: State, noise: PyTree, *, moved: bool, stale: bool
    ) -> tuple[State, Counts, bool]:
        """Step as one of several kernels, and say whether the density is left stale.

        ``moved``: another kernel has run since this one did. ``stale``: it left the density stale.
        """
        refreshed = Counts()
        if (moved and self.uses_gradient) or (stale and self.reads_density):
            state, refreshed = self.refresh(target, state)
        state, counts = self.transition(target, state, noise)
        return state, counts.plus(refreshed), not self.sets_density


@dataclass(frozen=True)
class Part:
    """A kernel that is no composition, and the nested blocks of the position that lead to it."""

    labels: tuple[str, ...]
    kernel: Kernel
    blocks: tuple[Block, ...]
    # The probability that a transition runs this part.
    chance: float = 1.0

    @property
    def label(self) -> str:
        """What its statistics' names begin with."""
        return "".join(f"{label}." for label in self.labels)

    @property
    def layout(self) -> Layout:
        return self.blocks[-1].layout

    @property
    def leaves(self) -> list[int]:
        """The numbers of its leaves in the whole position."""
        numbers = list(self.blocks[0].members)
        for block in self.blocks[1:]:
            numbers = [numbers[index] for index in block.members]
        return numbers

    @cached_property
    def columns(self) -> np.ndarray:
        """Where its real values lie among those of the whole position."""
        columns = self.blocks[0].columns()
        for block in self.blocks[1:]:
            columns = columns[block.columns()]
        return columns

    def seeing(self, target: Target, point: Point) -> tuple[Target, Point]:
        for block in self.blocks:
            target, point = target.restrict(block, point), block.take(point)
        return target, point


def refresh_density(target: Target, state: State) -> tuple[State, Counts]:
    return state._replace(logdensity=target.logdensity(state.position)), Counts(density_evals=1)


def is_users_own(instance: object) -> bool:
    """Whether its class was defined outside jmcmc, and so may override anything."""
    return not type(instance).__module__.startswith("jmcmc.")


def initial_tuning(kernel: Kernel, layout: Layout) -> PyTree:
    return kernel.arranged(p.kernel.learner(p.layout).initial for p in kernel.parts(layout))


def layout_for(kernel: Kernel, position: PyTree, constraints: Any, data: PyTree) -> Layout:
    """Lay out a position, making floats of the integers that the kernel moves continuously."""
    layout = Layout.of(position, constraints)
    moved = kernel.moved_leaves(layout)
    if frozen := [leaf.name for index, leaf in enumerate(layout.leaves) if index not in moved]:
        raise ValueError(
            f"No block updates {some(frozen)}. Give each a Gibbs block, or move constants into "
            "data."
        )
    floats: set[int] = set()
    # A leaf that turns float can turn another's conditional draw float, so repeat until none does.
    while not all(is_float(leaf.dtype) for leaf in layout.leaves):

        def ask(position: PyTree, layout: Layout = layout) -> None:
            whole = Target.of(None, layout, data), layout.flatten(position)
            for part in kernel.parts(layout):
                floats.update(part.leaves[i] for i in part.kernel.floats(*part.seeing(*whole)))

        jax.eval_shape(ask, layout.shapes())
        before, layout = layout, Layout.of(position, constraints, floats)
        if layout == before:
            break
    return layout


def check_needs_no_density(kernel: Kernel, layout: Layout) -> None:
    for part in kernel.parts(layout):
        if part.kernel.sets_density:
            raise TypeError(
                f"{type(part.kernel).__name__} needs a log density: logdensity must be a "
                "function position -> number; got None."
            )


@dataclass(frozen=True, eq=False)
class BoundKernel:
    """Call it as ``kernel(state, key)``, on a state from ``kernel.init(position)``.

    ``state.position`` is in the constrained space, and ``state.logdensity`` is the user's own.
    """

    kernel: Kernel
    logdensity: Callable[..., Array] | None
    data: PyTree = None
    constraints: Any = None

    def __post_init__(self) -> None:
        if self.logdensity is not None:
            check_function("logdensity", self.logdensity, "position -> log density")

    @property
    def _constraints(self) -> Any:
        return given_data(self.constraints, lambda: self.data)

    @standard_promotion()
    def init(self, position: PyTree) -> State:
        position = as_position(position, "The position")
        layout = layout_for(self.kernel, position, self._constraints, self.data)
        if self.logdensity is None:
            check_needs_no_density(self.kernel, layout)
        target = Target.of(self.logdensity, layout, self.data)
        tuning = initial_tuning(self.kernel, layout)
        point = jax.tree.map(jnp.asarray, layout.flatten(position))
        # Tracing sends constraints down their JAX path, which is the one that steps take.
        traced = trace(
            lambda at: _constrained(layout, self.kernel.start(target, at, None)[0]), point
        )
        state: State = jax.jit(lambda *own: traced.graph(*own))(traced.constants, point)
        # Only settings that are being mapped over belong to a chain, and so to its state.
        return state._replace(tuning=tuning if is_traced(tuning) else None)

    @standard_promotion()
    def __call__(self, state: State, key: jax.Array) -> State:
        return self.transition(state, noise_from_key(self.noise(state), key))[0]

    def noise(self, state: State) -> PyTree:
        layout = Layout.of(state.position, self._constraints)
        own = self.kernel.noise(layout)
        return (own, radius_noise(layout)) if layout.radius_shapes else own

    def tuning(self, state: State) -> PyTree:
        """The kernel's settings as arrays, for a state that has none of its own."""
        return initial_tuning(self.kernel, Layout.of(state.position, self._constraints))

    def transition(self, state: State, noise: PyTree) -> tuple[State, Counts]:
        """The deterministic part of a step."""
        layout = Layout.of(state.position, self._constraints)
        point = layout.flatten(state.position)
        if layout.radius_shapes:
            # A position does not show its directions' radii, so they are drawn anew, exactly.
            noise, point = noise[0], layout.with_radii(point, noise[1])
        tuning = self.tuning(state) if state.tuning is None else state.tuning
        free = state._replace(
            position=point,
            logdensity=state.logdensity + layout.log_jacobian(point),
            tuning=jax.tree.map(jnp.asarray, tuning),
        )
        target = Target.of(self.logdensity, layout, self.data)
        refreshed = Counts()
        if layout.radius_shapes and self.kernel.uses_gradient:
            free, refreshed = self.kernel.refresh(target, free)
        free, counts = self.kernel.advance(target, free, noise)
        after = _constrained(layout, free)._replace(tuning=state.tuning)
        if layout.is_constrained:
            # The round trip through the free space must not nudge a chain that stayed.
            position, logdensity = select(point.equals(free.position), state[:2], after[:2])
            after = after._replace(position=position, logdensity=logdensity)
        return after, counts.plus(refreshed)


def _constrained(layout: Layout, state: State) -> State:
    return state._replace(
        position=layout.unflatten(state.position),
        logdensity=state.logdensity - layout.log_jacobian(state.position),
    )
