"""The strategy with no bias: the estimator of Jacob, O'Leary and Atchade (2020), with a lag."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from jmcmc.comparison.estimate import Estimate
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.strategy import (
    PILOT_CHAINS,
    SNAPSHOTS,
    Strategy,
    Tuned,
    least_burn_in,
    run_pilots,
    too_small,
)
from jmcmc.coupling.meetings import FIRST_LAG, Frozen, Meetings, Pairs, slowest
from jmcmc.coupling.pair import MOST_STEPS, Plan, coupling_of
from jmcmc.errors import whole_number
from jmcmc.problem.problem import Problem
from jmcmc.rules.rule import Rule
from jmcmc.sampler.checks import Finding
from jmcmc.sampler.schedule import as_burn_in
from jmcmc.streams import Seed

_FEWEST_PAIRS = 4
# Pairs are made shorter, rather than be fewer than this: their spread is the only error estimate.
_WANTED_PAIRS = 32
# The chains that tune, and the pairs that choose the lag, may each use this share of the budget.
_PILOT_SHARE = 0.3


@dataclass(frozen=True)
class CoupledChains(Strategy):
    """Pairs of chains that meet. The gap between them until then cancels the bias of any burn-in.

    Pilot pairs, paid for from the budget, choose what is left open, and how many pairs the rest
    buys. That number is fixed before they run, so the budget holds on average.

    Args:
        burn_in: Steps before the average begins. ``"auto"`` is about the time that the slowest
            pilot pair took to meet. A rule is run on 32 pilot chains.
        lag: How far one chain runs ahead of the other. By default that same time.
        draws: The length of each pair's average. By default 20 mean meeting times, budget allowing.

    >>> CoupledChains()
    CoupledChains(burn_in='auto', lag=None, draws=None)
    """

    _: KW_ONLY
    lag: int | None = None
    draws: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("lag", "draws"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name), 1)

    def check(self, problem: Problem, budget: int) -> None:
        coupling_of(problem.kernel, problem.layout)
        burn_in = self.burn_in if isinstance(self.burn_in, int) else 0
        each = max(burn_in + (self.draws or 1), self.lag or 1) + 1
        needed = 3 * FIRST_LAG * _pilot_pairs(0) + _FEWEST_PAIRS * each
        if (rule := self._rule(problem)) is not None:
            least = least_burn_in(problem, rule, PILOT_CHAINS)
            needed = int(max(needed / (1 - _PILOT_SHARE), PILOT_CHAINS * least / _PILOT_SHARE)) + 1
        if budget < needed:
            too_small(budget, needed, f"a pilot and {_FEWEST_PAIRS} pairs")

    def values_held(self, problem: Problem, budget: int) -> int:
        return 16 * budget // (self.draws or FIRST_LAG) + SNAPSHOTS * PILOT_CHAINS

    def run(self, problem: Problem, f: Quantity, budget: int, seeds: list[Seed]) -> list[Estimate]:
        allowance, trials = _PILOT_SHARE * budget, _pilot_pairs(budget)
        if (rule := self._rule(problem)) is None:
            tuned = [Tuned(Frozen(problem, seed)) for seed in seeds]
        else:
            tuned = run_pilots(problem, rule, seeds, int(allowance / PILOT_CHAINS))
        pairs = Pairs([own.frozen for own in tuned], f.traced)
        longest = min(max(int(allowance / (2 * trials)), FIRST_LAG), MOST_STEPS)
        pilots = pairs.search_lags(trials, longest, allowance)
        overheads = [a.transitions + b.work.transitions for a, b in zip(tuned, pilots, strict=True)]
        plans = {
            number: self._plan(
                budget, overheads[number], tuned[number], pilot.waits.clip(max=longest)
            )
            for number, pilot in enumerate(pilots)
        }
        estimates = []
        for number, met in pairs.meet(plans).items():
            assert met.estimates is not None
            estimate = Estimate.of_units(
                met.estimates,
                met.transitions,
                overheads[number],
                burn_in=met.plan.first - 1,
                sequential_steps=pilots[number].steps + met.steps.max(),
                seconds=pairs.seconds / len(seeds),
                findings=[*_unmet(met), *met.findings()],
            )
            estimates.append(tuned[number].before(estimate))
        return estimates

    def _rule(self, problem: Problem) -> Rule | None:
        """The rule for pilot chains, if any are needed."""
        rule = as_burn_in(self.burn_in if isinstance(self.burn_in, Rule) else "auto")
        assert isinstance(rule, Rule)
        return rule if isinstance(self.burn_in, Rule) or problem.needs_tuning else None

    def _plan(
        self, budget: int, overhead: int, tuned: Tuned, waits: np.ndarray
    ) -> tuple[Plan, int]:
        """A replicate's settings and its number of pairs, from the waits of its pilot pairs."""
        slow, typical, left = int(slowest(waits)), waits.mean(), budget - overhead
        if isinstance(self.burn_in, Rule):
            burn_in = tuned.burn_in
        else:
            burn_in = slow if isinstance(self.burn_in, str) else self.burn_in
        affordable = left / _WANTED_PAIRS - burn_in - typical
        draws = self.draws or int(max(min(max(20 * typical, 4 * slow), affordable), slow))
        lag, last = self.lag or slow, burn_in + draws
        costs = np.maximum(last, lag + waits) + waits
        # With a margin, so that the budget is more often left over than overrun.
        cost = costs.mean() + costs.std() / np.sqrt(len(waits))
        if left / cost < _FEWEST_PAIRS:
            after = f"after a pilot whose pairs took {slow:,} steps or more to meet"
            too_small(
                budget, overhead + _FEWEST_PAIRS * cost + 1, f"{_FEWEST_PAIRS} pairs, {after}"
            )
        # A pair that alone would spend the whole budget is given up.
        patience = min(left // 2, 200 * max(slow, FIRST_LAG), MOST_STEPS)
        return Plan(lag, patience, burn_in + 1, last), int(left / cost)


def _unmet(met: Meetings) -> list[Finding]:
    message = (
        f"{np.isinf(met.times).sum():,} pairs never met, so there is no estimate. Leaving them out "
        "would bias the rest. Raise the budget, or change kernel."
    )
    return [Finding("unmet", message, grave=True)] if np.isinf(met.times).any() else []


def _pilot_pairs(budget: int) -> int:
    return min(max(budget // 4096, 8), 256)
