"""Lagged pairs of chains, as lanes of an ensemble.

X takes ``lag`` steps alone. From then on X_t and Y_(t - lag) step together, and the meeting time
is the first such t at which they are equal.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jmcmc.coupling.kernels import coupler_for, equal, frozen
from jmcmc.coupling.lanes import advance, lane_count, start_lanes, take
from jmcmc.coupling.sums import Sum
from jmcmc.kernels.base import State, Tally
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.host_calls import HostCalls
from jmcmc.model.layout import Point
from jmcmc.results.cost import Work
from jmcmc.runners.core import Stepper
from jmcmc.runners.setup import Prepared, Setup
from jmcmc.tracing.cache import Recent
from jmcmc.tracing.traced import Traced

# A step's number is an int32 on the device, and a lag and a wait are added.
MOST_STEPS = 2**29
# Small pilots and the few pairs that follow them then share one program.
_FEWEST_LANES = 32


class Plan(NamedTuple):
    """A pair's settings. It is given up, unmet, ``patience`` steps after its lag.

    The estimator averages over steps ``first`` to ``last``, both included; ``first`` is at least 1.
    """

    lag: Any
    patience: Any
    first: Any = 1
    last: Any = 0


class Pair(NamedTuple):
    x: State
    y: State
    plan: Plan
    clock: Array
    # The meeting time, or 0 before it.
    met_at: Array
    moved: Array
    total: Sum | None


@dataclass(frozen=True)
class Meetings:
    """What became of each pair. ``times`` count on X's clock, and are inf for unmet pairs."""

    plan: Plan
    times: np.ndarray
    # False where X never left its start, and so "met" Y without having gone anywhere.
    moved: np.ndarray
    # Density evaluations, gradient evaluations and invalid proposals, shaped (3, pair).
    tally: np.ndarray
    # Unbiased estimates shaped (value, pair); NaN for unmet pairs.
    estimates: np.ndarray | None
    # Without compilation.
    seconds: float

    @property
    def waits(self) -> np.ndarray:
        return self.times - self.plan.lag

    @property
    def steps(self) -> np.ndarray:
        """How far each X had to go."""
        stop = np.minimum(self.times, self.plan.lag + self.plan.patience)
        return np.maximum(stop, self.plan.last).astype(np.int64)

    @property
    def transitions(self) -> np.ndarray:
        return self.steps + np.minimum(self.waits, self.plan.patience).astype(np.int64)

    @property
    def work(self) -> Work:
        return Work(self.transitions.sum(), *self.tally[:2].sum(1))


def correction_weight(step: Any, plan: Plan) -> Any:
    """How many s from ``first`` to ``last`` lie a positive multiple of the lag before ``step``."""
    most = (step - plan.first) // plan.lag
    fewest = ((step - plan.last).clip(plan.lag) + plan.lag - 1) // plan.lag
    return (most - fewest + 1).clip(0)


@dataclass(frozen=True, eq=False)
class Pairs:
    """The process of one pair. It starts from ``(X's point, Y's point, plan)``."""

    setup: Setup
    f: Traced | None

    @property
    def programs(self) -> Recent[Any]:
        key = "pairs", self.f and self.f.graph.key
        programs: Recent[Any] = self.setup.programs.get(key, lambda: Recent(16))
        return programs

    @property
    def workspace(self) -> int:
        return 2 * self.setup.workspace

    @property
    def host_calls(self) -> HostCalls | None:
        return self.setup.host_calls

    def start(self, inputs: tuple[Point, Point, Plan], shared: PyTree) -> tuple[Pair, Tally]:
        (x, x_tally), (y, y_tally) = (self.setup.start(point, shared) for point in inputs[:2])
        total = Sum.zero(self.f.graph(shared[1]["f"], x.position)) if self.f else None
        zero = jnp.int32(0)
        return Pair(x, y, inputs[2], zero, zero, jnp.asarray(False), total), x_tally.plus(y_tally)

    def stepper(self, shared: PyTree) -> Stepper:
        tuning, constants = shared
        kernel, target = self.setup.kernel_and_target(constants)
        coupler = coupler_for(self.setup.kernel)
        stepping = replace(coupler, kernel=kernel)

        def transition(pair: Pair, noise: PyTree) -> tuple[Pair, Tally]:
            plan, clock = pair.plan, pair.clock + 1
            tuned = (state._replace(tuning=tuning) for state in pair[:2])
            stepped = stepping.step(target, *tuned, noise)  # type: ignore[call-arg]
            x, y = (state._replace(tuning=None) for state in stepped[:2])
            y = select(clock > plan.lag, y, pair.y)
            waiting = (pair.met_at == 0) & (clock <= plan.lag + plan.patience)
            coupled = waiting & (clock > plan.lag)
            met_at = jnp.where(coupled & stepped.met, clock, pair.met_at)
            moved = pair.moved | (waiting & ~equal(x, pair.x))
            total = pair.total
            if self.f and total:
                at_x, at_y = (self.f.graph(constants["f"], state.position) for state in (x, y))
                total = total.plus(_term(at_x, at_y, clock, plan, met_at == 0))
            # Lanes keep stepping after their pair is done; that work is no part of its cost.
            needed = waiting | (clock <= plan.last)
            counts = zip(stepped.x_tally, stepped.y_tally, strict=True)
            tally = Tally(*(_counted(needed, a, coupled, b) for a, b in counts))
            return Pair(x, y, plan, clock, met_at, moved, total), tally

        return Stepper(coupler.noise(self.setup.layout), transition, lambda pair: pair.met_at)


def _term(at_x: Array, at_y: Array, clock: Array, plan: Plan, apart: Array) -> Array:
    weight = correction_weight(clock, plan)
    average = jnp.where((clock >= plan.first) & (clock <= plan.last), at_x, 0)
    return average + jnp.where(apart & (weight > 0), weight * (at_x - at_y), 0)


def _counted(x_steps: Array, x_count: Any, y_steps: Array, y_count: Any) -> Any:
    if isinstance(x_count, int) and not x_count:
        return 0
    return (jnp.where(x_steps, x_count, 0) + jnp.where(y_steps, y_count, 0)).astype(jnp.int32)


def run_pairs(
    prepared: Prepared,
    tuning: PyTree,
    starts: tuple[Point, Point],
    plan: Plan,
    words: Array,
    devices: Sequence[Any],
    f: Traced | None = None,
) -> Meetings:
    """Run pairs until each has met or is given up. ``starts`` have the pair axis last."""
    count = lane_count(starts)
    plan = Plan(*(np.broadcast_to(setting, count).astype(np.int32) for setting in plan))
    shared = (frozen(tuning), prepared.setup.constants | {"f": f and f.constants})
    process = Pairs(prepared.setup, f)
    ensemble = start_lanes(process, (*starts, plan), shared, words, devices, _FEWEST_LANES)
    began = time.perf_counter()
    stop = int(max(plan.last.max(), plan.lag.max() + 1))
    while True:
        while ensemble.step < stop:
            advance(ensemble, stop)
        pairs = take(ensemble.states, slice(count))
        limit = int(np.where(pairs.met_at == 0, plan.lag + plan.patience, 0).max())
        if limit <= stop:
            break
        stop = min(limit, stop + max(8, (stop - int(plan.lag.min())) // 2))
    met = pairs.met_at > 0
    estimates = None
    if f is not None:
        lengths = np.maximum(plan.last - plan.first + 1, 1)
        estimates = np.where(met, pairs.total.value() / lengths, np.nan)
    times, tally = np.where(met, pairs.met_at, np.inf), ensemble.tally[:, :count]
    return Meetings(plan, times, pairs.moved, tally, estimates, time.perf_counter() - began)
