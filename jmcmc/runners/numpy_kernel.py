"""A kernel's start and step as NumPy functions, which call out for the model's gradient."""

from dataclasses import replace

import jax

from jmcmc.kernels.noise import noise_shapes
from jmcmc.kernels.state import State
from jmcmc.model.arrays import Array, PyTree, signature
from jmcmc.model.layout import Point
from jmcmc.model.target import Target
from jmcmc.problem.problem import Problem
from jmcmc.runners.numpy_code import NumPyFunction, call_outside
from jmcmc.runners.numpy_operations import UnsupportedError
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.settings import collector_paused

_starts: LRUCache[NumPyFunction] = LRUCache(64)
_steps: LRUCache[NumPyFunction | None] = LRUCache(64)


def start_function(problem: Problem) -> NumPyFunction:
    """From a point to its state, record and counts."""

    def start(_: None, point: Point) -> PyTree:
        state, counts = problem.kernel.start(_target(problem), point, None)
        return state, problem.record(state), counts

    point = problem.layout.point_shapes()
    return _starts.get(problem.key, lambda: NumPyFunction(start, None, (point,)))


def step_function(problem: Problem, tuning: PyTree) -> NumPyFunction | None:
    """From noise and a state to the next state, its counts and its record, given the tuning.

    None if a step with this form of tuning has an operation that only XLA can run.
    """

    def step(tuning: PyTree, noise: PyTree, state: State) -> PyTree:
        tuned = state._replace(tuning=tuning)
        state, counts = problem.kernel.advance(_target(problem), tuned, noise)
        return state._replace(tuning=None), counts, problem.record(state)

    @collector_paused()
    def written() -> NumPyFunction | None:
        request, state = problem.kernel.noise(problem.layout), start_function(problem).result[0]
        is_mapped = jax.tree.map(lambda noise: noise.kind != "jitter", request)
        try:
            return NumPyFunction(step, tuning, (noise_shapes(request), state), (is_mapped, True))
        except UnsupportedError:
            return None

    return _steps.get((problem.key, signature(tuning)), written)


def _target(problem: Problem) -> Target:
    def with_value_if(is_needed: Array, point: Point) -> PyTree:
        return call_outside(problem.model.density.graph.result, point.real, is_needed)

    with_gradient = lambda point: call_outside(problem.model.density.graph.result, point.real)
    target = problem.model.target([])
    return replace(
        target,
        logdensity=lambda point: with_gradient(point)[0],
        with_gradient=with_gradient,
        with_value_if=target.with_value_if and with_value_if,
    )
