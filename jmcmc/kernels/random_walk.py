"""Random-walk Metropolis."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation import metric as metrics
from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.learner import Learner
from jmcmc.adaptation.metric import DenseMetric, DiagonalMetric, Metric
from jmcmc.adaptation.walks import (
    PerChainLearner,
    WalkFeedback,
    WalkLearner,
    optimal_acceptance,
    optimal_scale,
)
from jmcmc.errors import suggest
from jmcmc.kernels.accept import accept
from jmcmc.kernels.adaptive import AM, RAM
from jmcmc.kernels.base import Kernel, is_users_own
from jmcmc.kernels.coupling import CoupledStep, Coupling, reflect_normal, reflect_uniform
from jmcmc.kernels.noise import Noise, white_and_coin
from jmcmc.kernels.settings import (
    check_covariance,
    check_positive,
    pytree_of,
    with_settings,
)
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, as_arrays
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

LARGEST_DENSE = 256
# The half-width of the uniform distribution with variance 1.
_UNIT_HALF_WIDTH = math.sqrt(3)


class WalkCache(NamedTuple):
    step_factor: Array


@pytree_of("scale", "covariance")
@dataclass(frozen=True, eq=False)
class RandomWalk(Kernel):
    """Propose the current position plus a symmetric increment.

    Args:
        scale: The increment's sd, or its half-width for ``"uniform"``: one number, or shaped like
            the position. With ``covariance``, it multiplies the increment.
        covariance: The increment's covariance: a matrix, a vector of variances or one variance.
        increment: ``"normal"`` or ``"uniform"``.
        adaptation: With neither ``scale`` nor ``covariance`` the proposal is tuned in burn-in:
            pooled over all chains by default, or by each chain alone with ``RAM()`` or ``AM()``.

    >>> import jax
    >>> kernel = RandomWalk(scale=2.4).bind(lambda x: -x**2 / 2)
    >>> state = kernel(kernel.init(0.0), jax.random.key(0))
    >>> state.position.shape
    ()
    """

    scale: PyTree = None
    _: KW_ONLY
    covariance: Any = None
    increment: str = "normal"
    adaptation: RAM | AM | None = None

    def __post_init__(self) -> None:
        check_positive("scale", self.scale)
        check_covariance("covariance", self.covariance)
        if self.increment not in ("normal", "uniform"):
            hint = suggest(self.increment, ("normal", "uniform"))
            raise ValueError(f"Unknown increment {self.increment!r}. {hint}")
        if not isinstance(self.adaptation, RAM | AM | None):
            raise TypeError(
                f"adaptation must be jmcmc.RAM(), jmcmc.AM() or None; got {self.adaptation!r}."
            )
        if self.adaptation is not None and self.is_fixed:
            raise ValueError(
                "A scale or covariance fixes the proposal, so it cannot also adapt. "
                "Leave out either it or adaptation."
            )

    @property
    def is_fixed(self) -> bool:
        return self.scale is not None or self.covariance is not None

    @property
    def is_pooled(self) -> bool:
        """If so its tuning is a StepTuning. A fixed walk's is a Metric, and RAM's a flag."""
        return not self.is_fixed and self.adaptation is None

    @property
    def runs_user_code(self) -> bool:
        return is_users_own(self) or is_users_own(self.adaptation or self)

    def noise(self, layout: Layout) -> PyTree:
        return white_and_coin(layout, "normal" if self.increment == "normal" else "uniform")

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        white, log_uniform = noise
        if self.increment == "uniform":
            white = (2 * white - 1) * _UNIT_HALF_WIDTH
        metric, step_size = self._proposal(state)
        real = state.position.real + step_size * metric.colour(white)
        if not self.is_pooled:
            state, counts = consider(target, state, real, log_uniform)
            return self.adaptation.adapt(state, white) if self.adaptation else state, counts
        tuning: StepTuning = state.tuning
        box = tuning.within_reach(state.position.real)
        state, counts = consider(target, state, box.nearest(real), log_uniform)
        excess = state.stats["acceptance_rate"] - optimal_acceptance(target.layout.size)
        factor = tuning.next_factor(state.cache.step_factor, excess, box.touches(real).all())
        return state._replace(cache=WalkCache(factor)), counts

    def _proposal(self, state: State) -> tuple[Metric, Array | float]:
        """The increment is a step size times a metric times white noise."""
        if self.is_pooled:
            return state.tuning.metric, state.tuning.own_step_size(state.cache.step_factor)
        return state.tuning if self.is_fixed else DenseMetric(state.cache.factor), 1.0

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], PyTree]:
        stats, layout = super().blank(target, point)[0], target.layout
        if self.is_pooled:
            return stats, WalkCache(jnp.ones((), layout.dtype))
        return stats, self.adaptation and self.adaptation.blank(layout)

    def learner(self, layout: Layout) -> Learner:
        if self.adaptation is not None:
            return PerChainLearner(np.asarray(False), layout.size)
        if self.is_pooled:
            form = "dense" if layout.size <= LARGEST_DENSE else "diagonal"
            metric = metrics.identity(form, layout.size, layout.dtype)
            return WalkLearner(
                StepTuning.of(metric, np.asarray(optimal_scale(layout.size)), layout)
            )
        scale = layout.spread(as_arrays(1 if self.scale is None else self.scale, "scale"), "scale")
        if self.covariance is None:
            half_width = _UNIT_HALF_WIDTH if self.increment == "uniform" else 1.0
            return Learner(DiagonalMetric(scale / half_width))
        given = metrics.from_covariance(self.covariance, layout, "covariance")
        if isinstance(given, DenseMetric):
            return Learner(DenseMetric(scale[:, None] * given.factor))
        return Learner(DiagonalMetric(scale * given.scale))

    def observe(self, state: State) -> list[Observed]:
        if not self.is_pooled:
            return [Observed()]
        return [Observed(WalkFeedback(state.stats["acceptance_rate"], state.cache.step_factor))]

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> Kernel:
        if self.is_fixed:
            return self
        if self.is_pooled:
            covariance = float(tuning.step_size) ** 2 * tuning.metric.as_setting()
            covariance = covariance.reshape(1, 1) if layout.size == 1 else covariance
        else:
            factors = np.asarray(caches.factor, np.float64)
            covariance = np.einsum("ikc,jkc->ij", factors, factors) / factors.shape[-1]
        return with_settings(self, covariance=covariance, adaptation=None)

    def advice(self, acceptance_rate: float, label: str) -> str:
        # The optimum in one dimension is 0.44, and a tuned rate may lie a little above it.
        if 0.15 <= acceptance_rate <= (0.5 if self.is_fixed else 0.55):
            return ""
        wanted = "larger" if acceptance_rate > 0.5 else "smaller"
        repair = f"Try a {wanted} scale, or leave it to be tuned"
        return (
            f"The random walk's {label}acceptance_rate is {acceptance_rate:.3g}; outside 0.15 to "
            f"0.5 it mixes slowly. {repair if self.is_fixed else 'Burn in longer'}."
        )

    def coupling(self, layout: Layout) -> Coupling:
        """The same proposal as often as can be, and otherwise a mirrored one."""
        is_normal = self.increment == "normal"

        def move(target: Target, x: State, y: State, noise: PyTree) -> CoupledStep:
            white, log_uniform, log_coin = noise
            metric, step_size = self._proposal(x)
            gap = metric.whiten(x.position.real - y.position.real) / step_size
            if is_normal:
                other, same = reflect_normal(white, gap, log_coin)
            else:
                other, same = reflect_uniform(white, gap / (2 * _UNIT_HALF_WIDTH))
            moved = CoupledStep(
                *self.advance(target, x, (white, log_uniform)),
                *self.advance(target, y, (other, log_uniform)),
            )
            return moved.joined_on_accepting(x, y, same)

        noise = *self.noise(layout), Noise("log_uniform", (), layout.dtype) if is_normal else None
        return Coupling(
            noise, move, metrics.with_inverse if self.is_fixed else StepTuning.for_coupling
        )


def consider(target: Target, state: State, real: Array, log_uniform: Array) -> tuple[State, Counts]:
    """Accept or reject a symmetric proposal of these real values."""
    proposed = state._replace(position=Point(real), logdensity=target.logdensity(Point(real)))
    return accept(state, proposed, proposed.logdensity - state.logdensity, log_uniform)
