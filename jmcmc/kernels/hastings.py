"""Metropolis-Hastings with the user's own proposal, made in the constrained space."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.kernels.accept import accept
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.coupling import CoupledStep, Coupling
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import (
    check_function,
    pytree_of,
)
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, PyTree, default_float, is_float, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.tracing.errors import explained


class UserDrawn(Kernel):
    """A kernel whose candidate values come from a user's function."""

    runs_user_code = True

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        raise NotImplementedError

    def user_values(self, target: Target, point: Point, key: jax.Array) -> dict[str, PyTree]:
        return {"the draw": self.checked_candidate(target, point, key)}

    def checked_candidate(
        self, target: Target, point: Point, key: jax.Array, owner: str = ""
    ) -> PyTree:
        source = f"The function given to {owner or type(self).__name__}"
        with explained(source):
            return target.conform(self.candidate(target, point, key), source)

    def floats(self, target: Target, point: Point) -> set[int]:
        # Rounding a float proposal to an integer start's type would sample the wrong target.
        values = jax.tree.leaves(self.checked_candidate(target, point, jax.random.key(0)))
        return {index for index, value in enumerate(values) if is_float(value.dtype)}


class _Hastings(UserDrawn):
    def log_proposal(self, proposed: PyTree, current: PyTree) -> Array | None:
        """log q(proposed | current), or None for a symmetric proposal."""
        return None

    def log_correction(self, proposed: PyTree, current: PyTree) -> Array | float:
        back, forth = self.log_proposal(current, proposed), self.log_proposal(proposed, current)
        return 0.0 if back is None or forth is None else back - forth

    def user_values(self, target: Target, point: Point, key: jax.Array) -> dict[str, PyTree]:
        proposed, current = (
            self.checked_candidate(target, point, key),
            target.layout.unflatten(point),
        )
        forth, back = self.log_proposal(proposed, current), self.log_proposal(current, proposed)
        if back is None or forth is None:
            return {"the draw": proposed}
        return {"the draw": proposed, "log_q": jnp.stack([forth, back]).astype(default_float())}

    def noise(self, layout: Layout) -> PyTree:
        return Noise("key"), Noise("log_uniform", (), layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        key, log_uniform = noise
        layout, current = target.layout, state.position
        candidate = self.checked_candidate(target, current, key)
        inside = layout.contains(candidate)
        point = select(inside, layout.flatten(candidate, like=current), current)
        proposed = state._replace(position=point, logdensity=target.logdensity(point))
        with explained("log_q"):
            correction = self.log_correction(candidate, layout.unflatten(current))
        # The proposal was made in the constrained space, so the Jacobians come out again.
        log_ratio = (
            (proposed.logdensity - state.logdensity)
            - (layout.log_jacobian(point) - layout.log_jacobian(current))
            + correction
        )
        state, counts = accept(state, proposed, jnp.where(inside, log_ratio, -jnp.inf), log_uniform)
        unscored = jnp.isnan(correction) & inside & jnp.isfinite(proposed.logdensity)
        return state, counts.plus(Counts(invalid=unscored.astype(jnp.int32)))


@pytree_of()
@dataclass(frozen=True, eq=False)
class Metropolis(_Hastings):
    """Metropolis with a symmetric ``propose(position, key)``, on floats or integers.

    >>> import jax
    >>> kernel = Metropolis(lambda k, key: k + jax.random.rademacher(key, ()))
    """

    propose: Callable[[PyTree, jax.Array], PyTree]

    def __post_init__(self) -> None:
        check_function("propose", self.propose, "(position, key) -> position")

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        return self.propose(target.layout.unflatten(point), key)


@pytree_of()
@dataclass(frozen=True, eq=False)
class MetropolisHastings(_Hastings):
    """Metropolis-Hastings with any ``propose(position, key)``.

    ``log_q(proposed, current)`` is the log density of proposing ``proposed`` from ``current``, up
    to a constant. If it returns an array, the terms are summed.
    """

    propose: Callable[[PyTree, jax.Array], PyTree]
    log_q: Callable[[PyTree, PyTree], Array]

    def __post_init__(self) -> None:
        check_function("propose", self.propose, "(position, key) -> position")
        check_function("log_q", self.log_q, "(proposed, current) -> log density")

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        return self.propose(target.layout.unflatten(point), key)

    def log_proposal(self, proposed: PyTree, current: PyTree) -> Array:
        return jnp.sum(self.log_q(proposed, current))


@pytree_of()
@dataclass(frozen=True, eq=False)
class Independence(_Hastings):
    """The independence sampler: ``draw(key)`` proposes, with log density ``log_q(position)``.

    The proposal's tails must be at least as heavy as the target's, or chains stick in them.
    """

    draw: Callable[[jax.Array], PyTree]
    log_q: Callable[[PyTree], Array]

    def __post_init__(self) -> None:
        check_function("draw", self.draw, "key -> position")
        check_function("log_q", self.log_q, "position -> log density")

    def candidate(self, target: Target, point: Point, key: jax.Array) -> PyTree:
        return self.draw(key)

    def log_proposal(self, proposed: PyTree, current: PyTree) -> Array:
        return jnp.sum(self.log_q(proposed))

    def coupling(self, layout: Layout) -> Coupling:
        """Shared noise is enough, since both chains then propose one point."""

        def move(target: Target, x: State, y: State, noise: PyTree) -> CoupledStep:
            return CoupledStep(*self.advance(target, x, noise), *self.advance(target, y, noise))

        return Coupling(self.noise(layout), move)
