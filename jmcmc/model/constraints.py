"""Constraints: smooth maps from free real values onto a parameter's support."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np

from jmcmc.model.arrays import Array, namespace

Shape = tuple[int, ...]

# By how much a start may miss an equality, as one that was typed or rounded does.
TOLERANCE = 1e-5


class Constraint(ABC):
    """Every method takes arrays with any leading axes; results may be left unsummed."""

    # Whether the free values hold a length too, which the constrained ones do not show.
    has_radius: ClassVar[bool] = False

    def free_shape(self, shape: Shape) -> Shape:
        """The shape of the free values; raises ValueError if ``shape`` does not suit."""
        return shape

    @abstractmethod
    def constrain(self, free: Array) -> Array: ...

    @abstractmethod
    def unconstrain(self, value: Array) -> Array: ...

    @abstractmethod
    def log_jacobian(self, free: Array) -> Array:
        """Terms that sum to the log determinant of the Jacobian of ``constrain``."""

    @abstractmethod
    def contains(self, value: Array) -> Array:
        """Flags that are all true where the value lies in the support or on its edge."""


def _log_gap(gap: Array) -> Array:
    """A draw that rounding has put on the edge of the support stays finite."""
    xp = namespace(gap)
    return xp.log(xp.maximum(gap, np.finfo(gap.dtype).tiny))


@dataclass(frozen=True, repr=False)
class Interval(Constraint):
    low: float
    high: float

    def __repr__(self) -> str:
        if (self.low, self.high) == (0, math.inf):
            return "positive"
        return f"interval({self.low!r}, {self.high!r})"

    @property
    def _is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)

    def constrain(self, free: Array) -> Array:
        xp = namespace(free)
        if self._is_bounded:
            return self.low + (self.high - self.low) * xp.exp(-xp.logaddexp(0, -free))
        return self.low + xp.exp(free) if self.high == math.inf else self.high - xp.exp(free)

    def unconstrain(self, value: Array) -> Array:
        if self._is_bounded:
            return _log_gap(value - self.low) - _log_gap(self.high - value)
        return _log_gap(value - self.low if self.high == math.inf else self.high - value)

    def log_jacobian(self, free: Array) -> Array:
        if not self._is_bounded:
            return free
        return math.log(self.high - self.low) - free - 2 * namespace(free).logaddexp(0, -free)

    def contains(self, value: Array) -> Array:
        return (value >= self.low) & (value <= self.high)


@dataclass(frozen=True, repr=False)
class Ordered(Constraint):
    def __repr__(self) -> str:
        return "ordered"

    def free_shape(self, shape: Shape) -> Shape:
        if not shape:
            raise ValueError("it needs a vector, not a scalar")
        return shape

    def constrain(self, free: Array) -> Array:
        xp = namespace(free)
        return xp.cumsum(xp.concatenate([free[..., :1], xp.exp(free[..., 1:])], -1), -1)

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        return xp.concatenate([value[..., :1], _log_gap(xp.diff(value))], -1)

    def log_jacobian(self, free: Array) -> Array:
        return free[..., 1:]

    def contains(self, value: Array) -> Array:
        return value[..., 1:] >= value[..., :-1]


@dataclass(frozen=True, repr=False)
class PositiveOrdered(Ordered):
    def __repr__(self) -> str:
        return "positive_ordered"

    def constrain(self, free: Array) -> Array:
        return namespace(free).exp(free).cumsum(-1)

    def unconstrain(self, value: Array) -> Array:
        return _log_gap(_gaps(value))

    def log_jacobian(self, free: Array) -> Array:
        return free

    def contains(self, value: Array) -> Array:
        return _gaps(value) >= 0


def _gaps(value: Array) -> Array:
    xp = namespace(value)
    return xp.concatenate([value[..., :1], xp.diff(value)], -1)


@dataclass(frozen=True, repr=False)
class SumToZero(Constraint):
    """An isometry, so the density is with respect to area in that plane, and treats all alike."""

    def __repr__(self) -> str:
        return "sum_to_zero"

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("it needs a vector of at least 2 values")
        return (*shape[:-1], shape[-1] - 1)

    def constrain(self, free: Array) -> Array:
        size, total = free.shape[-1] + 1, free.sum(-1, keepdims=True)
        parts = [free - total / (size + math.sqrt(size)), -total / math.sqrt(size)]
        return namespace(free).concatenate(parts, -1)

    def unconstrain(self, value: Array) -> Array:
        return value[..., :-1] - value[..., -1:] / (1 + math.sqrt(value.shape[-1]))

    def log_jacobian(self, free: Array) -> Array:
        return namespace(free).zeros_like(free[..., :1])

    def contains(self, value: Array) -> Array:
        xp = namespace(value)
        return xp.abs(value.sum(-1)) <= TOLERANCE * xp.abs(value).sum(-1)


@dataclass(frozen=True, repr=False)
class Simplex(Constraint):
    """The free values are the log ratios of the other weights to the last."""

    def __repr__(self) -> str:
        return "simplex"

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("it needs a vector of at least 2 weights")
        return (*shape[:-1], shape[-1] - 1)

    def constrain(self, free: Array) -> Array:
        return namespace(free).exp(self.log_jacobian(free))

    def unconstrain(self, value: Array) -> Array:
        logs = _log_gap(value)
        return logs[..., :-1] - logs[..., -1:]

    def log_jacobian(self, free: Array) -> Array:
        xp = namespace(free)
        logs = xp.concatenate([free, xp.zeros_like(free[..., :1])], -1)
        logs = logs - logs.max(-1, keepdims=True)
        return logs - xp.log(xp.exp(logs).sum(-1, keepdims=True))

    def contains(self, value: Array) -> Array:
        return (value >= 0).all(-1) & (abs(value.sum(-1) - 1) < TOLERANCE)


class MappedJointly(Constraint):
    """Marks a value that the layout's joint transform maps, and itself leaves it as it is."""

    def constrain(self, free: Array) -> Array:
        return free

    def unconstrain(self, value: Array) -> Array:
        return value

    def log_jacobian(self, free: Array) -> Array:
        return namespace(free).zeros_like(free)

    def contains(self, value: Array) -> Array:
        return value == value


@dataclass(frozen=True, repr=False)
class DependentInterval(MappedJointly):
    low: float | Callable[..., Array]
    high: float | Callable[..., Array]

    def __repr__(self) -> str:
        low, high = ("a function" if callable(own) else repr(own) for own in (self.low, self.high))
        return f"interval({low}, {high})"


def interval(low: Any, high: Any) -> Constraint:
    """Constrain a parameter to lie between two bounds, one of which may be infinite.

    A bound is a number, or a function of the position (and of ``data``, if it takes that) which
    gives a number or an array. If that truncates a prior, the density must hold its normaliser.

    >>> interval(0, 1)
    interval(0.0, 1.0)
    >>> interval(lambda p: p["a"], 1)
    interval(a function, 1.0)
    """
    if not all(callable(own) or isinstance(np.asarray(own)[()], Real) for own in (low, high)):
        raise TypeError(
            f"interval takes two numbers, or functions of the position; got {low!r} and {high!r}."
        )
    if callable(low) or callable(high):
        if not ((callable(low) or low < math.inf) and (callable(high) or high > -math.inf)):
            raise ValueError(f"interval needs low < high; got {low} and {high}.")
        return DependentInterval(*(own if callable(own) else float(own) for own in (low, high)))
    if not low < high or (math.isinf(low) and math.isinf(high)):
        raise ValueError(f"interval needs low < high, one of them finite; got {low} and {high}.")
    return Interval(float(low), float(high))


positive: Constraint = Interval(0.0, math.inf)
ordered: Constraint = Ordered()
positive_ordered: Constraint = PositiveOrdered()
sum_to_zero: Constraint = SumToZero()
simplex: Constraint = Simplex()
