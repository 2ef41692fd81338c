"""The rule that burns in for as long as a coupling bound says."""

import math
from dataclasses import dataclass

import jax

from jmcmc.coupling.bound import check_tolerance, estimate_bound, first_below
from jmcmc.coupling.meetings import Frozen
from jmcmc.coupling.pair import coupling_of
from jmcmc.errors import whole_number
from jmcmc.model.arrays import PyTree
from jmcmc.rules.rule import Rule, RunInfo, Verdict
from jmcmc.rules.window import Window, WindowSize
from jmcmc.streams import side_seed

_PURPOSE = 0xC0


@dataclass(frozen=True, kw_only=True)
class Coupling(Rule):
    """Tune, freeze, and go on until a bound on the total variation distance is below ``tolerance``.

    Pairs start from where the run's own chains stand, and the bound is given a margin of two
    standard errors. Their transitions count as burn-in in the run's cost. It is for
    ``RandomWalk``, ``Independence``, ``MALA`` and ``HMC``.

    Args:
        pairs: By default 5 / tolerance. Fewer than 3 / tolerance cannot see so small a distance;
            burn-in then lasts as long as the slowest of them took to meet.
        lag: As for ``jmcmc.mixing_bound``.

    >>> Coupling(tolerance=0.001).pair_count
    5000
    """

    tolerance: float = 0.01
    pairs: int | None = None
    lag: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tolerance(self.tolerance)
        if self.pairs is not None:
            whole_number("pairs", self.pairs, 2)
        if self.lag is not None:
            whole_number("lag", self.lag, 1)

    @property
    def pair_count(self) -> int:
        return self.pairs or max(math.ceil(5 / self.tolerance), 64)

    def check(self, run: RunInfo) -> None:
        coupling_of(run.problem.kernel, run.problem.layout)
        if any(learner.is_per_chain for learner in run.problem.learners):
            raise ValueError(
                "Coupling needs one proposal for all chains, but with RAM or AM each has its own. "
                "Leave out adaptation, or use another rule."
            )

    def window_size(self, run: RunInfo, number: int) -> WindowSize:
        # A failed window is costly, so there are few of them.
        return WindowSize(self.first_steps << 4 * number, 2)

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        standing = jax.tree.map(lambda snapshots: snapshots[-1], window.point)
        seed = side_seed(side_seed(run.seed, _PURPOSE), window.steps)
        source, patience = (
            Frozen(run.problem, seed, standing, tuning),
            min(64 * window.steps, self.cap(run)),
        )
        bound = estimate_bound(source, self.pair_count, self.lag, patience, run.devices)
        if bound.fault:
            return Verdict(bound.fault, work=bound.cost)
        return Verdict(more_steps=first_below(bound, self.tolerance), work=bound.cost)
