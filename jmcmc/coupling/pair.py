"""A lagged pair of chains, as one kernel.

X takes ``lag`` steps alone. From then on X_t and Y_(t - lag) step together, and the meeting time
is the first such t at which they are equal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.learner import Learner
from jmcmc.kernels.base import Kernel, is_users_own
from jmcmc.kernels.coupling import Coupling
from jmcmc.kernels.settings import pytree_of
from jmcmc.kernels.state import Counts, Observed, State
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target
from jmcmc.tracing.traced import Traced

# A step's number is an int32 on the device, and a lag and a wait are added.
MOST_STEPS = 2**29


class Plan(NamedTuple):
    """A pair's settings. It is given up, unmet, ``patience`` steps after its lag.

    The estimator averages over steps ``first`` to ``last``, both included; ``first`` is at least 1.
    """

    lag: Any
    patience: Any
    first: Any = 1
    last: Any = 0


class Sum(NamedTuple):
    """Kahan's compensated sum: a plain one in float32 stops growing after some millions."""

    total: Array
    excess: Array

    def plus(self, term: Array) -> "Sum":
        term = term - self.excess
        total = self.total + term
        return Sum(total, (total - self.total) - term)

    def value(self) -> np.ndarray:
        """On the host, in float64."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.total, np.float64) - np.asarray(self.excess)


class PairCache(NamedTuple):
    """The state around it is X's."""

    x: PyTree
    y: State
    clock: Array
    # The meeting time, or 0 before it.
    met_at: Array
    moved: Array
    # Of X, after the lag.
    divergences: Array
    total: Sum | None


PairState: TypeAlias = State[tuple[PyTree, Plan], PairCache]


def has_coupling(kernel: Kernel, layout: Layout) -> bool:
    """A subclass may have changed the transition that its parent's coupling relies on."""
    return not is_users_own(kernel) and kernel.coupling(layout) is not None


def coupling_of(kernel: Kernel, layout: Layout) -> Coupling:
    coupling = kernel.coupling(layout)
    if coupling is None or is_users_own(kernel):
        raise ValueError(
            f"{type(kernel).__name__} has no coupling, so its chains cannot be made to meet. Use "
            'RandomWalk, Independence, MALA or HMC; or judge burn-in with burn_in="auto".'
        )
    return coupling


@pytree_of("kernel", "tuning", "plan")
@dataclass(frozen=True, eq=False)
class LaggedPair(Kernel):
    """With ``f``, a function of a Point, it also sums the unbiased estimator of its mean."""

    kernel: Kernel
    tuning: PyTree
    plan: Plan
    f: Traced | None

    @property
    def uses_gradient(self) -> bool:
        return self.kernel.uses_gradient

    @property
    def runs_user_code(self) -> bool:
        return self.f is not None or self.kernel.runs_user_code

    def noise(self, layout: Layout) -> PyTree:
        return coupling_of(self.kernel, layout).noise

    def learner(self, layout: Layout) -> Learner:
        plan = Plan(*map(np.int32, self.plan))
        return Learner((coupling_of(self.kernel, layout).prepare(self.tuning), plan))

    def observe(self, state: PairState) -> list[Observed]:
        return self.kernel.observe(state._replace(cache=state.cache.x))

    def start(self, target: Target, point: Point, tuning: PyTree) -> tuple[State, Counts]:
        """Y begins as a copy of X."""
        x, counts = self.kernel.start(target, point, None)
        zero, total = jnp.int32(0), Sum(*2 * [jnp.zeros_like(self.f(point))]) if self.f else None
        cache = PairCache(x.cache, x, zero, zero, jnp.asarray(False), zero, total)
        return x._replace(cache=cache), counts

    def transition(self, target: Target, state: PairState, noise: PyTree) -> tuple[State, Counts]:
        (tuning, plan), pair = state.tuning, state.cache
        x, y = state._replace(cache=pair.x, tuning=tuning), pair.y._replace(tuning=tuning)
        new = coupling_of(self.kernel, target.layout).step(target, x, y, noise)
        clock = pair.clock + 1
        y = select(clock > plan.lag, new.y._replace(tuning=None), pair.y)
        waiting = (pair.met_at == 0) & (clock <= plan.lag + plan.patience)
        coupled = waiting & (clock > plan.lag)
        met_at = jnp.where(coupled & new.met, clock, pair.met_at)
        moved = pair.moved | (waiting & ~new.x.position.equals(x.position))
        total = pair.total
        if self.f and total:
            at_x, at_y = self.f(new.x.position), self.f(y.position)
            total = total.plus(_term(at_x, at_y, clock, plan, met_at == 0))
        # A pair keeps stepping after it is done; that work is no part of its cost.
        needed, divergences = waiting | (clock <= plan.last), pair.divergences
        if self.uses_gradient:
            divergences += needed & (clock > plan.lag) & new.x.stats["diverging"]
        both = zip(new.x_counts, new.y_counts, strict=True)
        counts = Counts(*(_counted(needed, a, coupled, b) for a, b in both))
        cache = PairCache(new.x.cache, y, clock, met_at, moved, divergences, total)
        return new.x._replace(tuning=state.tuning, cache=cache), counts


def correction_weight(step: Any, plan: Plan) -> Any:
    """How many s from ``first`` to ``last`` lie a positive multiple of the lag before ``step``."""
    most = (step - plan.first) // plan.lag
    fewest = ((step - plan.last).clip(plan.lag) + plan.lag - 1) // plan.lag
    return (most - fewest + 1).clip(0)


def _term(at_x: Array, at_y: Array, clock: Array, plan: Plan, apart: Array) -> Array:
    weight = correction_weight(clock, plan)
    average = jnp.where((clock >= plan.first) & (clock <= plan.last), at_x, 0)
    return average + jnp.where(apart & (weight > 0), weight * (at_x - at_y), 0)


def _counted(x_steps: Array, x_count: Any, y_steps: Array, y_count: Any) -> Any:
    if isinstance(x_count, int) and not x_count:
        return 0
    return (jnp.where(x_steps, x_count, 0) + jnp.where(y_steps, y_count, 0)).astype(jnp.int32)
