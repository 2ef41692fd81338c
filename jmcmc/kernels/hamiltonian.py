"""What MALA, HMC and NUTS share: the leapfrog integrator, the metric and their settings.

Momentum is kept in whitened coordinates, where it is standard normal and equals the velocity.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.errors import suggest
from jmcmc.kernels import metric as metrics
from jmcmc.kernels.accept import accept
from jmcmc.kernels.base import Kernel, State, Tally
from jmcmc.kernels.checks import check_positive, check_rate
from jmcmc.kernels.pace import FIRST_REACH, Box, update_pace, within_reach
from jmcmc.model.arrays import Array, PyTree, as_array
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

DIVERGENCE = 1000.0
_FORMS = ("auto", "diagonal", "dense", "low_rank")
_LARGEST_DENSE = 100


class Phase(NamedTuple):
    """A point of a trajectory. ``force`` is the gradient in whitened coordinates."""

    real: Array
    momentum: Array
    logdensity: Array
    gradient: Array
    force: Array

    @property
    def kinetic(self) -> Array:
        return 0.5 * jnp.sum(self.momentum**2)

    @property
    def energy(self) -> Array:
        return self.kinetic - self.logdensity


def launch(state: State, momentum: Array) -> Phase:
    gradient = state.cache["gradient"]
    force = metrics.colour_transposed(state.tuning["metric"], gradient)
    return Phase(state.position.real, momentum, state.logdensity, gradient, force)


class Limits(NamedTuple):
    """What keeps a trajectory from flying off. Only a divergent one meets the top speed, and any
    drift that is odd in the momentum keeps the leapfrog map reversible and its volume."""

    box: Box
    top_speed: Array | None

    @classmethod
    def of(cls, state: State) -> "Limits":
        return cls(within_reach(state), state.tuning.get("top_speed"))

    def have_cut(self, phase: Phase) -> Array:
        return self.box.touches(phase.real).any()


def leapfrog(
    target: Target,
    metric: metrics.Metric,
    step_size: Array,
    phase: Phase,
    limits: Limits | None = None,
) -> Phase:
    momentum = phase.momentum + 0.5 * step_size * phase.force
    # After an overflow the trajectory is lost, and the density is spared a position of NaN.
    velocity = jnp.where(jnp.isfinite(momentum), momentum, 0)
    if limits and limits.top_speed is not None:
        velocity = jnp.clip(velocity, -limits.top_speed, limits.top_speed)
    real = phase.real + step_size * metrics.colour(metric, velocity)
    real = limits.box.nearest(real) if limits else real
    logdensity, gradient = target.value_and_gradient(real)
    force = metrics.colour_transposed(metric, gradient)
    return Phase(real, momentum + 0.5 * step_size * force, logdensity, gradient, force)


def energy_error(start: Phase, end: Phase) -> Array:
    """Like terms are subtracted first, which keeps precision when the density is large."""
    return (start.logdensity - end.logdensity) + (end.kinetic - start.kinetic)


def is_divergent(start: Phase, end: Phase) -> Array:
    """Leaving the support is an ordinary rejection, not a failure of the integrator."""
    return jnp.isfinite(end.logdensity) & ~(energy_error(start, end) < DIVERGENCE)


def error_after_cut(start: Phase, end: Phase, was_cut: Array) -> tuple[Array, Array]:
    """The energy error of a trajectory that may have been held at the edge of its reach.

    That spoils its energy, and accepting it as usual would cool chains into a funnel's neck. So its
    error is infinite, unless the ground was flat, or it climbed further than any chain in the bulk
    can. Such a climb is judged by its density alone, and flagged.
    """
    error, rise = energy_error(start, end), end.logdensity - start.logdensity
    climbed = was_cut & (rise > 100 + 10 * start.real.size)
    refused = was_cut & ~(abs(error) < 0.1)
    return jnp.where(climbed, -rise, jnp.where(refused, jnp.inf, error)), climbed


class Hamiltonian(Kernel):
    """Subclasses are dataclasses with these three settings."""

    step_size: Any
    metric: Any
    target_acceptance: float | None

    uses_gradient = True
    default_acceptance: ClassVar[float] = 0.8
    # The energy error grows as this power of the step size.
    error_order: ClassVar[int] = 2
    takes_several_steps: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size, scalar=True)
        check_rate("target_acceptance", self.target_acceptance)
        if isinstance(self.metric, str):
            if self.metric not in _FORMS:
                raise ValueError(f"Unknown metric {self.metric!r}. {suggest(self.metric, _FORMS)}")
        elif self.metric is None:
            vars(self)["metric"] = "auto"
        elif not isinstance(self.metric, dict):
            metrics.check_covariance("metric", self.metric)

    def initial_tuning(self, layout: Layout) -> PyTree:
        if isinstance(self.metric, str):
            automatic = "dense" if layout.size <= _LARGEST_DENSE else "low_rank"
            form = automatic if self.metric == "auto" else self.metric
            metric = metrics.identity(form, layout.size, layout.dtype)
        elif isinstance(self.metric, dict):
            metric = metrics.from_low_rank(self.metric, layout)
        else:
            metric = metrics.from_covariance(self.metric, layout, "metric")
        step_size = 0.5 * layout.size**-0.25 if self.step_size is None else self.step_size
        has_top_speed = self.step_size is None and self.takes_several_steps
        return ({"top_speed": layout.dtype.type(np.inf)} if has_top_speed else {}) | {
            "metric": metric,
            "step_size": as_array(step_size, "step_size").astype(layout.dtype),
            "exploring": np.False_,
            "reach": np.full(layout.size, FIRST_REACH, layout.dtype),
        }

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> Kernel:
        return self.having(self.tuned_settings(tuning))

    def tuned_settings(self, tuning: PyTree) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        if self.step_size is None:
            settings["step_size"] = float(tuning["step_size"])
        if isinstance(self.metric, str):
            metric = tuning["metric"]
            settings["metric"] = metric if "basis" in metric else metrics.to_covariance(metric)
        return settings

    def blank(self, layout: Layout) -> tuple[dict[str, Array], PyTree]:
        zero = jnp.zeros((), layout.dtype)
        stats = dict.fromkeys(("acceptance_rate", "energy", "step_size"), zero)
        stats |= {"diverging": jnp.asarray(False), "n_steps": jnp.int32(0)}
        cache = {"gradient": jnp.zeros(layout.size, layout.dtype), "outside": jnp.asarray(False)}
        return stats, cache | {"pace": zero + 1}

    def observe(self, state: State) -> list[dict[str, Array]]:
        stats = state.stats
        seen = {"acceptance": stats["acceptance_rate"], "diverging": stats["diverging"]}
        return [state.cache | seen]

    def refresh(self, target: Target, state: State) -> tuple[State, Tally]:
        logdensity, gradient = target.value_and_gradient(state.position.real)
        cache = state.cache | {"gradient": gradient}
        return state._replace(logdensity=logdensity, cache=cache), Tally(1, 1)

    def conclude(
        self,
        state: State,
        start: Phase,
        end: Phase,
        log_uniform: Array,
        was_cut: Array = np.False_,
        **stats: Array,
    ) -> tuple[State, Tally]:
        """Accept or reject the end of a trajectory; ``stats`` describes the trajectory."""
        error, climbed = error_after_cut(start, end, was_cut)
        stats["diverging"] = is_divergent(start, end) & ~was_cut
        outside = ~jnp.isfinite(end.logdensity) & ~stats["diverging"]
        state = state._replace(cache=state.cache | {"outside": outside})
        stayed, moved = (at_phase(state, phase, stats) for phase in (start, end))
        state, tally = accept(stayed, moved, -error, log_uniform)
        # What follows a divergence says nothing about the user's density.
        invalid = jnp.where(outside, tally.invalid, 0)
        return self.paced(state, climbed), Tally(stats["n_steps"], stats["n_steps"], invalid)

    @staticmethod
    def paced(state: State, climbed: Array) -> State:
        return update_pace(state, 1.5 * (state.stats["acceptance_rate"] - 0.65), climbed)


def at_phase(state: State, phase: Phase, stats: dict[str, Array]) -> State:
    stats = state.stats | stats | {"energy": phase.energy}
    return state._replace(
        position=Point(phase.real, None),
        logdensity=phase.logdensity,
        stats=jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), stats, state.stats),
        cache=state.cache | {"gradient": phase.gradient},
    )
