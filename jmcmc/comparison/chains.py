"""Strategies whose chains keep every state after burn-in: one long chain, or many."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.comparison.estimate import SHARES, Estimate, standard_error
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.strategy import SNAPSHOTS, Strategy, burned_in, least_burn_in
from jmcmc.comparison.sums import SumStore
from jmcmc.coupling.pair import MOST_STEPS
from jmcmc.diagnostics.ess import mcse
from jmcmc.errors import whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.problem.problem import Problem
from jmcmc.rules.rule import Rule
from jmcmc.sampler.checks import divergences, findings
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.schedule import as_burn_in
from jmcmc.streams import Seed

# From this many chains on, the spread of their means gives the error. Fewer are cut into batches.
_SEVERAL_CHAINS = 16
_BATCHES = 128
# The shares of a budget of evaluations at which a rule, and a fixed burn-in, are cut off.
_RULE_SHARE, _FIXED_SHARE = 0.9, 0.98
_PRICED_DRAWS = 32
# Replicates stop together where they can, since each stop rearranges the batch.
_MOST_LENGTHS, _LENGTH_RATIO = 16, 1.02


@dataclass(frozen=True, init=False, repr=False)
class ManyChains(Strategy):
    """``chains`` chains share the budget equally, and keep every state after burn-in.

    ``burn_in`` is as for ``sample``. A rule that has used nine tenths of the budget gives up.
    ``kernel``, here as in every strategy, replaces that of the comparison.

    >>> ManyChains(chains=64, burn_in=200)
    ManyChains(burn_in=200, chains=64)
    """

    chains: int = 64

    def __init__(
        self, chains: int = 64, burn_in: int | str | Rule = "auto", *, kernel: Kernel | None = None
    ) -> None:
        vars(self).update(chains=whole_number("chains", chains, 1), burn_in=burn_in, kernel=kernel)
        self.__post_init__()

    @property
    def fewest_chains(self) -> int:
        return self.chains

    def check(self, problem: Problem, budget: Budget | None) -> None:
        least = least_burn_in(problem, as_burn_in(self.burn_in), self.chains)
        if budget is None:
            return
        if budget.amount // self.chains <= least:
            chains = "one chain" if self.chains == 1 else f"each of {self.chains:,} chains"
            purpose = f"{least:,} steps of burn-in and a draw in {chains}"
            budget.too_small(self.chains * (least + 1), purpose)
        if budget.amount // self.chains > MOST_STEPS:
            raise ValueError(f"a chain can take at most {MOST_STEPS:,} steps. Lower the budget.")

    def wanted_budget(self, problem: Problem, unit: Budget, seed: Seed) -> float:
        burn_in = as_burn_in(self.burn_in)
        if not isinstance(burn_in, Rule):
            return 2 * self.chains * (burn_in + 1) * unit.rate
        trial = burned_in(problem, burn_in, self.chains, [seed], MOST_STEPS, _PRICED_DRAWS)
        # Another replicate may need a window or two more, each twice as long as the last.
        margin = 4 if trial.schedules[0].state.converged else 1.25
        return margin * unit.price(trial.cost(0).burn_in)

    def values_held(self, problem: Problem, budget: Budget) -> int:
        return self.chains * SNAPSHOTS

    def as_sample(self, draws: float) -> dict[str, Any]:
        return {"chains": self.chains, "draws": round(draws / self.chains), "burn_in": self.burn_in}

    def run(
        self, problem: Problem, f: Quantity, budget: Budget, seeds: list[Seed]
    ) -> list[Estimate]:
        chains, steps = self.chains, budget.amount // self.chains
        rule = as_burn_in(self.burn_in)
        most, half = steps - max(steps // 10, 1), budget.transitions // chains // 2
        allowance = budget.allowance(_RULE_SHARE if isinstance(rule, Rule) else _FIXED_SHARE)
        sampler = burned_in(problem, rule, chains, seeds, most, half, allowance)
        burn_in, draws = sampler.burn_in, _affordable_draws(sampler, budget)

        # The draws at each share of the budget, and at the ends of batches.
        marks = np.ceil(SHARES * (burn_in + draws).max()).astype(int) - burn_in.min()
        marks = marks.clip(0, draws.max())
        length = max(draws.max() // max(_BATCHES // chains, 32), 1)
        ends = np.arange(0, draws.max() + 1 if chains < _SEVERAL_CHAINS else 1, length)
        store = SumStore(sampler, f, np.concatenate([marks, ends]))
        sampler.keep(store)
        sampler.want(draws)
        sampler.finish()
        shape = len(f.names), len(seeds), chains
        at_marks, at_ends = (store.up_to(counts).reshape(-1, *shape) for counts in (marks, ends))
        with np.errstate(all="ignore"):
            counts = np.minimum(marks, draws[:, None])
            running = at_marks.mean(-1).transpose(2, 0, 1) / counts[..., None]
            if chains >= _SEVERAL_CHAINS:
                errors = standard_error(at_marks[-1].T) / draws[:, None]
            else:
                errors = _batch_errors(np.diff(at_ends, axis=0) / length, length, draws)
        return [
            Estimate(
                running[r],
                cost.burn_in.transitions + chains * counts[r],
                cost.burn_in.density_evals + cost.sampling.density_evals * counts[r] / draws[r],
                errors[r],
                freedom=chains - 1 if chains >= _SEVERAL_CHAINS else _BATCHES - 1,
                draws=chains * draws[r],
                divergences=divergences(sampler, r),
                burn_in=burn_in[r],
                sequential_steps=burn_in[r] + draws[r],
                seconds=sampler.seconds / len(seeds),
                findings=findings(sampler, r),
            )
            for r, cost in enumerate(map(sampler.cost, range(len(seeds))))
        ]


@dataclass(frozen=True, init=False, repr=False)
class SingleChain(ManyChains):
    """One chain spends the whole budget, and keeps every state after burn-in.

    >>> SingleChain(burn_in=200)
    SingleChain(burn_in=200)
    """

    def __init__(self, burn_in: int | str | Rule = "auto", *, kernel: Kernel | None = None) -> None:
        super().__init__(1, burn_in, kernel=kernel)

    def settings(self) -> dict[str, Any]:
        return {name: value for name, value in super().settings().items() if name != "chains"}


def _affordable_draws(sampler: Sampler, budget: Budget) -> np.ndarray:
    """For each chain of each replicate, with what its burn-in has left of the budget."""
    numbers, chains = range(len(sampler.schedules)), sampler.schedules[0].run.chains
    left = budget.amount - np.array([budget.price(sampler.cost(r).burn_in) for r in numbers])
    judging = max(budget.price(schedule.state.work) for schedule in sampler.schedules)
    if judging and left.min() < chains:
        purpose = f"burn-in, with {judging:,} for its rule's own chains"
        budget.too_small(budget.amount - left.min() + chains, purpose)
    if not budget.counts_evaluations:
        return left // chains
    # The number is fixed from the price of the first few. Stopping when the evaluations run out
    # would favour the states from which a step is cheap.
    trial, priced = sampler.fork(), _PRICED_DRAWS
    for _ in range(2):
        trial.want(priced)
        trial.finish()
        prices = np.array([trial.cost(r).sampling.density_evals for r in numbers]) / priced
        draws = np.maximum(np.round(left / prices), 1)
        priced = max(priced, int(np.median(draws) / 8))
    if len(np.unique(draws)) > _MOST_LENGTHS:
        draws = np.round(_LENGTH_RATIO ** np.round(np.log(draws) / np.log(_LENGTH_RATIO)))
    return draws.astype(np.int64)


def _batch_errors(means: np.ndarray, length: int, draws: np.ndarray) -> np.ndarray:
    """From means ``(batch, value, replicate, chain)``. Batches may still be correlated."""
    errors = np.full((len(draws), means.shape[1]), np.nan)
    for batches in np.unique(draws[draws >= 2 * length] // length):
        alike = draws // length == batches
        share = batches * length / draws[alike]
        errors[alike] = (
            mcse(means[:batches, :, alike].transpose(3, 0, 2, 1)) * np.sqrt(share)[:, None]
        )
    return errors
