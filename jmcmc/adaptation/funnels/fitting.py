"""Fit a non-centring to burn-in, and keep it only if it helps there."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import compress, groupby

import numpy as np

from jmcmc.adaptation.funnels import scales
from jmcmc.adaptation.funnels.elimination import FEW_VALUES, Elimination
from jmcmc.adaptation.funnels.probing import Curvature, Power, Prober
from jmcmc.adaptation.funnels.scales import Candidates
from jmcmc.adaptation.learner import Evaluate
from jmcmc.adaptation.noncentring import Layer, NonCentring
from jmcmc.errors import some
from jmcmc.model.layout import Layout

# Probing holds a matrix of this size squared.
MOST_VALUES = 2500
# A neck is open if the marginal log density falls by less than this, while the sds shrink e^2-fold.
# The fall is overstated, since parents are held. A steep rise shows only
# that chains have yet to arrive.
_LEAST_FALL, _MOST_FALL = -2.0, 15.0
# The factors by which 1 plus slowness must fall, to repay compiling again: for an open neck, which
# chains would miss; for a better fit to one; and for a scale that only mixes slowly.
_GAIN_IF_OPEN, _GAIN_OF_REFIT, _GAIN = 1.2, 1.5, 5.0
# 1 plus slowness cannot fall far below 2, and a second fit seldom brings it below 4.
_LEAST_SLOW, _LEAST_SLOW_TO_REFIT = 2 * _GAIN_IF_OPEN, 4.0
_ROLES = {2.0: "an sd", 1.0: "a variance", -1.0: "a precision", -2.0: "an inverse sd"}


class Search:
    """One search, among rows of free values and their gradients."""

    def __init__(
        self,
        layout: Layout,
        real: np.ndarray,
        gradient: np.ndarray,
        *,
        has_arrived: bool,
        cleared: Collection[int] = (),
    ) -> None:
        """``has_arrived`` says whether the chains have reached the bulk, or have long failed to.

        No value in the ``cleared`` columns is taken for a scale.
        """
        self._layout, self._has_arrived, self._cleared = layout, has_arrived, cleared
        self._real, self._gradient = scales.thinned(real), scales.thinned(gradient)
        self._candidates = Candidates.of(layout)
        self._values = self._candidates.values(self._real)
        # Whether it went as far as measuring the curvature, which is the dear part.
        self.has_measured = False

    @np.errstate(all="ignore")
    def improve(
        self, current: NonCentring, earlier: NonCentring, evaluate: Evaluate, measurements: int
    ) -> NonCentring | None:
        """A better one than ``current``, if there is one. ``earlier`` is the last that was found,
        which differs if it was for other coordinates.

        Scales must be slower to be measured again, the more ``measurements`` there have been.
        """
        known = [scale.column for scale in current.scales]
        suspects = scales.suspects(self._values, self._gradient, self._cleared, earlier)
        suspects += scales.companions(self._layout, suspects, self._cleared)
        least = np.where(np.isin(suspects, known), _LEAST_SLOW_TO_REFIT, _LEAST_SLOW)
        is_slow = self._log_slowness(current, suspects) > np.log(least * 1.5**measurements)
        slow = [column for column, flag in zip(suspects, is_slow, strict=True) if flag]
        if not slow:
            return None
        prober = Prober(evaluate, self._candidates, self._real, self._gradient, self._layout.dtype)
        powers = _confirmed(prober, [column for column in suspects if column in [*slow, *known]])
        if not any(own.column in slow for own in powers):
            return None
        self.has_measured = True
        curvature = prober.curvature(powers)
        if not all(np.isfinite(array).all() for term in curvature.terms for array in term):
            return None
        best = self._best(current, prober, powers, curvature)
        return best and replace(best, anchored=self._candidates.anchors(best))

    def _best(
        self, current: NonCentring, prober: Prober, powers: list[Power], curvature: Curvature
    ) -> NonCentring | None:
        """With all the scales, or with those that helped."""
        columns = [own.column for own in powers]
        before = self._log_slowness(current, columns)
        is_known = np.isin(columns, [scale.column for scale in current.scales])
        best, best_gain, used = None, 0.0, np.ones(len(powers), bool)
        while used.any():
            harmed = np.zeros(len(powers), bool)
            for transform in self._alternatives(prober, powers, curvature, used):
                gains = before - self._log_slowness(transform, columns)
                needed = np.where(is_known, _GAIN_OF_REFIT, np.inf)
                if (gains[is_new := used & ~is_known] > np.log(_GAIN_IF_OPEN)).any():
                    needed[is_new] = self._needed(prober.falls(transform))[~is_known[used]]
                if (gains > np.log(needed)).any() and gains.sum() > best_gain + 0.1:
                    best, best_gain = transform, gains.sum()
                harmed |= used & ~(gains > -0.1)
            used &= ~harmed & harmed.any()
        return best

    def _needed(self, falls: np.ndarray) -> np.ndarray:
        if self._has_arrived:
            return np.where(falls < _MOST_FALL, _GAIN_IF_OPEN, _GAIN)
        return np.where((falls > _LEAST_FALL) & (falls < _MOST_FALL), _GAIN_IF_OPEN, np.inf)

    def _log_slowness(self, transform: NonCentring, columns: list[int]) -> np.ndarray:
        white = self._real, self._gradient
        if transform:
            mapped = replace(transform, anchored=()).at_free(self._real)
            white = np.asarray(mapped.white), np.asarray(mapped.white_gradient(self._gradient))
        return np.log1p(scales.slowness(self._candidates, *white, columns))

    def _alternatives(
        self, prober: Prober, powers: list[Power], curvature: Curvature, used: np.ndarray
    ) -> Iterator[NonCentring]:
        powers, curvature = list(compress(powers, used)), curvature.of_scales(used)
        columns, exponents = [own.column for own in powers], np.array([own.power for own in powers])
        widths = abs(exponents) * scales.spread(self._values[:, columns])
        for absorbs in (False, True):
            elimination = Elimination(curvature)
            claims = elimination.claims([1 + int(index) for index in np.argsort(-widths)])
            earlier = sum(sorted(map(len, claims.values()))[1:])
            if not claims or (absorbs and len(curvature.terms[0].columns) - earlier > FEW_VALUES):
                return
            with suppress(np.linalg.LinAlgError):
                layers = elimination.layers(claims, absorbs=absorbs)
                yield NonCentring(
                    tuple(map(self._candidates.scale, columns)),
                    self._layout.size,
                    _summary(self._layout, powers, layers),
                    exponents,
                    prober.levels[columns],
                    tuple(layers),
                )


def _confirmed(prober: Prober, suspects: list[int]) -> list[Power]:
    """Each is tried with the likelier ones held, and then with all that passed."""
    columns: list[int] = []
    for column in suspects:
        if prober.power(column, columns):
            columns.append(column)
    found = (prober.power(column, columns) for column in sorted(columns))
    return [own for own in found if own]


def arrays_of(layout: Layout, columns: Iterable[int]) -> str:
    """The names of the arrays that have these free values."""
    owners = [leaf.name for leaf in layout.leaves if leaf.part == 0 for _ in range(leaf.size)]
    return some([name for name, _ in groupby(owners[column] for column in columns)])


def _summary(layout: Layout, powers: list[Power], layers: list[Layer]) -> str:
    parts = []
    for layer in layers:
        roles = [
            f"{layout.free_names[own.column]} ({_ROLES[own.power]})"
            for own in (powers[term - 1] for term in layer.terms if term)
        ]
        parts.append(f"{arrays_of(layout, layer.children)} by {some(roles)}")
    return f"Non-centred {'; '.join(parts)}."
