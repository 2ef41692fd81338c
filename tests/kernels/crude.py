"""Gradient kernels whose devices are exaggerated, so that any asymmetry would show."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jmcmc import HMC, NUTS
from jmcmc.kernels.settings import pytree_of


def crudely(gradient):
    return jnp.round(2 * gradient) / 4


def with_crude_force(target):
    force = lambda point: crudely(target.with_gradient(point)[1])
    return replace(target, cheap_force=force)


@pytree_of("step_size", "metric", "trajectory_length")
@dataclass(frozen=True, eq=False)
class CrudeHMC(HMC):
    """It trusts an inner force far cruder than float32, and still probes it now and then."""

    def blank(self, target, point):
        return super().blank(with_crude_force(target), point)

    def transition(self, target, state, noise):
        return super().transition(with_crude_force(target), state, noise)

    def initial_tuning(self, layout):
        yes = np.asarray(True)
        return super().initial_tuning(layout)._replace(trusts_rounding=yes, probes_rounding=yes)


@pytree_of("step_size", "metric", "trajectory_length")
@dataclass(frozen=True, eq=False)
class ShorteningHMC(HMC):
    """Half of its trajectories take short steps, as a few of a tuned kernel's do."""

    def initial_tuning(self, layout):
        return super().initial_tuning(layout)._replace(short_share=np.asarray(0.5, layout.dtype))


@pytree_of("step_size", "metric")
@dataclass(frozen=True, eq=False)
class ShorteningNUTS(NUTS):
    def initial_tuning(self, layout):
        return super().initial_tuning(layout)._replace(short_share=np.asarray(0.5, layout.dtype))
