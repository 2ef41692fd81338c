"""Coupled steps: two chains step together so that they can meet, and each alone is unchanged.

Both chains take the kernel's own transition. Only the second one's noise differs, by a map that
keeps its distribution, and one uniform decides both acceptances.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.target import Target


class CoupledStep(NamedTuple):
    x: State
    x_counts: Counts
    y: State
    y_counts: Counts
    # Whether Y is a copy of X. XLA may compute a copy anew, and round its last bit differently.
    met: Array | bool = False

    def joined_if(self, met: Array) -> "CoupledStep":
        return self._replace(y=select(met, self.x, self.y), met=self.met | met)

    def joined_on_accepting(self, x: State, y: State, same_proposal: Array) -> "CoupledStep":
        """Chains that both took one proposal differ by rounding, so one is copied to the other."""
        stayed = x.position.equals(self.x.position) | y.position.equals(self.y.position)
        return self.joined_if(same_proposal & ~stayed)


class Coupling(NamedTuple):
    noise: PyTree
    move: Callable[[Target, State, State, PyTree], CoupledStep]
    # From the kernel's frozen tuning to the one that ``move`` takes.
    prepare: Callable[[PyTree], PyTree] = lambda tuning: tuning

    def step(self, target: Target, x: State, y: State, noise: PyTree) -> CoupledStep:
        """Equal states stay together."""
        new = self.move(target, x, y, noise)
        return new.joined_if(x.position.equals(y.position) | new.x.position.equals(new.y.position))


def reflect_normal(white: Array, gap: Array, log_coin: Array) -> tuple[Array, Array]:
    """A second standard normal, and whether it is ``white + gap``, as often as can be.

    Otherwise it is ``white`` mirrored in the plane between the chains, which pulls them together.
    """
    along, square = jnp.sum(gap * white), jnp.sum(gap * gap)
    same = log_coin <= -along - square / 2
    mirrored = jnp.where((square > 0) & (square < jnp.inf), white - 2 * along / square * gap, white)
    return jnp.where(same, white + gap, mirrored), same


def reflect_uniform(unit: Array, gap: Array) -> tuple[Array, Array]:
    """As ``reflect_normal``, on the unit cube: each coordinate is shifted, or else mirrored."""
    shifted = unit + gap
    fits = (shifted > 0) & (shifted < 1)
    return jnp.where(fits, shifted, 1 - unit), jnp.all(fits)
