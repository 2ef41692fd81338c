"""Kernels that take the user's draw as it comes, with no accept step."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.kernels.hastings import UserDrawn
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import (
    check_function,
    pytree_of,
)
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target


def is_valid(layout: Layout, position: PyTree, point: Point) -> Array:
    """A NaN, or a value outside its constraint, would spoil every later draw unseen."""
    valid = layout.contains(position)
    return valid if point.real is None else valid & ~jnp.isnan(point.real).any()


class AlwaysAccepted(UserDrawn):
    reads_density = False
    sets_density = False

    def noise(self, layout: Layout) -> PyTree:
        return Noise("key")

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        layout = target.layout
        candidate = self.checked_candidate(target, state.position, noise)
        point = layout.flatten(candidate, like=state.position)
        valid = is_valid(layout, candidate, point)
        state = state._replace(
            position=select(valid, point, state.position),
            stats={"acceptance_rate": valid.astype(layout.dtype)},
        )
        return state, Counts(invalid=(~valid).astype(jnp.int32))


@pytree_of()
@dataclass(frozen=True, eq=False)
class Transition(AlwaysAccepted):
    """Any Markov chain, given as ``step(position, key) -> position``.

    Nothing checks that it leaves the density invariant; ``jmcmc.testing.check_invariance`` can.
    The log density is only recorded, and may be None.
    """

    step: Callable[[PyTree, jax.Array], PyTree]

    def __post_init__(self) -> None:
        check_function("step", self.step, "(position, key) -> position")

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        return self.step(target.layout.unflatten(point), key)


@pytree_of()
@dataclass(frozen=True, eq=False)
class Conditional(AlwaysAccepted):
    """A Gibbs block drawn exactly from its conditional distribution.

    ``draw(position, key)`` gets the whole position, and ``data`` last if there is any. It returns
    the block's value, or a dict or tuple of values for a block of several names.
    """

    draw: Callable[..., PyTree]

    def __post_init__(self) -> None:
        check_function("draw", self.draw, "(position, key) -> block")

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        return self.draw(target.whole_position(point), key, *target.arguments)
