"""One search for better coordinates: bounded values are linearised, and then funnels are sought."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmcmc.adaptation.funnels.bends import linearisings
from jmcmc.adaptation.funnels.fitting import Search, arrays_of
from jmcmc.adaptation.learner import Evaluate
from jmcmc.adaptation.noncentring import NonCentring
from jmcmc.model.layout import Layout


class Rows(NamedTuple):
    """Free values from burn-in, their gradients, and the density itself."""

    real: np.ndarray
    gradient: np.ndarray
    evaluate: Evaluate
    # Whether the chains have reached the bulk, or have long failed to.
    has_arrived: bool

    def under(self, transform: NonCentring) -> "Rows":
        if not transform:
            return self

        def evaluate(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            mapped = transform.at_white(white)
            logdensity, gradient = self.evaluate(np.asarray(mapped.free))
            return logdensity + mapped.log_jacobian, np.asarray(mapped.white_gradient(gradient))

        mapped = transform.at_free(self.real)
        white, gradient = np.asarray(mapped.white), np.asarray(mapped.white_gradient(self.gradient))
        return Rows(white, gradient, evaluate, self.has_arrived)


def better_coordinates(
    layout: Layout, current: NonCentring, rows: Rows, measurements: int
) -> tuple[NonCentring | None, bool]:
    """Them, if there are any, and whether the search went as far as measuring the curvature."""
    linearised, layers = current.linearised, replace(current, linearised=())
    known = [scale.column for scale in current.scales]
    bent = () if linearised else linearisings(layout, rows.real, rows.gradient, known)
    if bent:
        linearised, layers = bent, NonCentring(size=layout.size)
    rows = rows.under(NonCentring(linearised=linearised))
    # A scale must stay a log, so no linearised value is one.
    columns = [column for part in linearised for column in part.columns]
    search = Search(layout, rows.real, rows.gradient, has_arrived=rows.has_arrived, cleared=columns)
    better = search.improve(layers, current, rows.evaluate, measurements)
    if better is None and not bent:
        return None, search.has_measured
    better = better or layers
    if linearised:
        summary = f"Linearised {arrays_of(layout, columns)}. {better.summary}".strip()
        better = replace(better, linearised=linearised, summary=summary)
    return better, search.has_measured
