"""Slice sampling, one coordinate at a time, by stepping out and shrinking (Neal 2003)."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.adaptation.learner import Learner
from jmcmc.adaptation.widths import SliceFeedback, WidthLearner
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import check_positive, pytree_of, with_settings
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, as_arrays, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

_FIRST_WIDTH = 2.0
# The most widths in a bracket, and the most draws in one before a value stays where it is.
_MOST_WIDTHS, _MOST_DRAWS = 32, 100


class Bracket(NamedTuple):
    """Its ends as shifts from the current value, and the steps that each end may still take."""

    low: Array
    high: Array
    low_steps: Array
    high_steps: Array
    draws: Array
    width: Array
    # The slice's level, below the current log density.
    depth: Array


class Sweep(NamedTuple):
    real: Array
    logdensity: Array
    coordinate: Array
    bracket: Bracket
    evaluations: Array
    invalid: Array


@pytree_of("width")
@dataclass(frozen=True, eq=False)
class Slice(Kernel):
    """Sweep through the coordinates, drawing each from a slice under its conditional density.

    It needs no gradient and no scale, and takes about five evaluations for each coordinate.
    ``width`` is that of the first bracket: one number, shaped like the position, or None to tune
    each coordinate's. Any width is valid; a poor one only costs evaluations.
    """

    width: PyTree = None

    def __post_init__(self) -> None:
        check_positive("width", self.width)

    def learner(self, layout: Layout) -> Learner:
        width = _FIRST_WIDTH if self.width is None else self.width
        widths = layout.spread(as_arrays(width, "width"), "width")
        return WidthLearner(widths) if self.width is None else Learner(widths)

    def tuned(self, layout: Layout, tuning: Array, caches: PyTree) -> Kernel:
        return with_settings(self, width=tuning) if self.width is None else self

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], PyTree]:
        return super().blank(target, point)[0], SliceFeedback(jnp.zeros_like(point.real))

    def observe(self, state: State) -> list[Observed]:
        return [Observed(state.cache if self.width is None else None)]

    def noise(self, layout: Layout) -> PyTree:
        uniform = Noise("uniform", (layout.size,), layout.dtype)
        return uniform, uniform, Noise("log_uniform", (layout.size,), layout.dtype), Noise("key")

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        """The sweep is one loop, so chains in a block wait for each other only at its end."""
        offsets, splits, depths, key = noise
        widths, start = state.tuning, state.position.real
        # Both the offset and the split of the steps must be random, or it is not reversible.
        low_steps = jnp.minimum(_MOST_WIDTHS * splits, _MOST_WIDTHS - 1).astype(jnp.int32)
        steps = low_steps, _MOST_WIDTHS - 1 - low_steps, jnp.zeros_like(low_steps)
        brackets = Bracket(-widths * offsets, widths * (1 - offsets), *steps, widths, depths)

        def bracket_of(coordinate: Array) -> Bracket:
            is_own = jnp.arange(start.size) == coordinate
            return Bracket(*(jnp.where(is_own, own, 0).sum(dtype=own.dtype) for own in brackets))

        def evaluate_once(sweep: Sweep) -> Sweep:
            shift = _next_shift(sweep.bracket, _uniform(key, sweep.evaluations, start.dtype))
            real = sweep.real + jnp.where(jnp.arange(start.size) == sweep.coordinate, shift, 0)
            logdensity = target.logdensity_unless(sweep.coordinate >= start.size, Point(real))
            is_valid = logdensity < jnp.inf
            is_inside = is_valid & (logdensity - sweep.logdensity >= sweep.bracket.depth)
            bracket = _after(sweep.bracket, shift, is_inside)
            is_drawn = is_inside & (bracket.draws > 0)
            is_over = is_drawn | (bracket.draws >= _MOST_DRAWS)
            return Sweep(
                jnp.where(is_drawn, real, sweep.real),
                jnp.where(is_drawn, logdensity, sweep.logdensity),
                sweep.coordinate + is_over,
                select(is_over, bracket_of(sweep.coordinate + 1), bracket),
                sweep.evaluations + 1,
                sweep.invalid + ~is_valid,
            )

        zero = jnp.int32(0)
        first = Sweep(start, state.logdensity, zero, bracket_of(zero), zero, zero)
        end = jax.lax.while_loop(lambda own: own.coordinate < start.size, evaluate_once, first)
        jump = jnp.abs(end.real - start)
        state = state._replace(
            position=Point(end.real),
            logdensity=end.logdensity,
            stats={"acceptance_rate": (jump > 0).mean(dtype=start.dtype)},
            cache=SliceFeedback(jump),
        )
        return state, Counts(end.evaluations, 0, end.invalid)


def _next_shift(bracket: Bracket, uniform: Array) -> Array:
    """The lower end while it may step out, then the upper, and then draws between them."""
    drawn = bracket.low + uniform * (bracket.high - bracket.low)
    later = jnp.where(bracket.high_steps > 0, bracket.high, drawn)
    return jnp.where(bracket.low_steps > 0, bracket.low, later)


def _after(bracket: Bracket, shift: Array, is_inside: Array) -> Bracket:
    step = jnp.where(is_inside, bracket.width, 0)
    lower = bracket._replace(low=bracket.low - step, low_steps=is_inside * (bracket.low_steps - 1))
    higher = bracket._replace(
        high=bracket.high + step, high_steps=is_inside * (bracket.high_steps - 1)
    )
    shrunk = bracket._replace(
        low=jnp.where(shift < 0, shift, bracket.low),
        high=jnp.where(shift < 0, bracket.high, shift),
        draws=bracket.draws + 1,
    )
    return Bracket(
        *select(bracket.low_steps > 0, lower, select(bracket.high_steps > 0, higher, shrunk))
    )


def _uniform(key: jax.Array, number: Array, dtype: PyTree) -> Array:
    """A new key's own bits serve, which spares running the generator twice."""
    high, low = jax.random.key_data(jax.random.fold_in(key, number))[:2].astype(dtype)
    return (high + low * 2.0**-32) * 2.0**-32
