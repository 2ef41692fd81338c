"""Chains that sum a function as they go, so that no state has to be recorded."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmcmc.burnin.schedule import Schedule
from jmcmc.comparison.problem import Problem
from jmcmc.coupling.lanes import advance, lane_count, start_lanes, take
from jmcmc.coupling.sums import Sum
from jmcmc.kernels.base import State, Tally
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.host_calls import HostCalls
from jmcmc.model.layout import Point
from jmcmc.runners.core import Stepper
from jmcmc.runners.setup import Setup
from jmcmc.runners.window import Window
from jmcmc.tracing.cache import Recent
from jmcmc.tracing.traced import Traced


class Lane(NamedTuple):
    """``total`` sums over the steps from ``first`` to ``last``, both included."""

    state: State
    clock: Array
    first: Array
    last: Array
    total: Sum


@dataclass(frozen=True, eq=False)
class Summing:
    """The process that ``sample`` runs, with a sum beside it."""

    setup: Setup
    f: Traced

    @property
    def programs(self) -> Recent[Any]:
        key = "sums", self.f.graph.key
        programs: Recent[Any] = self.setup.programs.get(key, lambda: Recent(16))
        return programs

    @property
    def workspace(self) -> int:
        return self.setup.workspace

    @property
    def host_calls(self) -> HostCalls | None:
        return self.setup.host_calls

    def start(self, point: Point, shared: PyTree) -> tuple[Lane, Tally]:
        state, tally = self.setup.start(point, shared)
        total, zero = Sum.zero(self.f.graph(shared[1]["f"], point)), jnp.int32(0)
        return Lane(state, zero, zero, zero, total), tally

    def stepper(self, shared: PyTree) -> Stepper:
        plain = self.setup.stepper(shared)

        def transition(lane: Lane, noise: PyTree) -> tuple[Lane, Tally]:
            state, tally = plain.transition(lane.state, noise)
            clock, values = lane.clock + 1, self.f.graph(shared[1]["f"], state.position)
            term = jnp.where((clock >= lane.first) & (clock <= lane.last), values, 0)
            return lane._replace(state=state, clock=clock, total=lane.total.plus(term)), tally

        return Stepper(plain.noise, transition, lambda lane: plain.record(lane.state))


class Batch:
    """The chains of several replicates, side by side. Nothing is summed until ``keep`` says so."""

    def __init__(self, problem: Problem, points: Point, words: Array) -> None:
        setup, f = problem.prepared.setup, problem.f
        process, self.size = Summing(setup, f), lane_count(points)
        shared = (problem.prepared.initial_tuning(), setup.constants | {"f": f.constants})
        self._ensemble = start_lanes(process, points, shared, words, problem.devices)
        self._began = time.perf_counter()

    @property
    def step(self) -> int:
        return self._ensemble.step

    @property
    def seconds(self) -> float:
        """The time since compilation ended."""
        return time.perf_counter() - self._began

    @property
    def invalid(self) -> int:
        return int(self._ensemble.tally[2, : self.size].sum())

    @property
    def states(self) -> State:
        states: State = take(self._ensemble.states.state, slice(self.size))
        return states

    def sums(self) -> np.ndarray:
        """Shaped ``(value, chain)``."""
        return np.asarray(self._ensemble.states.total.value()[:, : self.size])

    def tune(self, tuning: PyTree) -> None:
        self._ensemble.tune(tuning)

    def keep(self, chains: Any, first: Any, last: Any) -> None:
        """Begin these chains' sums afresh, for steps that are yet to come."""
        lanes = self._ensemble.states
        lanes.first[chains], lanes.last[chains] = first, last
        for part in lanes.total:
            part[:, chains] = 0
        self._ensemble.states = lanes

    def restart(self, sources: np.ndarray) -> None:
        """Give each of the first chains the state of its source."""
        lanes, order = self._ensemble.states, np.arange(self._ensemble.size)
        order[: len(sources)] = sources
        self._ensemble.states = lanes._replace(state=take(lanes.state, order))

    def blank_window(self, schedule: Schedule) -> Window:
        """The schedule's next window, with room for every lane."""
        return schedule.blank_window(self._ensemble.program.record, self._ensemble.size)

    def run_to(self, stop: int, window: Window | None = None, opened: int = 0) -> None:
        """Take snapshots on the way for a window that was ``opened`` after that step."""
        while self.step < stop:
            if window is None:
                advance(self._ensemble, stop)
            else:
                taken, due = window.progress(self.step - opened)
                advance(self._ensemble, stop, due, window.stride, window.sink_from(taken))
