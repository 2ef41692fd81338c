"""Random-walk Metropolis on one coordinate at a time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.kernels.adaptive import optimal_scale
from jmcmc.kernels.base import Kernel, State, Tally, pytree_of
from jmcmc.kernels.checks import check_positive
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.model.arrays import Array, PyTree, as_arrays
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target


@pytree_of("scale")
@dataclass(frozen=True, eq=False)
class Componentwise(Kernel):
    """Sweep through the coordinates, giving each a Metropolis step of its own.

    ``scale`` is the increments' sd: one number, shaped like the position, or None to tune each
    coordinate's to an acceptance of 0.44. A sweep evaluates the density once for each coordinate.
    """

    scale: PyTree = None

    def __post_init__(self) -> None:
        check_positive("scale", self.scale)

    def initial_tuning(self, layout: Layout) -> PyTree:
        scale = optimal_scale(1) if self.scale is None else self.scale
        return {"step_size": layout.spread(as_arrays(scale, "scale"), "scale")}

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> Kernel:
        return self.having({"scale": tuning["step_size"]}) if self.scale is None else self

    def blank(self, layout: Layout) -> tuple[dict[str, Array], PyTree]:
        return super().blank(layout)[0], {"acceptance": jnp.zeros(layout.size, layout.dtype)}

    def observe(self, state: State) -> list[dict[str, Array]]:
        return [state.cache if self.scale is None else {}]

    def noise(self, layout: Layout) -> PyTree:
        shape = (layout.size,)
        return Noise("normal", shape, layout.dtype), Noise("log_uniform", shape, layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        white, log_uniforms = noise
        coordinates = jnp.arange(white.size)

        def move(state: State, inputs: PyTree) -> tuple[State, PyTree]:
            index, increment, log_uniform = inputs
            real = state.position.real + jnp.where(coordinates == index, increment, 0)
            state, tally = RandomWalk.consider(target, state, real, log_uniform)
            return state, (state.stats["acceptance_rate"], tally.invalid)

        inputs = (coordinates, state.tuning["step_size"] * white, log_uniforms)
        state, (acceptance, invalid) = jax.lax.scan(move, state, inputs)
        state = state._replace(
            stats={"acceptance_rate": acceptance.mean()}, cache={"acceptance": acceptance}
        )
        return state, Tally(white.size, 0, invalid.sum(dtype=jnp.int32))
