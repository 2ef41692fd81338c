"""Which bounded arrays are bent by their log or logit, and would move better in linear terms."""

from collections.abc import Collection

import numpy as np

from jmcmc.adaptation.funnels.scales import bounded, spread, thinned
from jmcmc.adaptation.history import median
from jmcmc.adaptation.linearising import Linearising
from jmcmc.model.layout import Layout

# A bend matters if values roam this many times their sd given the others, while the log of the
# constraint's derivative has this sd.
_LEAST_ROAMING, _LEAST_BEND = 4.0, 0.15
# A gradient's size goes as the first power of that derivative if the density is normal in the
# bounded values, and as the power 0 if it is normal in the free ones.
_LEAST_POWER = 0.6
# In sds of a value given the others. A narrower edge is stiffer, and a wider one bends more.
_EDGE = 3.0


@np.errstate(all="ignore")
def linearisings(
    layout: Layout, real: np.ndarray, gradient: np.ndarray, scales: Collection[int]
) -> tuple[Linearising, ...]:
    """From rows of free values and their gradients. Known ``scales`` keep their logs."""
    real, gradient, found = thinned(real), thinned(gradient), []
    for columns, has_two_bounds in bounded(layout):
        free, slopes = real[:, columns], gradient[:, columns]
        log_derivative = -free - 2 * np.logaddexp(0, -free) if has_two_bounds else free
        if _is_bent(free, slopes, log_derivative) and set(scales).isdisjoint(columns):
            widths = _EDGE / spread(slopes * np.exp(-log_derivative))
            if (widths > 0).all() and np.isfinite(widths).all():
                found.append(Linearising(columns, has_two_bounds, widths))
    return tuple(found)


def _is_bent(free: np.ndarray, gradient: np.ndarray, log_derivative: np.ndarray) -> bool:
    if not median(log_derivative.std(0)) > _LEAST_BEND:
        return False
    if not median(spread(free) * spread(gradient)) > _LEAST_ROAMING:
        return False
    sizes = np.log(abs(gradient - median(gradient)))
    sizes = np.maximum(sizes - median(sizes), -4)
    sizes, logs = sizes - sizes.mean(0), log_derivative - log_derivative.mean(0)
    power = (sizes * logs).sum() / (logs**2).sum()
    error = (sizes - power * logs).std() / np.sqrt((logs**2).sum())
    return bool(power - 2 * error > _LEAST_POWER)
