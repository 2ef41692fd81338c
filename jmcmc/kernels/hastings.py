"""Metropolis-Hastings with the user's own proposal, made in the constrained space."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.kernels.accept import accept
from jmcmc.kernels.base import Kernel, State, Tally, pytree_of
from jmcmc.kernels.checks import check_function
from jmcmc.kernels.noise import Noise
from jmcmc.model.arrays import Array, PyTree, is_float, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.tracing.errors import explained


class UserDrawn(Kernel):
    """A kernel whose candidate values come from a user's function."""

    def candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        raise NotImplementedError

    def checked_candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        source = f"The function given to {type(self).__name__}"
        with explained(source):
            return target.conform(self.candidate(target, point, key), source)

    def floats(self, target: Target, point: Point) -> set[int]:
        # Rounding a float proposal to an integer start's type would sample the wrong target.
        values = jax.tree.leaves(self.checked_candidate(target, point, jax.random.key(0)))
        return {index for index, value in enumerate(values) if is_float(value.dtype)}


class _Hastings(UserDrawn):
    def log_correction(self, proposed: PyTree, current: PyTree) -> Array:
        """log q(current | proposed) - log q(proposed | current)."""
        raise NotImplementedError

    def noise(self, layout: Layout) -> PyTree:
        return Noise("key"), Noise("log_uniform", (), layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        key, log_uniform = noise
        layout, current = target.layout, state.position
        candidate = self.checked_candidate(target, current, key)
        inside = layout.contains(candidate)
        point = select(inside, layout.flatten(candidate), current)
        proposed = state._replace(position=point, logdensity=target.logdensity(point))
        with explained("log_q"):
            correction = self.log_correction(candidate, layout.unflatten(current))
        # The proposal was made in the constrained space, so the Jacobians come out again.
        log_ratio = (
            (proposed.logdensity - state.logdensity)
            - (layout.log_jacobian(point) - layout.log_jacobian(current))
            + correction
        )
        state, tally = accept(state, proposed, jnp.where(inside, log_ratio, -jnp.inf), log_uniform)
        unscored = jnp.isnan(correction) & inside & jnp.isfinite(proposed.logdensity)
        return state, tally.plus(Tally(invalid=unscored.astype(jnp.int32)))


@pytree_of()
@dataclass(frozen=True, eq=False)
class Metropolis(_Hastings):
    """Metropolis with a symmetric ``propose(position, key)``, on floats or integers.

    >>> import jax
    >>> kernel = Metropolis(lambda k, key: k + jax.random.rademacher(key, ()))
    """

    propose: Callable[[PyTree, Array], PyTree]

    def __post_init__(self) -> None:
        check_function("propose", self.propose, "(position, key) -> position")

    def candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        return self.propose(target.layout.unflatten(point), key)

    def log_correction(self, proposed: PyTree, current: PyTree) -> Array:
        return 0.0


@pytree_of()
@dataclass(frozen=True, eq=False)
class MetropolisHastings(_Hastings):
    """Metropolis-Hastings with any ``propose(position, key)``.

    ``log_q(proposed, current)`` is the log density of proposing ``proposed`` from ``current``, up
    to a constant. If it returns an array, the terms are summed.
    """

    propose: Callable[[PyTree, Array], PyTree]
    log_q: Callable[[PyTree, PyTree], Array]

    def __post_init__(self) -> None:
        check_function("propose", self.propose, "(position, key) -> position")
        check_function("log_q", self.log_q, "(proposed, current) -> log density")

    def candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        return self.propose(target.layout.unflatten(point), key)

    def log_correction(self, proposed: PyTree, current: PyTree) -> Array:
        return jnp.sum(self.log_q(current, proposed)) - jnp.sum(self.log_q(proposed, current))


@pytree_of()
@dataclass(frozen=True, eq=False)
class Independence(_Hastings):
    """The independence sampler: ``draw(key)`` proposes, with log density ``log_q(position)``.

    The proposal's tails must be at least as heavy as the target's, or chains stick in them.
    """

    draw: Callable[[Array], PyTree]
    log_q: Callable[[PyTree], Array]

    def __post_init__(self) -> None:
        check_function("draw", self.draw, "key -> position")
        check_function("log_q", self.log_q, "position -> log density")

    def candidate(self, target: Target, point: Point, key: Array) -> PyTree:
        return self.draw(key)

    def log_correction(self, proposed: PyTree, current: PyTree) -> Array:
        return jnp.sum(self.log_q(current)) - jnp.sum(self.log_q(proposed))
