"""What MALA, HMC and NUTS share: their settings, their tuning and the end of a trajectory."""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation import metric as metrics
from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.funnels.fitting import MOST_VALUES
from jmcmc.adaptation.funnels.learner import NonCentringLearner, with_noncentring
from jmcmc.adaptation.gradients import GradientFeedback, GradientLearner
from jmcmc.adaptation.noncentring import NonCentring
from jmcmc.adaptation.rescue import RescueLearner
from jmcmc.errors import suggest
from jmcmc.kernels.accept import accept
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.leapfrog import PhasePoint, error_after_cut, is_divergent
from jmcmc.kernels.settings import check_covariance, check_positive, check_rate, with_settings
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, as_array
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

_FORMS = ("auto", "diagonal", "dense", "low_rank")
_LARGEST_DENSE = 100


class GradientCache(NamedTuple):
    gradient: Array
    # The rest is for tuning: see GradientFeedback.
    outside: Array
    step_factor: Array
    jump: Array | None = None
    force_error: Array | None = None


GradientState: TypeAlias = State[StepTuning, GradientCache]


class Hamiltonian(Kernel):
    """Subclasses are dataclasses with these settings; the last is optional."""

    step_size: Any
    metric: Any
    target_acceptance: float | None
    reparameterise: Any = False

    uses_gradient = True
    is_diffusive = False
    default_acceptance: ClassVar[float] = 0.8
    # The energy error grows as this power of the step size.
    error_order: ClassVar[int] = 2

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size, scalar=True)
        check_rate("target_acceptance", self.target_acceptance)
        if isinstance(self.metric, str):
            if self.metric not in _FORMS:
                raise ValueError(f"Unknown metric {self.metric!r}. {suggest(self.metric, _FORMS)}")
        elif self.metric is None:
            vars(self)["metric"] = "auto"
        elif not isinstance(self.metric, dict):
            check_covariance("metric", self.metric)
        is_auto = isinstance(self.reparameterise, str) and self.reparameterise == "auto"
        if not (is_auto or self.reparameterise is False or self._given_noncentring):
            raise ValueError(
                f'reparameterise must be "auto" or False; got {self.reparameterise!r}.'
            )

    @property
    def _given_noncentring(self) -> NonCentring | None:
        return self.reparameterise if isinstance(self.reparameterise, NonCentring) else None

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], GradientCache]:
        zero, no = jnp.zeros((), target.layout.dtype), jnp.asarray(False)
        stats: dict[str, Array] = dict.fromkeys(("acceptance_rate", "energy", "step_size"), zero)
        stats |= {"diverging": no, "n_steps": jnp.int32(0)}
        return stats, GradientCache(jnp.zeros_like(point.real), no, zero + 1)

    def refresh(self, target: Target, state: GradientState) -> tuple[State, Counts]:
        logdensity, gradient = target.value_and_gradient(state.position.real)
        cache = state.cache._replace(gradient=gradient)
        return state._replace(logdensity=logdensity, cache=cache), Counts(1, 1)

    def initial_tuning(self, layout: Layout) -> StepTuning:
        if isinstance(self.metric, str):
            automatic = "dense" if layout.size <= _LARGEST_DENSE else "low_rank"
            form = automatic if self.metric == "auto" else self.metric
            metric = metrics.identity(form, layout.size, layout.dtype)
        elif isinstance(self.metric, dict):
            metric = metrics.from_low_rank(self.metric, layout)
        else:
            metric = metrics.from_covariance(self.metric, layout, "metric")
        step_size = 0.5 * layout.size**-0.25 if self.step_size is None else self.step_size
        tuning = StepTuning.of(metric, as_array(step_size, "step_size"), layout)
        if given := self._given_noncentring:
            if given.size != layout.size:
                raise ValueError(
                    f"This kernel's non-centring was learned for {given.size} free values, but "
                    f'there are {layout.size}. Use reparameterise="auto" to learn it again.'
                )
            tuning = with_noncentring(tuning, given)
        if self.step_size is None and not self.is_diffusive:
            top_speed, short_share = np.array([np.inf, 0], layout.dtype)
            return tuning._replace(top_speed=top_speed, short_share=short_share)
        return tuning

    def learner(self, layout: Layout) -> GradientLearner:
        initial = self.initial_tuning(layout)
        aims: dict[str, Any] = {
            "target_acceptance": self.target_acceptance or self.default_acceptance,
            "may_raise_target": self.target_acceptance is None and not self.is_diffusive,
            "error_order": self.error_order,
            "layout": layout,
        }
        step, metric = self.step_size is None, isinstance(self.metric, str)
        # A step size or a metric that is given refers to the user's own coordinates.
        is_free = step and metric and self.reparameterise == "auto"
        aims["searches"] = is_free and 1 < layout.size <= MOST_VALUES
        if step or metric or initial.slowest is not None:
            return NonCentringLearner(initial, tunes_step=step, tunes_metric=metric, **aims)
        return RescueLearner(initial, **aims)

    def observe(self, state: GradientState) -> list[Observed]:
        stats = state.stats
        return [
            Observed(GradientFeedback(stats["acceptance_rate"], stats["diverging"], *state.cache))
        ]

    def tuned(self, layout: Layout, tuning: StepTuning, caches: PyTree) -> Kernel:
        step_size = float(tuning.step_size) if self.step_size is None else self.step_size
        metric = tuning.metric.as_setting() if isinstance(self.metric, str) else self.metric
        kernel = with_settings(self, step_size=step_size, metric=metric)
        if tuning.noncentring:
            return with_settings(kernel, reparameterise=tuning.noncentring)
        return kernel

    def notes(self, layout: Layout, tuning: StepTuning, stats: dict[str, Array]) -> dict[str, str]:
        if not tuning.noncentring:
            return {}
        return {"reparameterised": tuning.noncentring.summary}


def start_of(state: GradientState, momentum: Array) -> PhasePoint:
    real, tuning, gradient = state.position.real, state.tuning, state.cache.gradient
    if tuning.noncentring:
        mapped = tuning.noncentring.at_free(real)
        return PhasePoint.non_centred(tuning, mapped, momentum, state.logdensity, gradient)
    force = tuning.metric.colour_transposed(gradient)
    return PhasePoint(real, momentum, state.logdensity, gradient, force)


def step_size_of(state: GradientState) -> Array:
    return state.tuning.own_step_size(state.cache.step_factor)


def accept_end(
    state: GradientState,
    start: PhasePoint,
    end: PhasePoint,
    log_uniform: Array,
    was_cut: Array,
    was_stopped: Array | bool = False,
    **stats: Any,
) -> tuple[GradientState, Counts]:
    """Accept or reject the end of a trajectory; ``stats`` describes the trajectory."""
    error, climbed = error_after_cut(start, end, was_cut)
    # A trajectory that stopped short has no way back, whatever its energy.
    failed = was_stopped & ~was_cut
    error = jax.lax.optimization_barrier(jnp.where(failed, jnp.inf, error))
    stats["diverging"] = (is_divergent(start, end) & ~was_cut) | (
        failed & jnp.isfinite(end.logdensity)
    )
    outside = ~jnp.isfinite(end.logdensity) & ~stats["diverging"]
    state = state._replace(cache=state.cache._replace(outside=outside))
    stayed, moved = _with_stats(state, start, stats), moved_to(state, end, stats)
    state, counts = accept(stayed, moved, -error, log_uniform)
    # What follows a divergence says nothing about the user's density.
    invalid = jnp.where(outside, counts.invalid, 0)
    return with_next_factor(state, climbed), Counts(stats["n_steps"], stats["n_steps"], invalid)


def moved_to(state: GradientState, point: PhasePoint, stats: dict[str, Array]) -> GradientState:
    real, logdensity = point.free or (point.real, point.logdensity)
    cache = state.cache._replace(gradient=point.gradient)
    return _with_stats(state, point, stats)._replace(
        position=Point(real), logdensity=logdensity, cache=cache
    )


def _with_stats(state: GradientState, point: PhasePoint, stats: dict[str, Array]) -> GradientState:
    stats = state.stats | stats | {"energy": point.energy}
    typed = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), stats, state.stats)
    return state._replace(stats=typed)


def with_next_factor(state: GradientState, climbed: Array) -> GradientState:
    change = 1.5 * (state.stats["acceptance_rate"] - 0.65)
    factor = state.tuning.next_factor(state.cache.step_factor, change, climbed)
    return state._replace(cache=state.cache._replace(step_factor=factor))
