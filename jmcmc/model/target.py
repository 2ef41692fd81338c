"""The distribution as a kernel sees it: a log density over flat, unconstrained points."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from jmcmc.model.arrays import Array, PyTree, is_number_list
from jmcmc.model.blocks import Block
from jmcmc.model.layout import Layout, Point
from jmcmc.model.names import named_leaves
from jmcmc.tracing.errors import explained


@dataclass(frozen=True)
class Target:
    """``logdensity`` includes the Jacobian, and stays the joint density inside a block."""

    layout: Layout
    logdensity: Callable[[Point], Array]
    # The log density, and its gradient with respect to this target's real values.
    with_gradient: Callable[[Point], tuple[Array, Array]]
    # The user's whole position, with this target's values set to the given point.
    whole_position: Callable[[Point], PyTree]
    # Empty, or the data: what users' functions take after their other arguments.
    arguments: tuple[PyTree, ...] = ()
    block_names: Any = None
    # A stand-in for the gradient, which burn-in must first show to be near it.
    cheap_force: Callable[[Point], Array] | None = None
    has_black_box: bool = False

    @classmethod
    def of(cls, function: Callable[..., Array] | None, layout: Layout, data: PyTree) -> "Target":
        arguments = () if data is None else (data,)

        def logdensity(point: Point) -> Array:
            if function is None:
                return jnp.zeros((), layout.dtype)
            value = called(function, data, layout.unflatten(point))
            value = value.astype(jnp.promote_types(value.dtype, layout.dtype))
            return value + layout.log_jacobian(point) if layout.is_constrained else value

        return cls.differentiated(layout, logdensity, arguments)

    @classmethod
    def differentiated(
        cls, layout: Layout, logdensity: Callable[[Point], Array], arguments: tuple[PyTree, ...]
    ) -> "Target":
        def with_gradient(point: Point) -> tuple[Array, Array]:
            return jax.value_and_grad(lambda real: logdensity(Point(real, point.integer)))(
                point.real
            )

        return cls(layout, logdensity, with_gradient, layout.unflatten, arguments)

    def restrict(self, block: Block, point: Point) -> "Target":
        """The target over one block, with the other values held at ``point``."""
        if block.names is None:
            return self

        def with_gradient(values: Point) -> tuple[Array, Array]:
            value, gradient = self.with_gradient(block.put(point, values))
            return value, block.take(Point(gradient, point.integer)).real

        def cheap_gradient(values: Point) -> Array:
            assert self.cheap_force is not None
            gradient = self.cheap_force(block.put(point, values))
            return block.take(Point(gradient, point.integer)).real

        return Target(
            block.layout,
            lambda values: self.logdensity(block.put(point, values)),
            with_gradient,
            lambda values: self.whole_position(block.put(point, values)),
            self.arguments,
            block.names,
            cheap_gradient if self.cheap_force else None,
            self.has_black_box,
        )

    def logdensity_unless(self, is_idle: Array, point: Point) -> Array:
        """A chain that waits for its block still evaluates, but a black box skips a NaN."""
        if self.has_black_box:
            point = point._replace(real=jnp.where(is_idle, jnp.nan, point.real))
        return self.logdensity(point)

    def value_and_gradient(self, real: Array) -> tuple[Array, Array]:
        return self.with_gradient(Point(real))

    def conform(self, returned: PyTree, source: str) -> PyTree:
        """Check that a user's function returned this target's structure and shapes."""
        layout = self.layout
        if isinstance(self.block_names, tuple) and isinstance(returned, tuple | list):
            if len(returned) == len(self.block_names):
                returned = dict(zip(self.block_names, returned, strict=True))
        elif isinstance(returned, dict) and list(returned) == [self.block_names]:
            returned = returned[self.block_names]
        returned = jax.tree.map(jnp.asarray, returned, is_leaf=is_number_list)
        shapes = [value.shape for value in jax.tree.leaves(returned)]
        if jax.tree.structure(returned) != layout.structure or shapes != [
            leaf.shape for leaf in layout.leaves
        ]:
            expected = {leaf.name: leaf.shape for leaf in layout.leaves}
            got = {name: value.shape for name, value in named_leaves(returned).items()}
            raise ValueError(
                f"{source} must return values shaped like those it updates: "
                f"expected {expected}, got {got}."
            )
        return returned


def called(logdensity: Callable[..., Array], data: PyTree, position: PyTree) -> Array:
    with explained("logdensity"):
        value: Any = logdensity(position) if data is None else logdensity(position, data)
    if value is None or isinstance(value, tuple | list | dict):
        raise TypeError(f"logdensity must return one number; it returned {type(value).__name__}.")
    array = jnp.asarray(value)
    if array.size != 1:
        raise ValueError(
            f"logdensity must return a scalar; it returned shape {array.shape}. "
            "Sum the terms with jnp.sum."
        )
    if jnp.iscomplexobj(array) or array.dtype == bool:
        raise TypeError(f"logdensity must return a real number; it returned {array.dtype}.")
    return array.reshape(())
