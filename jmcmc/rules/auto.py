"""The default rule."""

from dataclasses import dataclass

import numpy as np

from jmcmc.diagnostics import stationarity
from jmcmc.errors import some
from jmcmc.model.arrays import PyTree
from jmcmc.rules.rule import Rule, RunInfo, Verdict, standstill, watched
from jmcmc.rules.window import Window, WindowSize

# Batch means this variable make a batch about 5.5 relaxation times long.
_MOST_BATCH_VARIANCE = 0.3
# From this, a window about three times as long gets there.
_NEAR_BATCH_VARIANCE = 0.7
_MOST_LATE_CORRELATION = 0.1
_MOST_TRACE_VARIANCE = 8
_FALSE_ALARMS = 0.005


@dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    """Tune, freeze, and stop once the start is forgotten to within the run's Monte Carlo error.

    A window passes when it is several relaxation times long, and the mean over all chains did not
    drift across it. Any bias at its beginning was then within the error of that mean, and has
    shrunk a hundredfold by its end. More chains see a smaller drift, and so burn in for longer.
    Each window is twice as long as the last, and repeated failures bring more tuning. After that,
    a gradient kernel's window that was merely too short goes on instead.

    Args:
        max_steps: Give up here, with ``converged=False``. By default 2,000 for HMC and NUTS,
            and 20,000 or 300 for each dimension for others; up to 10 times more for few chains.

    >>> Auto(max_steps=500)
    Auto(max_steps=500)
    """

    retunes = True
    allows_pilots = True

    def window_size(self, run: RunInfo, number: int) -> WindowSize:
        batches = stationarity.batches_each(run.chains)
        return WindowSize(self.first_steps * batches << number, 32 * batches)

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        objection = standstill(run, window)
        return Verdict(objection) if objection else _remembered(run, window)


def _remembered(run: RunInfo, window: Window) -> Verdict:
    values, names = watched(window), run.names
    if values.shape[1] > 3 and window.chains >= 8:
        widest = stationarity.principal_component(values[:, :-1])
        values, names = np.concatenate([values, widest], 1), [*names, "a mix of the parameters"]
    measured = stationarity.measure(values, lags=True)
    batches = stationarity.batches_each(window.chains)
    limit = stationarity.score_limit(window.chains, measured.drift.size, _FALSE_ALARMS)
    drifting = abs(measured.drift_t) > limit
    apart = (measured.batch_variance > _MOST_BATCH_VARIANCE) | (
        (measured.half_variance > 0.03 + 0.6 / batches) & (batches > 1)
    )
    objections = []
    if found := stationarity.worst(drifting, measured.drift, names):
        objections.append(f"{some(found, 3)} still drifted")
        if (drifting & apart & (measured.drift > 0))[:-1, 1].any():
            objections[-1] += ", with a growing spread: the target may be improper"
    if found := stationarity.worst(apart, measured.batch_variance, names):
        subject = "chains disagree" if window.chains > 1 else "parts of the chain disagree"
        objections.append(
            f"{subject} on {some(found, 3)}: the target may have separate modes, or be improper, "
            "or the kernel mixes too slowly"
        )
    elif found := stationarity.worst(
        measured.late_correlation > _MOST_LATE_CORRELATION, measured.late_correlation, names
    ):
        objections.append(
            f"{some(found, 3)} stayed correlated with the past, as in separate modes or a cycle"
        )
    elif not objections and (measured.trace_variance > _MOST_TRACE_VARIANCE).any():
        found = stationarity.worst(
            measured.trace_variance > _MOST_TRACE_VARIANCE, measured.trace_variance, names
        )
        objections.append(f"the chains swing together in {some(found, 3)}, as periodic ones do")
    is_near = measured.batch_variance.max() < _NEAR_BATCH_VARIANCE and not drifting.any()
    return Verdict("; ".join(objections), is_too_short=bool(objections and is_near))
