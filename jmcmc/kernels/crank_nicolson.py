"""Preconditioned Crank-Nicolson moves around a Student-t (Grumitt, Karamanis and Seljak 2024)."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation import metric as metrics
from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.learner import Learner
from jmcmc.adaptation.student import ACCEPTANCE, StudentLearner, freedom
from jmcmc.adaptation.walks import WalkFeedback
from jmcmc.kernels.accept import accept
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise, white_and_coin
from jmcmc.kernels.random_walk import LARGEST_DENSE, WalkCache
from jmcmc.kernels.settings import check_covariance, check_positive, pytree_of, with_settings
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, as_array, as_arrays, is_traced
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

# Half of the steps are shortened by up to this factor, so that no chain sticks in a long tail.
_MOST_SHORTENING = 5.0
_PLAIN_SHARE = 0.3


@pytree_of("step_size", "centre", "covariance")
@dataclass(frozen=True, eq=False)
class CrankNicolson(Kernel):
    """Propose moves that keep a Student-t fitted to the posterior, and correct for the difference.

    It needs no gradient and one evaluation a step. The nearer the posterior is to that t, the
    nearer its draws are to independent; at worst it is a random walk. Give all of the settings,
    or none to have them tuned.

    Args:
        step_size: Up to 1, at which half of the proposals forget the current position.
        centre, covariance: Those of the t, in unconstrained values. The covariance is a matrix, a
            vector of variances or one variance.
    """

    step_size: Any = None
    _: KW_ONLY
    centre: PyTree = None
    covariance: Any = None

    def __post_init__(self) -> None:
        check_positive("step_size", self.step_size, scalar=True)
        check_covariance("covariance", self.covariance)
        if len({own is None for own in (self.step_size, self.centre, self.covariance)}) > 1:
            raise ValueError(
                "CrankNicolson takes step_size, centre and covariance together. Give all three, "
                "or none to have them tuned."
            )
        if self.step_size is not None and not is_traced(self.step_size) and self.step_size > 1:
            raise ValueError(f"step_size must be at most 1; got {self.step_size!r}.")

    def learner(self, layout: Layout) -> Learner:
        if self.step_size is None:
            form = "dense" if layout.size <= LARGEST_DENSE else "diagonal"
            metric = metrics.identity(form, layout.size, layout.dtype)
            tuning = StepTuning.of(metrics.with_inverse(metric), np.asarray(0.5), layout)
            return StudentLearner(tuning._replace(centre=np.zeros(layout.size, layout.dtype)))
        metric = metrics.with_inverse(
            metrics.from_covariance(self.covariance, layout, "covariance")
        )
        centre = layout.spread(as_arrays(self.centre, "centre"), "centre")
        if not is_traced(centre) and not np.isfinite(centre).all():
            raise ValueError(f"centre must be finite; got {self.centre!r}.")
        tuning = StepTuning.of(metric, as_array(self.step_size, "step_size"), layout)
        return Learner(tuning._replace(centre=centre))

    def tuned(self, layout: Layout, tuning: StepTuning, caches: PyTree) -> Kernel:
        if self.step_size is not None:
            return self
        step_size, covariance = min(float(tuning.step_size), 1.0), tuning.metric.as_setting()
        return with_settings(self, step_size=step_size, centre=tuning.centre, covariance=covariance)

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], PyTree]:
        return super().blank(target, point)[0], WalkCache(jnp.ones((), target.layout.dtype))

    def observe(self, state: State) -> list[Observed]:
        feedback = WalkFeedback(state.stats["acceptance_rate"], state.cache.step_factor)
        return [Observed(feedback if self.step_size is None else None)]

    def noise(self, layout: Layout) -> PyTree:
        for_chi_square = Noise("normal", (freedom(layout.size) + layout.size,), layout.dtype)
        return *white_and_coin(layout), for_chi_square, Noise("uniform", (), layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        white, log_uniform, for_chi_square, uniform = noise
        tuning: StepTuning = state.tuning
        size, real = target.layout.size, state.position.real
        # The t's scale matrix is a little smaller than its covariance.
        nu = freedom(size)
        unit = math.sqrt((nu - 2) / nu)
        longest = jnp.minimum(tuning.own_step_size(state.cache.step_factor), 1)
        step = longest * _MOST_SHORTENING ** jnp.minimum(1 - 2 * uniform, 0)

        now = tuning.metric.whiten(real - tuning.centre) / unit
        spread = jnp.sqrt((nu + jnp.sum(now**2)) / jnp.sum(for_chi_square**2))
        # Far out, such proposals are all far out too. A plain draw of the t leads back.
        is_plain = (uniform < _PLAIN_SHARE) & (longest == 1)
        spread = jnp.where(is_plain, jnp.sqrt(nu / jnp.sum(for_chi_square[:nu] ** 2)), spread)
        # As a change, so that a short step keeps its digits far from the centre.
        change = step * spread * white - step**2 / (1 + jnp.sqrt(1 - step**2)) * now
        growth = jnp.sum(change * (2 * now + change)) / (nu + jnp.sum(now**2))
        box, free = tuning.within_reach(real), real + unit * tuning.metric.colour(change)
        point = Point(box.nearest(free))
        proposed = state._replace(position=point, logdensity=target.logdensity(point))
        correction = jnp.where(box.touches(free).any(), 0, (nu + size) / 2 * jnp.log1p(growth))
        log_ratio = proposed.logdensity - state.logdensity + correction
        state, counts = accept(state, proposed, log_ratio, log_uniform)

        excess = state.stats["acceptance_rate"] - ACCEPTANCE
        is_longest = (longest == 1) | box.touches(free).all()
        factor = tuning.next_factor(state.cache.step_factor, excess, is_longest)
        return state._replace(cache=WalkCache(factor)), counts
