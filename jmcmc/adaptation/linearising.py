"""Coordinates for bounded values that are linear, but for a soft edge near each bound.

A log or a logit bends a posterior that is normal in the values themselves, such as that of a
bounded random walk, and no metric can undo a bend. Here a value's distance from its bound is
softplus(z) times the width of the edge. Between two bounds that are K widths apart, it is
softplus(z) - softplus(z - K) widths from the lower one.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from jmcmc.adaptation.columns import Columns
from jmcmc.model.arrays import Array, namespace

# Below this, softplus is the exponential to within float64's rounding.
_LOG_TINY = -36.0


class Stretch(NamedTuple):
    """The derivative of the free values in the linear ones: its log, and that log's derivative."""

    log: Array
    slope: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Linearising:
    """For free values that are all logits, if it ``has_two_bounds``, or else all logs.

    ``widths`` are in units of the exponential of a log, or are shares of an interval.
    """

    columns: Columns = field(metadata={"static": True})
    has_two_bounds: bool = field(metadata={"static": True})
    widths: Array

    def __post_init__(self) -> None:
        vars(self)["columns"] = tuple(self.columns)

    def linear(self, free: Array) -> Array:
        xp = namespace(free)
        if not self.has_two_bounds:
            log = free - xp.log(self.widths)
            return xp.exp(log) + _log_saturation(log)
        lower, upper = (-_softplus(side * free) - xp.log(self.widths) for side in (-1, 1))
        return xp.exp(lower) + _log_saturation(lower) - _log_saturation(upper)

    def free(self, linear: Array) -> tuple[Array, Stretch]:
        xp, below = namespace(linear), _softplus(-linear)
        if not self.has_two_bounds:
            lower = _log_softplus(linear)
            log = -below - lower
            return lower + xp.log(self.widths), Stretch(log, xp.exp(-below - linear) - xp.exp(log))
        # In logs of the distances from both bounds, so that neither loses its digits.
        span = 1 / self.widths
        above, constant = _softplus(linear - span), xp.log(-xp.expm1(-span))
        lower = _log_softplus(linear - above + constant)
        upper = _log_softplus(span - linear - below + constant)
        log = xp.log(span) + constant - below - above - lower - upper
        slope = xp.exp(-above) - xp.exp(-below) + xp.exp(log) * xp.tanh((lower - upper) / 2)
        return lower - upper, Stretch(log, slope)


def _softplus(x: Array) -> Array:
    return namespace(x).logaddexp(0, x)


def _log_softplus(x: Array) -> Array:
    xp = namespace(x)
    return xp.log(_softplus(xp.maximum(x, _LOG_TINY))) + xp.minimum(x - _LOG_TINY, 0)


def _log_saturation(log: Array) -> Array:
    """log(1 - exp(-x)), from the log of x."""
    xp = namespace(log)
    return xp.log(-xp.expm1(-xp.exp(xp.maximum(log, _LOG_TINY)))) + xp.minimum(log - _LOG_TINY, 0)
