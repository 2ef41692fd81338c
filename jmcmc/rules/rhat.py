"""Rules that compare chains with one another."""

from dataclasses import dataclass

import numpy as np

from jmcmc.diagnostics.rhat import grouped_rhat, nested_rhat_threshold, rank_normalise, rhat
from jmcmc.diagnostics.stationarity import worst
from jmcmc.errors import some, whole_number
from jmcmc.model.arrays import PyTree
from jmcmc.results.grouping import superchain_members
from jmcmc.rules.rule import Rule, RunInfo, Verdict, check_level, standstill, watched
from jmcmc.rules.window import Window, WindowSize


@dataclass(frozen=True, kw_only=True)
class Rhat(Rule):
    """Stop when rank-normalised split R-hat over a window is under ``threshold`` for every scalar.

    That takes about 100 autocorrelation times in each chain, however many chains there are.
    """

    threshold: float = 1.01
    first_steps = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        check_level("threshold", self.threshold, 1, np.inf)

    def window_size(self, run: RunInfo, number: int) -> WindowSize:
        return WindowSize(self.first_steps << number, max(128, 8192 // run.chains))

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        if objection := standstill(run, window):
            return Verdict(objection)
        values = rhat(watched(window).transpose(2, 0, 1))
        return _verdict("R-hat", values, self.threshold, run)


@dataclass(frozen=True, kw_only=True)
class NestedRhat(Rule):
    """Stop when groups of chains that shared a start can no longer be told apart.

    It sees only what depends on the start, so the starts must be spread wider than the target.

    Args:
        superchains: The number of groups, each with a random start of its own.
        alpha: The chance that converged chains fail a check, shared among all the scalars.
    """

    superchains: int = 16
    alpha: float = 0.05
    first_steps = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("superchains", self.superchains, 2)
        check_level("alpha", self.alpha, 0, 1)

    def chains_per_start(self, chains: int) -> int:
        return max(chains // self.superchains, 2)

    def check(self, run: RunInfo) -> None:
        if run.superchains is None:
            raise ValueError(
                "NestedRhat needs at least 2 groups of chains, each sharing a start of its own: "
                "from one common start, or with every start different, it is blind. Use at least 4 "
                "chains with jitter or an init function, repeat PerChain starts, or use Auto."
            )

    def window_size(self, run: RunInfo, number: int) -> WindowSize:
        return WindowSize(self.first_steps << number, 16)

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        if objection := standstill(run, window):
            return Verdict(objection)
        members = None if run.superchains is None else superchain_members(run.superchains)
        if members is None:
            return Verdict("restarts left fewer than 2 superchains to compare")
        # The test misses a small bias, which the window's second half then removes.
        middle = watched(window)[len(window.real) // 2 - 1].T[:, None]
        folded = abs(middle - np.median(middle, axis=0))
        with np.errstate(all="ignore"):
            values = np.fmax(
                *(
                    grouped_rhat(rank_normalise(x).transpose(2, 0, 1)[:, members])
                    for x in (middle, folded)
                )
            )
        limit = nested_rhat_threshold(len(members), members.shape[1], 2 * len(values), self.alpha)
        return _verdict("nested R-hat", values, limit, run)


def _verdict(statistic: str, values: np.ndarray, limit: float, run: RunInfo) -> Verdict:
    """NaN marks a constant scalar, which ``standstill`` has already allowed."""
    found = worst(values[:, None] > limit, values[:, None], run.names)
    if not found:
        return Verdict()
    return Verdict(
        f"chains disagree on {some(found, 3)}: {statistic} reaches {np.nanmax(values):.3f}, "
        f"above {limit:.3f}"
    )
