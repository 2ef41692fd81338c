"""Random-walk Metropolis."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmcmc.errors import suggest
from jmcmc.kernels import metric as metrics
from jmcmc.kernels.accept import accept
from jmcmc.kernels.adaptive import AM, RAM, optimal_acceptance, optimal_scale
from jmcmc.kernels.base import Kernel, State, Tally, pytree_of
from jmcmc.kernels.checks import check_positive
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.pace import FIRST_REACH, paced_step_size, update_pace, within_reach
from jmcmc.model.arrays import Array, PyTree, as_arrays
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

_LARGEST_DENSE = 256
# The half-width of the uniform distribution with variance 1.
_UNIT_HALF_WIDTH = math.sqrt(3)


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
        metrics.check_covariance("covariance", self.covariance)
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

    def initial_tuning(self, layout: Layout) -> PyTree:
        if self.adaptation is not None:
            return {"adapting": np.False_}
        if not self.is_fixed:
            form = "dense" if layout.size <= _LARGEST_DENSE else "diagonal"
            return {
                "metric": metrics.identity(form, layout.size, layout.dtype),
                "step_size": layout.dtype.type(optimal_scale(layout.size)),
                "exploring": np.False_,
                "reach": np.full(layout.size, FIRST_REACH, layout.dtype),
            }
        scale = layout.spread(as_arrays(1 if self.scale is None else self.scale, "scale"), "scale")
        if self.covariance is None:
            return {"metric": {"scale": scale / self._widening}}
        metric = metrics.from_covariance(self.covariance, layout, "covariance")
        if "factor" in metric:
            return {"metric": {"factor": scale[:, None] * metric["factor"]}}
        return {"metric": {"scale": scale * metric["scale"]}}

    @property
    def _widening(self) -> float:
        return _UNIT_HALF_WIDTH if self.increment == "uniform" else 1.0

    def tuned(self, layout: Layout, tuning: PyTree, caches: PyTree) -> Kernel:
        if self.is_fixed:
            return self
        if self.adaptation is None:
            covariance = float(tuning["step_size"]) ** 2 * metrics.to_covariance(tuning["metric"])
            covariance = covariance.reshape(1, 1) if layout.size == 1 else covariance
        else:
            factors = np.asarray(caches["factor"], np.float64)
            covariance = np.einsum("ikc,jkc->ij", factors, factors) / factors.shape[-1]
        return self.having({"covariance": covariance, "adaptation": None})

    def blank(self, layout: Layout) -> tuple[dict[str, Array], PyTree]:
        stats, cache = super().blank(layout)
        if self.adaptation is not None:
            cache = self.adaptation.blank(layout)
        elif not self.is_fixed:
            cache = {"pace": jnp.ones((), layout.dtype)}
        return stats, cache

    def observe(self, state: State) -> list[dict[str, Array]]:
        if "pace" not in state.cache:
            return [{}]
        return [{"acceptance": state.stats["acceptance_rate"], "pace": state.cache["pace"]}]

    def noise(self, layout: Layout) -> PyTree:
        kind: Any = self.increment
        return Noise(kind, (layout.size,), layout.dtype), Noise("log_uniform", (), layout.dtype)

    def proposal_metric(self, state: State) -> tuple[metrics.Metric, Array]:
        """The increment is a step size times a metric's factor times white noise."""
        if self.adaptation is not None:
            return {"factor": state.cache["factor"]}, 1.0
        return state.tuning["metric"], 1.0 if self.is_fixed else paced_step_size(state)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Tally]:
        white, log_uniform = noise
        if self.increment == "uniform":
            white = (2 * white - 1) * _UNIT_HALF_WIDTH
        metric, step_size = self.proposal_metric(state)
        real = state.position.real + step_size * metrics.colour(metric, white)
        if self.is_fixed or self.adaptation is not None:
            state, tally = self.consider(target, state, real, log_uniform)
            return self.adaptation.adapt(state, white) if self.adaptation else state, tally
        box = within_reach(state)
        state, tally = self.consider(target, state, box.nearest(real), log_uniform)
        excess = state.stats["acceptance_rate"] - optimal_acceptance(target.layout.size)
        return update_pace(state, excess, box.touches(real).all()), tally

    @staticmethod
    def consider(
        target: Target, state: State, real: Array, log_uniform: Array
    ) -> tuple[State, Tally]:
        """Accept or reject a symmetric proposal of these real values."""
        point = Point(real, None)
        proposed = state._replace(position=point, logdensity=target.logdensity(point))
        return accept(state, proposed, proposed.logdensity - state.logdensity, log_uniform)
