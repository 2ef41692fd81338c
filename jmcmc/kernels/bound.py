"""A kernel joined to a log density: the pure function ``(state, key) -> state``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jmcmc.errors import some
from jmcmc.kernels.base import Kernel, State, Tally
from jmcmc.kernels.checks import check_function
from jmcmc.kernels.noise import noise_from_key
from jmcmc.model.arrays import Array, PyTree, as_position, is_float, select
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target
from jmcmc.tracing.settings import standard_promotion
from jmcmc.tracing.traced import trace


def layout_for(kernel: Kernel, position: PyTree, constraints: Any, data: PyTree) -> Layout:
    """Lay out a position, making floats of the integers that the kernel moves continuously."""
    layout = Layout.of(position, constraints)
    frozen = sorted(set(range(len(layout.leaves))) - kernel.updated(layout))
    if frozen:
        names = some([layout.leaves[index].name for index in frozen])
        raise ValueError(
            f"No block updates {names}. Give each a Gibbs block, or move constants into data."
        )
    floats: set[int] = set()
    # A leaf that turns float can turn another's conditional draw float, so repeat until none does.
    while not all(is_float(leaf.dtype) for leaf in layout.leaves):

        def ask(position: PyTree, layout: Layout = layout) -> None:
            floats.update(kernel.floats(Target.of(None, layout, data), layout.flatten(position)))

        jax.eval_shape(ask, layout.shapes())
        before, layout = layout, Layout.of(position, constraints, floats)
        if layout == before:
            break
    return layout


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

    @standard_promotion()
    def init(self, position: PyTree) -> State:
        position = as_position(position, "The position")
        layout = layout_for(self.kernel, position, self.constraints, self.data)
        if self.logdensity is None:
            check_needs_no_density(self.kernel, layout)
        target = Target.of(self.logdensity, layout, self.data)
        point, tuning = jax.tree.map(
            jnp.asarray, (layout.flatten(position), self.kernel.initial_tuning(layout))
        )
        # Tracing sends constraints down their JAX path, which is the one that steps take.
        start = lambda *own: _outward(layout, self.kernel.start(target, *own)[0])
        traced = trace(start, point, tuning)
        state: State = jax.jit(lambda *own: traced.graph(*own))(traced.constants, point, tuning)
        return state

    @standard_promotion()
    def __call__(self, state: State, key: Array) -> State:
        return self.transition(state, noise_from_key(self.noise(state), key))[0]

    def noise(self, state: State) -> PyTree:
        return self.kernel.noise(Layout.of(state.position, self.constraints))

    def transition(self, state: State, noise: PyTree) -> tuple[State, Tally]:
        """The deterministic part of a step."""
        layout = Layout.of(state.position, self.constraints)
        point = layout.flatten(state.position)
        inner = state._replace(
            position=point, logdensity=state.logdensity + layout.log_jacobian(point)
        )
        inner, tally = self.kernel.advance(
            Target.of(self.logdensity, layout, self.data), inner, noise
        )
        after = _outward(layout, inner)
        if layout.is_constrained:
            # The round trip through the free space must not nudge a chain that stayed.
            stayed = jnp.all(
                jnp.stack(jax.tree.leaves(jax.tree.map(jnp.array_equal, point, inner.position)))
            )
            position, logdensity = select(stayed, state[:2], after[:2])
            after = after._replace(position=position, logdensity=logdensity)
        return after, tally


def check_needs_no_density(kernel: Kernel, layout: Layout) -> None:
    for part in kernel.parts(layout):
        if part.kernel.sets_density:
            raise TypeError(
                f"{type(part.kernel).__name__} needs a log density: logdensity must be a "
                "function position -> number; got None."
            )


def _outward(layout: Layout, state: State) -> State:
    return state._replace(
        position=layout.unflatten(state.position),
        logdensity=state.logdensity - layout.log_jacobian(state.position),
    )
