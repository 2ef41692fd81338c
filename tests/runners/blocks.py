"""A block of chains, stepped by the compiled loop with no sampler around it."""

import jax

from jmcmc.kernels.base import initial_tuning
from jmcmc.model.layout import Point
from jmcmc.runners.program import stepper_of


def parameters_of(problem):
    return problem.constants | {"tuning": initial_tuning(problem.kernel, problem.layout)}


def started(problem, points, parameters):
    """The stepper, and its chains at these points, whose chain axis is last."""
    states = jax.vmap(lambda point: problem.start(Point(*point), parameters)[0], -1, -1)(points)
    return stepper_of(problem, parameters, {}), (states, {})


def point_shapes(problem, chains):
    return jax.tree.map(lambda a: a.update(shape=(*a.shape, chains)), problem.layout.point_shapes())
