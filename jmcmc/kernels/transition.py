"""Kernels that take the user's draw as it comes, with no accept step."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp

from jmcmc.kernels.base import State, Tally, pytree_of
from jmcmc.kernels.checks import check_function
from jmcmc.kernels.hastings import UserDrawn
from jmcmc.kernels.noise import Noise
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target


class _AlwaysAccepted(UserDrawn):
    reads_density = False
    sets_density = False

    def noise(self, layout: Layout) -> PyTree:
        return Noise("key")

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        layout = target.layout
        candidate = self.checked_candidate(target, state.position, noise)
        point = layout.flatten(candidate)
        # A NaN, or a value outside its constraint, would spoil every later draw unseen.
        valid = layout.contains(candidate)
        if point.real is not None:
            valid &= ~jnp.isnan(point.real).any()
        state = state._replace(
            position=select(valid, point, state.position),
            stats={"acceptance_rate": valid.astype(layout.dtype)},
        )
        return state, Tally(invalid=(~valid).astype(jnp.int32))


@pytree_of()
@dataclass(frozen=True, eq=False)
class Transition(_AlwaysAccepted):
    """Any Markov chain, given as ``step(position, key) -> position``.

    Nothing checks that it leaves the density invariant; ``jmcmc.testing.check_invariance`` can.
    The log density is only recorded, and may be None.
    """

    step: Callable[[PyTree, Array], PyTree]

    def __post_init__(self) -> None:
        check_function("step", self.step, "(position, key) -> position")

    def candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        return self.step(target.layout.unflatten(point), key)


@pytree_of()
@dataclass(frozen=True, eq=False)
class Conditional(_AlwaysAccepted):
    """A Gibbs block drawn exactly from its conditional distribution.

    ``draw(position, key)`` gets the whole position, and ``data`` last if there is any. It returns
    the block's value, or a dict or tuple of values for a block of several names.
    """

    draw: Callable[..., PyTree]

    def __post_init__(self) -> None:
        check_function("draw", self.draw, "(position, key) -> block")

    def candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        return self.draw(target.whole_position(point), key, *target.arguments)
