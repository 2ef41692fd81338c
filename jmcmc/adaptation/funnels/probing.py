"""Measure how scales set the precision of other values, by differences of the gradient.

The chains need not have converged: they only say where to measure, and with what steps.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np

from jmcmc.adaptation.funnels.scales import Candidates, spread
from jmcmc.adaptation.history import median
from jmcmc.adaptation.learner import Evaluate
from jmcmc.adaptation.noncentring import NonCentring

# The least share of a value's precision that counts as more than rounding.
NOISE = 1e-3
_POWERS, _LEAST_POWER = (2.0, 1.0, -1.0, -2.0), 0.3
_NARROW_SHARE, _DEEPER = 0.15, 2.0
# A term that is not normal, and is less of the curvature than this, is a part of the likelihood.
_LEAST_PRIOR_SHARE = 0.3


class Term(NamedTuple):
    """It adds ``pull - precision @ shift`` to the gradient of some ``columns``, times its weight.

    The shift is from the origin of the ``Curvature``.
    """

    columns: np.ndarray
    precision: np.ndarray
    pull: np.ndarray

    def plus(self, others: list["Term"], sign: int) -> "Term":
        """It must have all of their columns."""
        precision, pull = self.precision.copy(), self.pull.copy()
        for other in others:
            places = np.searchsorted(self.columns, other.columns)
            precision[np.ix_(places, places)] += sign * other.precision
            pull[places] += sign * other.pull
        return Term(self.columns, precision, pull)


class Power(NamedTuple):
    """A suspect's precision goes as exp(-power times its value), for these ``columns``."""

    column: int
    power: float
    columns: np.ndarray
    # Whether the gradient is linear in those. If so large steps are exact, and lose fewer digits.
    is_linear: bool


class Curvature(NamedTuple):
    """The constant term, and then one for each scale."""

    origin: np.ndarray
    terms: list[Term]

    def of_scales(self, used: np.ndarray) -> "Curvature":
        """With the terms of the other scales taken for constant."""
        constant, *terms = self.terms
        constant = constant.plus(list(compress(terms, ~used)), 1)
        return Curvature(self.origin, [constant, *compress(terms, used)])


class Prober:
    def __init__(
        self,
        evaluate: Evaluate,
        candidates: Candidates,
        real: np.ndarray,
        gradient: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        self._evaluate, self._candidates, self._dtype = evaluate, candidates, dtype
        self._real, self._gradient, self._values = real, gradient, candidates.values(real)
        self.levels = median(self._values)
        self._origin = self._rounded(candidates.free(self.levels))
        # Each value's sd given all the others.
        self._sds = np.minimum(1 / spread(gradient), 10 * spread(real))
        self._small = 0.02 * self._sds
        self._large = np.clip(0.5 * spread(real), self._small, 30 * self._sds)

    def held(self, scales: list[int]) -> np.ndarray:
        """Flags for the free values that make up these scales."""
        flags = np.zeros(len(self._origin), bool)
        for column in scales:
            flags[self._candidates.together(column)] = True
        return flags

    def power(self, column: int, others: list[int]) -> Power | None:
        """None unless the curvature in one random direction is exponential in this suspect."""
        signs = np.random.default_rng(column).normal(size=len(self._origin))
        signs = np.where(self.held([column, *others]), 0, signs + np.sign(signs))
        for side in (1, -1):
            base = self._narrow_end(column, side)
            found = self._power_at(base, column, signs)
            if found is None or side * found.power < _LEAST_POWER:
                continue
            if not (found.is_linear and _whole(found.power, 0.03)):
                # A bounded scale is exponential only towards its neck. A likelihood's curvature
                # can look so nearby, but does not keep growing.
                has_room = self._candidates.room(self.levels, column) > 2 * _DEEPER
                deeper = self._moved(base, column, -side * _DEEPER * has_room)
                there = self._power_at(deeper, column, signs)
                found = there and found._replace(power=there.power, is_linear=there.is_linear)
            # A model that is non-centred already has a power of -2, and is not linear.
            if found and (power := _whole(found.power, 0.12)) and (found.is_linear or power > -2):
                return found._replace(power=power)
        return None

    def _power_at(self, base: np.ndarray, column: int, signs: np.ndarray) -> Power | None:
        change, shifts = self._change(column, 2.0), np.stack([self._small, self._large]) * signs / 2
        points = [
            self._moved(base, column, step * change) + sign * shifts
            for step in (-1, 0, 1)
            for sign in (1, -1)
        ]
        # Shaped (level of the scale, sign of the shift, its size, value).
        gradients = self._gradients(np.concatenate(points)).reshape(3, 2, 2, -1)
        gradients *= np.where(signs, self._sds, 0)
        bends = gradients[:, 0] - gradients[:, 1]
        changes = np.diff(bends, axis=0)
        ratio = changes[0, 0] @ changes[1, 0] / (changes[0, 0] @ changes[0, 0])

        def misfit(first: np.ndarray, second: np.ndarray) -> float:
            return float(np.linalg.norm(second - ratio * first) / np.linalg.norm(second))

        is_clear = np.linalg.norm(changes[0, 0]) > 10 * NOISE * np.linalg.norm(bends[1, 0])
        if not (is_clear and ratio > 0 and misfit(*changes[:, 0]) < 0.2):
            return None
        # With two directions, hardly any value that the scale touches can hide by cancelling.
        is_touched = (abs(changes[0]) > NOISE * abs(shifts / self._sds)).any(0) & (signs != 0)
        is_linear = misfit(*np.diff(gradients[:, :, 1], axis=0)) < 0.01
        share = (
            np.linalg.norm(changes[1, 0]) / abs(1 - ratio) / np.linalg.norm(bends[1, 0, is_touched])
        )
        if not is_linear and share < _LEAST_PRIOR_SHARE:
            return None
        return Power(column, float(-np.log(ratio) / change), np.flatnonzero(is_touched), is_linear)

    def curvature(self, powers: list[Power]) -> Curvature:
        free = np.flatnonzero(~self.held([own.column for own in powers]))
        steps = self._large if all(own.is_linear for own in powers) else self._small
        whole = self._linearised(self._origin, free, steps)
        terms = [self._term(own, np.intersect1d(own.columns, free)) for own in powers]
        constant = whole.plus(terms, -1)
        if all(own.is_linear for own in powers):
            constant = self._through_rows(constant, terms, powers)
        return Curvature(self._origin, [constant, *terms])

    def _through_rows(self, constant: Term, terms: list[Term], powers: list[Power]) -> Term:
        """Where the likelihood is not normal, its slope at the origin is not its typical slope."""
        shifts, residuals = self._real - self._origin, self._gradient.copy()
        logs = [-own.power * (self._values - self.levels)[:, [own.column]] for own in powers]
        for term, log in zip([constant, *terms], [0.0, *logs], strict=True):
            fitted = term.pull - shifts[:, term.columns] @ term.precision.T
            residuals[:, term.columns] -= np.exp(log) * fitted
        return constant._replace(pull=constant.pull + median(residuals)[constant.columns])

    def falls(self, transform: NonCentring) -> np.ndarray:
        """How far each scale's marginal log density falls towards its neck, by Laplace's method."""
        white = self._origin.copy()
        white[[column for layer in transform.layers for column in layer.children]] = 0
        pairs = zip(transform.scales, transform.powers, strict=True)
        necks = [self._moved(white, scale.column, -4 / power) for scale, power in pairs]
        mapped = transform.at_white(np.stack([white, *necks]))
        levels = self._evaluate(np.asarray(mapped.free))[0] + mapped.log_jacobian
        return np.asarray(levels[0] - levels[1:])

    def _term(self, found: Power, columns: np.ndarray) -> Term:
        """The likelihood cancels from a difference between two levels of the scale."""
        base = self._narrow_end(found.column, np.sign(found.power))
        change = self._change(found.column, found.power)
        steps = self._large if found.is_linear else self._small
        narrow, wide = (
            self._linearised(self._moved(base, found.column, side * change), columns, steps)
            for side in (-1, 1)
        )
        weight = 2 * np.sinh(found.power * change)
        precision = (narrow.precision - wide.precision) / weight
        pull = (narrow.pull - wide.pull) / weight + precision @ (base - self._origin)[columns]
        return Term(columns, precision, pull)

    def _narrow_end(self, column: int, side: float) -> np.ndarray:
        """The mean of the rows nearest the neck. A prior with heavy tails is quadratic there."""
        order = np.argsort(side * self._values[:, column])
        values = self._values[order[: max(int(_NARROW_SHARE * len(order)), 4)]].mean(0)
        own = self._candidates.together(column)
        values[own] = self.levels[own]
        return self._rounded(self._candidates.free(values))

    def _change(self, column: int, power: float) -> float:
        return min(1 / abs(power), 0.6 * self._candidates.room(self.levels, column))

    def _moved(self, real: np.ndarray, column: int, change: float) -> np.ndarray:
        values, own = self._candidates.values(real), self._candidates.together(column)
        values[column] += change
        moved = real.copy()
        moved[own] = self._candidates.free(values)[own]
        return moved

    def _linearised(self, base: np.ndarray, columns: np.ndarray, steps: np.ndarray) -> Term:
        points = np.tile(base, (2 * len(columns) + 1, 1))
        rows = np.arange(len(columns))
        # Steps that the position's type holds exactly, and that are the same on both sides.
        steps = self._rounded(abs(base) + steps)[columns] - abs(base[columns])
        points[rows, columns] += steps
        points[rows + len(columns), columns] -= steps
        gradients = self._gradients(points)[:, columns]
        precision = (gradients[rows + len(columns)] - gradients[rows]).T / (2 * steps)
        return Term(columns, precision, gradients[-1].copy())

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        logdensity, gradient = self._evaluate(points)
        return np.where(np.isfinite(logdensity)[:, None], gradient, np.nan).astype(np.float64)

    def _rounded(self, real: np.ndarray) -> np.ndarray:
        return real.astype(self._dtype).astype(np.float64)


def _whole(power: float, tolerance: float) -> float | None:
    return next((whole for whole in _POWERS if abs(power / whole - 1) < tolerance), None)
