"""Rules from the literature on single chains.

Chain by chain they would stop once the bias is small against one chain's noise, which is too
early for many. So they read the trace of the mean over all chains, for each scalar, its distance
from the centre, and the log density.
"""

from dataclasses import dataclass

import numpy as np

from jmcmc.diagnostics import stationarity
from jmcmc.diagnostics.ess import ess
from jmcmc.diagnostics.series import geweke_z, max_ess_cut, mser_cut
from jmcmc.errors import some, whole_number
from jmcmc.model.arrays import PyTree
from jmcmc.rules.rule import Rule, RunInfo, Verdict, check_level, standstill, watched
from jmcmc.rules.window import Window


@dataclass(frozen=True)
class DiscardHalf(Rule):
    """Burn in for as many steps as are then sampled. It judges nothing: ``converged`` is None."""

    def fixed_steps(self, run: RunInfo) -> int:
        return min(run.kept_steps, self.max_steps or run.kept_steps)


@dataclass(frozen=True, kw_only=True)
class _TraceRule(Rule):
    first_steps = 64

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        if objection := standstill(run, window):
            return Verdict(objection)
        slabs = [slab.mean(-1, np.float64) for slab in stationarity.features(watched(window))]
        trace = np.concatenate(slabs, axis=1)
        early, late = np.array_split(trace, 2)
        with np.errstate(all="ignore"):
            shift = np.nan_to_num(abs(early.mean(0) - late.mean(0)) / late.std(0))
        found = stationarity.worst(self.unsettled(trace, shift), shift, run.names)
        name = type(self).__name__
        return Verdict(f"{name} finds a trend in {some(found, 3)}" if found else "")

    def unsettled(self, trace: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Flag each series; ``shift`` is the gap between its halves, in sds of the later one."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class Geweke(_TraceRule):
    """Stop when the first tenth and the last half of a window have equal means.

    ``alpha`` is the chance that a converged window fails, shared among all the series.
    """

    alpha: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level("alpha", self.alpha, 0, 1)

    def unsettled(self, trace: np.ndarray, shift: np.ndarray) -> np.ndarray:
        first = max(0.1, 2 / len(trace))
        limit = stationarity.score_limit(len(trace) // 2, shift.size, self.alpha)
        return np.asarray(abs(geweke_z(trace, first)) > limit)


@dataclass(frozen=True, kw_only=True)
class MSER(_TraceRule):
    """Stop when the cut with the least marginal standard error lies in a window's first half.

    ``batch`` snapshots are averaged first; 5 gives MSER-5.
    """

    batch: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("batch", self.batch, 1)

    def unsettled(self, trace: np.ndarray, shift: np.ndarray) -> np.ndarray:
        batch = min(self.batch, len(trace) // 4)
        # Among many converged series some cuts fall late by chance, so the shift must show too.
        return np.asarray(mser_cut(trace, batch) >= batch * (len(trace) // batch // 2)) & (
            shift > 1
        )


@dataclass(frozen=True, kw_only=True)
class MaxESS(_TraceRule):
    """Stop when the cut that leaves the largest ESS (Chodera 2016) is in a window's first half."""

    def unsettled(self, trace: np.ndarray, shift: np.ndarray) -> np.ndarray:
        flags = shift > 1
        for series in zip(*np.nonzero(flags), strict=True):
            values = trace[:, series[0], series[1]]
            cut = int(max_ess_cut(values))
            # A steady trend has a tiny ESS wherever it is cut, so its best cut means nothing.
            flags[series] = cut >= len(values) // 2 or ess(values[None, cut:]) < 8
        return flags
