"""All that is settled before the strategies run: their problems, the budget and the reference."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jmcmc.comparison.budget import Budget
from jmcmc.comparison.contender import Contender, named
from jmcmc.comparison.field import default_budget, default_strategies, enough_burn_in
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.reference import REFERENCE_CHAINS, PilotRun, Reference
from jmcmc.comparison.sample_call import Given
from jmcmc.comparison.strategy import PILOT_CHAINS, Strategy, burned_in
from jmcmc.kernels.base import Kernel
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.model import Function
from jmcmc.model.starts import checked_jitter
from jmcmc.problem.problem import Problem
from jmcmc.streams import Seed, side_seed

# The purposes of side seeds, beyond those that a strategy takes.
_REFERENCE, _TRIAL = 0xE0, 0xE2
_LEAST_REFERENCE_STEPS, _LEAST_REFERENCE_BUDGETS = 4000, 32
_TRIAL_STEPS = 64
# Unless they are given: enough to tell an error from its double, and fewer for a dear density.
_REPLICATES, _DEAR_REPLICATES, _DEAR = 64, 32, 10_000


class Problems:
    """The model, traced once for each kernel, with the function whose mean is estimated."""

    def __init__(self, given: Given, f: Function | None, jitter: Any) -> None:
        self.given = given
        self._jitter = checked_jitter(jitter, given.init, under_rule=True)
        has_sites = isinstance(given.logdensity, SiteModel)
        self._f = given.logdensity.given_deterministic(f) if has_sites else f
        self._traced: dict[int, tuple[Problem, Quantity]] = {}

    def with_kernel(self, kernel: Kernel | None) -> tuple[Problem, Quantity]:
        """None stands for the kernel of the whole comparison."""
        logdensity, init, common, data, constraints, _ = self.given
        kernel = common if kernel is None else kernel
        if id(kernel) not in self._traced:
            problem = Problem.of(
                logdensity, init, kernel, chains=None, data=data, constraints=constraints
            ).with_jitter(self._jitter)
            self._traced[id(kernel)] = problem, Quantity.of(self._f, problem.layout)
        return self._traced[id(kernel)]

    def traced_for(self, strategies: Mapping[str, Strategy]) -> "Problems":
        self.for_pilot(self.contenders(strategies))
        return self

    def as_written(self) -> "Problems":
        other = copy.copy(self)
        other._traced = {key: (own.as_written(), f) for key, (own, f) in self._traced.items()}
        return other

    def contenders(self, strategies: Mapping[str, Strategy]) -> dict[str, Contender]:
        return {n: Contender(own, *self.with_kernel(own.kernel)) for n, own in strategies.items()}

    def for_pilot(self, contenders: Mapping[str, Contender]) -> tuple[Problem, Quantity]:
        """With the comparison's kernel or, if each strategy has its own, the likeliest to mix."""
        others = contenders.values()
        if self.given.kernel or not (others and all(own.strategy.kernel for own in others)):
            return self.with_kernel(None)
        _, problem, f = max(
            others, key=lambda c: (c.problem.needs_tuning, not c.problem.is_diffusive)
        )
        # Settings that are fixed may be poor, which is often why they are being compared.
        has_default = self.given.logdensity is not None and not problem.layout.integer_size
        return self.with_kernel(None) if has_default and not problem.needs_tuning else (problem, f)


@dataclass(frozen=True)
class Plan:
    contenders: dict[str, Contender]
    budget: Budget
    # The same for each strategy, but with its own kernel's rate.
    budgets: dict[str, Budget]
    replicates: int
    reference: Reference
    f: Quantity
    losses: list[str]


def make_plan(
    problems: Problems,
    strategies: Mapping[str, Strategy] | None,
    amount: int | None,
    unit: str,
    replicates: int | None,
    truth: Any,
    seed: Seed,
) -> Plan:
    """Run the pilot, and let it choose whatever is None."""
    contenders = problems.contenders(strategies or {})
    problem, f = problems.for_pilot(contenders)
    exact = None if truth is None else f.flatten_truth(truth)
    budget, pilot_seed = Budget(amount or 0, unit), side_seed(seed, _REFERENCE)
    if budget.counts_evaluations and not all(
        own.kernel.counts_evaluations
        for own in (problem, *(c.problem for c in contenders.values()))
    ):
        raise ValueError(
            "jmcmc cannot count the evaluations that a Custom kernel makes inside its own step. "
            'Use cost="transitions".'
        )
    _check(contenders, None if amount is None else budget)
    replicates = replicates or (_DEAR_REPLICATES if _is_dear(problem) else _REPLICATES)

    if strategies is not None and amount is not None:
        length = max(amount * replicates, REFERENCE_CHAINS * _LEAST_REFERENCE_STEPS)
        if exact is None:
            pilot = PilotRun(problem, pilot_seed)
        else:
            pilot = PilotRun.for_sds(problem, pilot_seed, amount * replicates)
    else:
        if strategies is None:
            # As in sample, so that the reference may find modes that the given start would not.
            scatter = checked_jitter("auto", problems.given.init, under_rule=True)
            problem = problem.with_jitter(max(scatter, problem.init.jitter))
        pilot = PilotRun(problem, pilot_seed)
        burn_in, rate = enough_burn_in(pilot), budget.rate_in(pilot.work)
        if amount is None:
            wanted = _wanted(contenders, budget, side_seed(seed, _TRIAL))
            budget = budget._replace(amount=default_budget(burn_in, rate, wanted))
        if strategies is None:
            contenders = problems.contenders(default_strategies(burn_in, int(budget.amount / rate)))
        _check(contenders, budget)
        length = budget.amount * max(replicates, _LEAST_REFERENCE_BUDGETS)

    budgets = _priced(contenders, budget, side_seed(seed, _TRIAL))
    reference = pilot.reference(f, budget._replace(amount=length if exact is None else 0))
    reference = reference if exact is None else reference.with_truth(exact)
    losses = [loss.message for loss in problem.model.losses]
    return Plan(contenders, budget, budgets, replicates, reference, f, losses)


def _is_dear(problem: Problem) -> bool:
    return bool(problem.host_calls) or problem.model.operations.total >= _DEAR


def _check(contenders: Mapping[str, Contender], budget: Budget | None) -> None:
    for name, (strategy, problem, _) in contenders.items():
        with named(name):
            strategy.check(problem, budget)


def _wanted(contenders: Mapping[str, Contender], budget: Budget, seed: Seed) -> list[float]:
    amounts = []
    for name, own in _priced(contenders, budget, seed).items():
        with named(name):
            strategy, problem, _ = contenders[name]
            amounts.append(strategy.wanted_budget(problem, own, seed))
    return amounts


def _priced(contenders: Mapping[str, Contender], budget: Budget, seed: Seed) -> dict[str, Budget]:
    """A brief trial of each kernel, outside the budget, shows about what a step costs."""
    rates: dict[int, float] = {}
    for name, (_, problem, _) in contenders.items():
        if budget.counts_evaluations and id(problem) not in rates:
            with named(name):
                trial = burned_in(problem, _TRIAL_STEPS, PILOT_CHAINS, [seed], _TRIAL_STEPS)
                rates[id(problem)] = budget.rate_in(trial.cost(0).burn_in)
    return {n: budget._replace(rate=rates.get(id(c.problem), 1.0)) for n, c in contenders.items()}
