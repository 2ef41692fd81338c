"""Which values look like the log scales of others, and how much a funnel slows each of them."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jmcmc.adaptation.history import median
from jmcmc.adaptation.noncentring import NonCentring, Scale
from jmcmc.model.constraints import Interval, Ordered, PositiveOrdered
from jmcmc.model.layout import Layout

MOST_SCALES = 24
_FEW_SCALES = 8
_MOST_ROWS = 1024
# With a slope of 1, a log scale's sd changes the precision of another value e-fold. Half the sum of
# the squared slopes is what a funnel adds to the scale's slowness.
_LEAST_EXCESS = 0.2


class Vector(NamedTuple):
    """The columns of an ordered vector, and the constraint that orders them."""

    columns: slice
    constraint: Ordered


class Candidates(NamedTuple):
    """One possible log scale for each free value: the value itself, but for ordered vectors.

    Their free values are gaps, and it is the entries, or their logs, that serve as scales.
    """

    vectors: list[Vector]

    @classmethod
    def of(cls, layout: Layout) -> "Candidates":
        vectors, first = [], 0
        for leaf in layout.leaves:
            if isinstance(leaf.constraint, Ordered) and len(leaf.shape) == 1:
                vectors.append(Vector(slice(first, first + leaf.size), leaf.constraint))
            first += leaf.size * (leaf.part == 0)
        return cls(vectors)

    def values(self, real: np.ndarray) -> np.ndarray:
        values = real.copy()
        for columns, constraint in self.vectors:
            own = constraint.constrain(real[..., columns])
            values[..., columns] = np.log(own) if isinstance(constraint, PositiveOrdered) else own
        return values

    def free(self, values: np.ndarray) -> np.ndarray:
        real = values.copy()
        for columns, constraint in self.vectors:
            own = values[..., columns]
            own = np.exp(own) if isinstance(constraint, PositiveOrdered) else own
            real[..., columns] = constraint.unconstrain(own)
        return real

    def scale(self, column: int) -> Scale:
        own = self.together(column)
        return Scale(column, own.start, Vector(own, PositiveOrdered()) in self.vectors)

    def anchors(self, transform: NonCentring) -> tuple[Scale, ...]:
        """The last entry of each ordered vector whose first is a log sd or a log variance."""
        pairs = zip(transform.scales, transform.powers, strict=True)
        firsts = [scale.column for scale, power in pairs if power > 0 and not scale.is_positive]
        vectors = (
            own for own, _ in self.vectors if own.start in firsts and own.stop > own.start + 1
        )
        return tuple(Scale(own.stop - 1, own.start) for own in vectors)

    def together(self, column: int) -> slice:
        """The free values that change with this candidate, or might."""
        own = (columns for columns, _ in self.vectors if columns.start <= column < columns.stop)
        return next(own, slice(column, column + 1))

    def room(self, values: np.ndarray, column: int) -> float:
        """How far this one can move either way, and keep the order."""
        others = np.delete(values[self.together(column)], column - self.together(column).start)
        return float(abs(others - values[column]).min(initial=np.inf))


def spread(rows: np.ndarray) -> np.ndarray:
    """Each column's sd, with values beyond six times its typical deviation brought in."""
    deviations = rows - median(rows)
    limit = 6 * 1.48 * median(abs(deviations))
    return np.asarray(deviations.clip(-limit, limit).std(0))


def thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _MOST_ROWS)]


def suspects(
    values: np.ndarray, gradient: np.ndarray, cleared: Collection[int], earlier: NonCentring
) -> list[int]:
    """The candidates with which the size of other values' gradients varies, the likeliest first.

    The two halves of the rows hold different chains, and noise cancels from their product. The
    scales of an ``earlier`` search come first. Its children come last: they vary with their own
    scale, and in their hundreds would crowd out a scale that is yet to be found.
    """
    sizes = np.log(np.maximum((gradient - median(gradient)) ** 2, 1e-30))
    sizes = np.maximum(sizes - median(sizes), -8).astype(np.float32)
    values = np.nan_to_num((values - median(values)) / spread(values)).clip(-4, 4)
    one, other = (
        (own - own.mean(0)).T.astype(np.float32) @ others / len(own)
        for own, others in zip(np.array_split(values, 2), np.array_split(sizes, 2), strict=True)
    )
    squares = one * other
    np.fill_diagonal(squares, 0)
    total = squares.sum(1) / 2
    noise = np.sqrt((np.minimum(squares, 0) ** 2).sum(1) / 2)
    flags = total > np.maximum(_LEAST_EXCESS, 2 * noise)
    known = [scale.column for scale in earlier.scales]
    flags[[*cleared, *known]] = False
    is_child = np.zeros(len(total), bool)
    is_child[[column for layer in earlier.layers for column in layer.children]] = True
    found = [int(column) for column in np.lexsort([-total, is_child]) if flags[column]]
    return known + found[:MOST_SCALES]


def companions(layout: Layout, found: list[int], cleared: Collection[int]) -> list[int]:
    """The other logs of small positive arrays, if any value is a suspect.

    A scale of few or well-measured values often hides in the noise of ``suspects``.
    """
    small = (own for own, has_two in bounded(layout) if not has_two and len(own) <= _FEW_SCALES)
    others = [column for own in small for column in own if column not in {*found, *cleared}]
    return others[:MOST_SCALES] if found else []


def bounded(layout: Layout) -> Iterator[tuple[tuple[int, ...], bool]]:
    """The columns of each array in an interval, and whether that has two bounds."""
    first = 0
    for leaf in layout.leaves:
        if isinstance(rule := leaf.constraint, Interval) and leaf.size:
            yield tuple(range(first, first + leaf.size)), bool(np.isfinite(rule.high - rule.low))
        first += leaf.size * (leaf.part == 0)


def slowness(
    candidates: Candidates, real: np.ndarray, gradient: np.ndarray, columns: list[int]
) -> np.ndarray:
    """For each of these log scales, its variance over its variance given all other values.

    That is near 1 for an independent normal, and about the number of trajectories that it takes to
    cross a funnel.
    """
    values, slopes = candidates.values(real), gradient[:, columns]
    for own, constraint in candidates.vectors:
        alone, entries = Candidates([Vector(slice(None), constraint)]), values[:, own]
        for index, column in enumerate(columns):
            if own.start <= column < own.stop:
                nudged = entries + 1e-7 * (np.arange(own.start, own.stop) == column)
                direction = (alone.free(nudged) - alone.free(entries)) / 1e-7
                slopes[:, index] = (gradient[:, own] * direction).sum(1)
    return np.asarray((spread(values[:, columns]) * spread(slopes)) ** 2)
