"""The strategy with no bias: the estimator of Jacob, O'Leary and Atchade (2020), with a lag."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.comparison.estimate import Estimate
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.strategy import (
    PILOT_CHAINS,
    SNAPSHOTS,
    Strategy,
    Tuned,
    least_burn_in,
    run_pilots,
)
from jmcmc.coupling.meetings import FIRST_LAG, Frozen, Meetings, Pairs, Pilot, slowest
from jmcmc.coupling.pair import MOST_STEPS, Plan, coupling_of
from jmcmc.coupling.rule import Coupling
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
_LONGEST_TRIAL_LAG = 2000


@dataclass(frozen=True, repr=False)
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

    def check(self, problem: Problem, budget: Budget | None) -> None:
        coupling_of(problem.kernel, problem.layout)
        burn_in = self.burn_in if isinstance(self.burn_in, int) else 0
        each = max(burn_in + (self.draws or 1), self.lag or 1) + 1
        needed = 3 * FIRST_LAG * _pilot_pairs(0) + _FEWEST_PAIRS * each
        if (rule := self._rule(problem)) is not None:
            least = least_burn_in(problem, rule, PILOT_CHAINS)
            needed = int(max(needed / (1 - _PILOT_SHARE), PILOT_CHAINS * least / _PILOT_SHARE)) + 1
        if budget is not None and budget.amount < needed:
            budget.too_small(needed, f"a pilot and {_FEWEST_PAIRS} pairs")

    def wanted_budget(self, problem: Problem, unit: Budget, seed: Seed) -> float:
        (tuned,) = self._tuned(problem, [seed], MOST_STEPS)
        (pilot,) = Pairs([tuned.frozen]).search_lags(_pilot_pairs(0), _LONGEST_TRIAL_LAG)
        burn_in = self.burn_in if isinstance(self.burn_in, int) else tuned.burn_in
        slow = slowest(pilot.waits.clip(max=_LONGEST_TRIAL_LAG))
        each = (burn_in + max(self.draws or 4 * slow, self.lag or 0) + slow) * unit.rate
        pilots = max(unit.price(tuned.work), unit.price(pilot.work))
        return max(2 * pilots / _PILOT_SHARE, 2 * _WANTED_PAIRS * each)

    def values_held(self, problem: Problem, budget: Budget) -> int:
        return 16 * budget.transitions // (self.draws or FIRST_LAG) + SNAPSHOTS * PILOT_CHAINS

    def as_sample(self, draws: float) -> dict[str, Any]:
        """``sample`` has no unbiased estimator, but the same pairs can bound its bias."""
        each = max(round(draws / _WANTED_PAIRS), 1)
        return {"chains": _WANTED_PAIRS, "draws": each, "burn_in": Coupling()}

    def run(
        self, problem: Problem, f: Quantity, budget: Budget, seeds: list[Seed]
    ) -> list[Estimate]:
        most = int(_PILOT_SHARE * budget.amount / PILOT_CHAINS)
        tuned = self._tuned(problem, seeds, most, budget.allowance(_PILOT_SHARE))
        pairs = Pairs([own.frozen for own in tuned], f.traced)
        allowance, trials = _PILOT_SHARE * budget.transitions, _pilot_pairs(budget.transitions)
        longest = min(max(int(allowance / (2 * trials)), FIRST_LAG), MOST_STEPS)
        pilots = pairs.search_lags(trials, longest, allowance)
        plans = {n: self._plan(budget, tuned[n], own, longest) for n, own in enumerate(pilots)}
        estimates = []
        for number, met in pairs.meet(plans).items():
            assert met.estimates is not None
            estimate = Estimate.of_units(
                met.estimates,
                met.transitions,
                met.work.density_evals,
                tuned[number].work + pilots[number].work,
                draws=len(met.times) * (met.plan.last - met.plan.first + 1),
                divergences=met.divergences,
                burn_in=met.plan.first - 1,
                sequential_steps=pilots[number].steps + met.steps.max(),
                seconds=pairs.seconds / len(seeds),
                findings=[*_unmet(met), *met.findings()],
            )
            estimates.append(tuned[number].before(estimate))
        return estimates

    def _tuned(
        self, problem: Problem, seeds: list[Seed], most: int, evaluations: float = np.inf
    ) -> list[Tuned]:
        if (rule := self._rule(problem)) is None:
            return [Tuned(Frozen(problem, seed)) for seed in seeds]
        return run_pilots(problem, rule, seeds, most, evaluations=evaluations)

    def _rule(self, problem: Problem) -> Rule | None:
        """The rule for pilot chains, if any are needed."""
        rule = as_burn_in(self.burn_in if isinstance(self.burn_in, Rule) else "auto")
        assert isinstance(rule, Rule)
        return rule if isinstance(self.burn_in, Rule) or problem.needs_tuning else None

    def _plan(self, budget: Budget, tuned: Tuned, pilot: Pilot, longest: int) -> tuple[Plan, int]:
        """A replicate's settings and its number of pairs, from the waits of its pilot pairs."""
        waits, rate = pilot.waits.clip(max=longest), budget.rate_in(pilot.last.work)
        overhead = budget.price(tuned.work + pilot.work)
        slow, typical, left = (
            int(slowest(waits)),
            waits.mean(),
            int((budget.amount - overhead) / rate),
        )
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
            needed = overhead + _FEWEST_PAIRS * cost * rate + 1
            budget.too_small(needed, f"{_FEWEST_PAIRS} pairs, {after}")
        # A pair that alone would spend the whole budget is given up.
        patience = min(left // 2, 200 * max(slow, FIRST_LAG), MOST_STEPS)
        return Plan(lag, patience, burn_in + 1, last), int(left / cost)


def _unmet(met: Meetings) -> list[Finding]:
    message = (
        f"{np.isinf(met.times).sum():,} pairs never met, so there is no estimate. Leaving them out "
        "would bias the rest. Raise the budget, or change kernel."
    )
    return [Finding("unmet", message, grave=True)] if np.isinf(met.times).any() else []


def _pilot_pairs(transitions: int) -> int:
    return min(max(transitions // 4096, 8), 256)
