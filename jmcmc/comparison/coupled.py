"""The strategy with no bias: the estimator of Jacob, O'Leary and Atchade (2020), with a lag."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from jmcmc.burnin.rule import Rule
from jmcmc.burnin.schedule import as_burn_in
from jmcmc.comparison.outcome import Outcome, average_units
from jmcmc.comparison.problem import Problem
from jmcmc.comparison.replicates import run_pilot
from jmcmc.comparison.strategy import PILOT_CHAINS, Strategy, least_burn_in, too_small
from jmcmc.coupling.kernels import coupler_for
from jmcmc.coupling.lag import FIRST_LAG, search_lags
from jmcmc.coupling.pairs import MOST_STEPS, Meetings, Plan, run_pairs
from jmcmc.errors import whole_number
from jmcmc.model.arrays import Array
from jmcmc.streams import side_seed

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
        coupler_for(problem.prepared.kernel)
        burn_in = self.burn_in if isinstance(self.burn_in, int) else 0
        each = max(burn_in + (self.draws or 1), self.lag or 1) + 1
        needed = 3 * FIRST_LAG * _pilot_pairs(0) + _FEWEST_PAIRS * each
        if (rule := self._rule(problem)) is not None:
            least = least_burn_in(problem, rule, PILOT_CHAINS)
            needed = int(max(needed / (1 - _PILOT_SHARE), PILOT_CHAINS * least / _PILOT_SHARE)) + 1
        if budget < needed:
            too_small(budget, needed, f"a pilot and {_FEWEST_PAIRS} pairs")

    def values_held(self, problem: Problem, budget: int) -> int:
        return 16 * budget // (self.draws or FIRST_LAG) + 256 * PILOT_CHAINS

    def run(self, problem: Problem, budget: int, replicates: int, words: Array) -> Outcome:
        if (rule := self._rule(problem)) is None:
            burn_in = None if isinstance(self.burn_in, str) else np.full(replicates, self.burn_in)
            return self._pairs(problem, budget, burn_in, np.zeros(replicates, int), words)
        most = int(_PILOT_SHARE * budget / PILOT_CHAINS)
        pilot = run_pilot(
            problem,
            rule,
            count=replicates,
            chains=PILOT_CHAINS,
            most_burn_in=most,
            words=side_seed(words, 0),
        )
        seconds, overhead = (
            pilot.batch.seconds,
            PILOT_CHAINS * pilot.burn_in + pilot.rule_transitions,
        )
        if isinstance(self.burn_in, Rule):
            burn_in = pilot.burn_in
        else:
            burn_in = None if isinstance(self.burn_in, str) else np.full(replicates, self.burn_in)
        outcome = self._pairs(pilot.sequel(), budget, burn_in, overhead, side_seed(words, 1))
        return outcome.after(pilot.burn_in, seconds, pilot.objections)

    def _rule(self, problem: Problem) -> Rule | None:
        """The rule for pilot chains, if any are needed."""
        rule = as_burn_in(self.burn_in if isinstance(self.burn_in, Rule) else "auto")
        assert isinstance(rule, Rule)
        return rule if isinstance(self.burn_in, Rule) or problem.needs_tuning else None

    def _pairs(
        self,
        problem: Problem,
        budget: int,
        burn_in: np.ndarray | None,
        overhead: np.ndarray,
        words: Array,
    ) -> Outcome:
        def meet(plan: Plan, number: int) -> Meetings:
            own, count = side_seed(words, number), len(plan.lag)
            x, y = (problem.origin.points(count, side_seed(own, side)) for side in range(2))
            tuning = problem.prepared.initial_tuning()
            return run_pairs(
                problem.prepared, tuning, (x, y), plan, own, problem.devices, problem.f
            )

        trials = _pilot_pairs(budget)
        longest = min(max(int(_PILOT_SHARE * budget / (2 * trials)), FIRST_LAG), MOST_STEPS)
        pilot = search_lags(
            lambda plan, number: meet(plan, number + 1),
            len(overhead),
            trials,
            longest,
            _PILOT_SHARE * budget,
        )
        overhead = overhead + pilot.spent[0]
        plan, counts = self._plan(budget, overhead, burn_in, np.minimum(pilot.waits, longest))
        met = meet(Plan(*(setting.repeat(counts) for setting in plan)), 0)
        assert met.estimates is not None
        return Outcome(
            **average_units(met.estimates, met.transitions, counts, overhead),
            burn_in=plan.first - 1,
            sequential_steps=pilot.steps + np.maximum.reduceat(met.steps, counts.cumsum() - counts),
            seconds=pilot.seconds + met.seconds,
            invalid=int(met.tally[2].sum()),
            unmet=int(np.isinf(met.times).sum()),
        )

    def _plan(
        self, budget: int, overhead: np.ndarray, burn_in: np.ndarray | None, waits: np.ndarray
    ) -> tuple[Plan, np.ndarray]:
        """Each replicate's settings and its number of pairs, from the waits of its pilot pairs."""
        slowest = np.quantile(waits, 0.99, axis=1, method="higher").astype(int)
        lag = slowest if self.lag is None else np.full_like(slowest, self.lag)
        burn_in = slowest if burn_in is None else burn_in
        left, typical = budget - overhead, waits.mean(1)
        if self.draws is None:
            affordable = left / _WANTED_PAIRS - burn_in - typical
            draws = np.maximum(
                np.minimum(np.maximum(20 * typical, 4 * slowest), affordable), slowest
            )
        else:
            draws = np.full_like(slowest, self.draws)
        last = burn_in + draws.astype(int)
        costs = np.maximum(last[:, None], lag[:, None] + waits) + waits
        # With a margin, so that the budget is more often left over than overrun.
        cost = costs.mean(1) + costs.std(1) / np.sqrt(waits.shape[1])
        counts = (left / cost).astype(int)
        if counts.min() < _FEWEST_PAIRS:
            purpose = (
                f"{_FEWEST_PAIRS} pairs, after a pilot whose pairs took {slowest.max():,} steps "
            )
            purpose += "or more to meet"
            too_small(budget, (overhead + _FEWEST_PAIRS * cost).max() + 1, purpose)
        # A pair that alone would spend the whole budget is given up.
        patience = np.minimum(
            np.minimum(left // 2, 200 * np.maximum(slowest, FIRST_LAG)), MOST_STEPS
        )
        return Plan(lag, patience, burn_in + 1, last), counts


def _pilot_pairs(budget: int) -> int:
    return min(max(budget // 4096, 8), 256)
