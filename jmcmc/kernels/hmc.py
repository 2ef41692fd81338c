"""Hamiltonian Monte Carlo with a jittered trajectory length that all chains share."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import whole_number
from jmcmc.kernels import metric as metrics
from jmcmc.kernels.base import State, Tally, pytree_of
from jmcmc.kernels.checks import check_positive
from jmcmc.kernels.hamiltonian import Hamiltonian, Limits, Phase, is_divergent, launch, leapfrog
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.pace import paced_step_size
from jmcmc.model.arrays import Array, PyTree, as_array
from jmcmc.model.layout import Layout
from jmcmc.model.target import Target

MOST_STEPS = 512
# Near the best mean trajectory for a Gaussian direction with an sd of 1.
UNIT_LENGTH = 1.5


@pytree_of("step_size", "metric", "trajectory_length")
@dataclass(frozen=True, eq=False)
class HMC(Hamiltonian):
    """Hamiltonian Monte Carlo: the default for 16 chains or more.

    Args:
        step_size: None tunes it to ``target_acceptance`` (0.8 by default, and more if
            trajectories diverge).
        steps: Leapfrog steps in every trajectory. None jitters their number instead.
        metric: The posterior's covariance (the inverse mass matrix), as a matrix or a vector of
            variances; or the form to tune: ``"diagonal"``, ``"dense"``, ``"low_rank"``, or
            ``"auto"``, which is dense up to 100 dimensions and low rank above.
        trajectory_length: The mean of steps times step size. None tunes it.
    """

    step_size: Any = None
    steps: int | None = None
    _: KW_ONLY
    metric: Any = "auto"
    target_acceptance: float | None = None
    trajectory_length: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("trajectory_length", self.trajectory_length, scalar=True)
        if self.steps is not None:
            whole_number("steps", self.steps, 1)
            if self.trajectory_length is not None:
                raise ValueError("Give HMC either steps or trajectory_length, not both.")

    @property
    def tunes_length(self) -> bool:
        return self.steps is None and self.trajectory_length is None

    def initial_tuning(self, layout: Layout) -> PyTree:
        tuning = super().initial_tuning(layout)
        if self.steps is None:
            length = UNIT_LENGTH if self.tunes_length else self.trajectory_length
            tuning["length"] = as_array(length, "trajectory_length").astype(layout.dtype)
        if self.tunes_length:
            tuning |= dict.fromkeys(("centre", "direction"), np.zeros(layout.size, layout.dtype))
        return tuning

    def tuned_settings(self, tuning: PyTree) -> dict[str, Any]:
        length = {"trajectory_length": float(tuning["length"])} if self.tunes_length else {}
        return super().tuned_settings(tuning) | length

    def blank(self, layout: Layout) -> tuple[dict[str, Array], PyTree]:
        stats, cache = super().blank(layout)
        return stats, cache | ({"jump": jnp.zeros(2, layout.dtype)} if self.tunes_length else {})

    def noise(self, layout: Layout) -> PyTree:
        return (
            Noise("normal", (layout.size,), layout.dtype),
            Noise("log_uniform", (), layout.dtype),
            Noise("jitter", (), layout.dtype),
        )

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        momentum, log_uniform, jitter = noise
        step_size, steps = self._trajectory(state, jitter)
        start = launch(state, momentum)
        limits = Limits.of(state)

        def advance(_: Array, loop: tuple[Phase, Array]) -> tuple[Phase, Array]:
            # A trajectory that has diverged, or met the edge of its reach, stays where it is.
            before, stopped = loop
            phase = leapfrog(
                target, state.tuning["metric"], jnp.where(stopped, 0, step_size), before, limits
            )
            return phase, is_divergent(start, phase) | limits.have_cut(phase)

        end, _ = jax.lax.fori_loop(0, steps, advance, (start, jnp.asarray(False)))
        stats = {"step_size": paced_step_size(state), "n_steps": steps}
        was_cut = limits.have_cut(end)
        state, tally = self.conclude(state, start, end, log_uniform, was_cut, **stats)
        if self.tunes_length:
            jump = _squared_jump(state, start, end, steps * step_size)
            state = state._replace(cache=state.cache | {"jump": jump})
        return state, tally

    def _trajectory(self, state: State, jitter: Array) -> tuple[Array, Array]:
        """A fixed length would bring some directions back to where they began, so it is varied."""
        step_size = paced_step_size(state)
        if self.steps is not None:
            varied = step_size * (0.8 + 0.4 * jitter) if self.step_size is None else step_size
            return varied, int(self.steps)
        steps = state.tuning["length"] * (0.4 + 1.2 * jitter) / state.tuning["step_size"]
        return step_size, jnp.clip(jnp.round(steps), 1, MOST_STEPS).astype(jnp.int32)


def _squared_jump(state: State, start: Phase, end: Phase, time: Array) -> Array:
    """SNAPER's criterion along the slowest direction, and its derivative in log time."""
    centre, direction = state.tuning["centre"], state.tuning["direction"]
    before, after = (jnp.sum(direction * (phase.real - centre)) for phase in (start, end))
    speed = jnp.sum(metrics.colour_transposed(state.tuning["metric"], direction) * end.momentum)
    change = after**2 - before**2
    return state.stats["acceptance_rate"] * jnp.stack(
        [change**2, 4 * change * after * speed * time]
    )
