"""Random-walk Metropolis on one coordinate at a time."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.adaptation.learner import Learner
from jmcmc.adaptation.walks import (
    CoordinateFeedback,
    CoordinateLearner,
    optimal_scale,
)
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.random_walk import consider
from jmcmc.kernels.settings import (
    check_positive,
    pytree_of,
    with_settings,
)
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, as_arrays
from jmcmc.model.layout import Layout, Point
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

    def learner(self, layout: Layout) -> Learner:
        scale = optimal_scale(1) if self.scale is None else self.scale
        scales = layout.spread(as_arrays(scale, "scale"), "scale")
        return CoordinateLearner(scales) if self.scale is None else Learner(scales)

    def tuned(self, layout: Layout, tuning: Array, caches: PyTree) -> Kernel:
        return with_settings(self, scale=tuning) if self.scale is None else self

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], PyTree]:
        return super().blank(target, point)[0], CoordinateFeedback(jnp.zeros_like(point.real))

    def observe(self, state: State) -> list[Observed]:
        return [Observed(state.cache if self.scale is None else None)]

    def noise(self, layout: Layout) -> PyTree:
        shape = (layout.size,)
        return Noise("normal", shape, layout.dtype), Noise("log_uniform", shape, layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        white, log_uniforms = noise
        coordinates = jnp.arange(white.size)

        def move(state: State, inputs: PyTree) -> tuple[State, PyTree]:
            index, increment, log_uniform = inputs
            real = state.position.real + jnp.where(coordinates == index, increment, 0)
            state, counts = consider(target, state, real, log_uniform)
            return state, (state.stats["acceptance_rate"], counts.invalid)

        inputs = (coordinates, state.tuning * white, log_uniforms)
        state, (acceptance, invalid) = jax.lax.scan(move, state, inputs)
        state = state._replace(
            stats={"acceptance_rate": acceptance.mean()}, cache=CoordinateFeedback(acceptance)
        )
        return state, Counts(white.size, 0, invalid.sum(dtype=jnp.int32))
