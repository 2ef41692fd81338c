"""Unit vectors and angles, as the direction of a free vector.

Its radius is part of a chain's state but not of the position. It is independent of the direction,
and has a chi distribution that keeps it away from the origin, where the direction turns sharply.
"""

import math
from dataclasses import dataclass

from jmcmc.model.arrays import Array, namespace
from jmcmc.model.constraints import TOLERANCE, Constraint, Shape

# The chi has this many degrees of freedom more than the vector has values.
EXTRA_FREEDOM = 10


@dataclass(frozen=True, repr=False)
class UnitVector(Constraint):
    has_radius = True

    def __repr__(self) -> str:
        return "unit_vector"

    def free_shape(self, shape: Shape) -> Shape:
        if not shape or shape[-1] < 2:
            raise ValueError("it needs a vector of at least 2 values")
        return shape

    def constrain(self, free: Array) -> Array:
        return free / radius(free)

    def unconstrain(self, value: Array) -> Array:
        """At the likeliest radius."""
        return value * math.sqrt(value.shape[-1] + EXTRA_FREEDOM - 1)

    def log_jacobian(self, free: Array) -> Array:
        """With the radius's normalised density, so that the integral is that over the sphere."""
        half, length = (free.shape[-1] + EXTRA_FREEDOM) / 2, radius(free)
        constant = (half - 1) * math.log(2) + math.lgamma(half)
        return EXTRA_FREEDOM * namespace(free).log(length) - length**2 / 2 - constant

    def contains(self, value: Array) -> Array:
        return namespace(value).abs(radius(value) - 1) < TOLERANCE


@dataclass(frozen=True, repr=False)
class Circular(UnitVector):
    def __repr__(self) -> str:
        return "circular"

    def free_shape(self, shape: Shape) -> Shape:
        return (*shape, 2)

    def constrain(self, free: Array) -> Array:
        return namespace(free).arctan2(free[..., 1], free[..., 0])

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        return super().unconstrain(xp.stack([xp.cos(value), xp.sin(value)], -1))

    def contains(self, value: Array) -> Array:
        return namespace(value).isfinite(value)


def radius(vectors: Array) -> Array:
    return namespace(vectors).sqrt((vectors**2).sum(-1, keepdims=True))


unit_vector: Constraint = UnitVector()
circular: Constraint = Circular()
