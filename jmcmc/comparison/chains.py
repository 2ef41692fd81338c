"""Strategies that discard a burn-in: one long chain, many short ones, or one for every draw."""

from dataclasses import dataclass

import numpy as np

from jmcmc.comparison.estimate import SHARES, Estimate, standard_error
from jmcmc.comparison.quantity import Quantity
from jmcmc.comparison.strategy import (
    PILOT_CHAINS,
    SNAPSHOTS,
    Strategy,
    Tuned,
    burned_in,
    least_burn_in,
    run_pilots,
    too_small,
)
from jmcmc.comparison.sums import SumStore
from jmcmc.coupling.pair import MOST_STEPS
from jmcmc.diagnostics.ess import mcse
from jmcmc.errors import whole_number
from jmcmc.problem.problem import Problem
from jmcmc.rules.rule import Rule
from jmcmc.sampler.checks import findings
from jmcmc.sampler.sampler import Replicate, Sampler
from jmcmc.sampler.schedule import as_burn_in
from jmcmc.streams import Seed

# From this many chains on, the spread of their means gives the error. Fewer are cut into batches.
_SEVERAL_CHAINS = 16
_BATCHES = 128


@dataclass(frozen=True, init=False)
class ManyChains(Strategy):
    """``chains`` chains share the budget equally, and keep every state after burn-in.

    ``burn_in`` is as for ``sample``. A rule that has used nine tenths of the budget gives up.

    >>> ManyChains(chains=64, burn_in=200)
    ManyChains(burn_in=200, chains=64)
    """

    chains: int = 64

    def __init__(self, chains: int = 64, burn_in: int | str | Rule = "auto") -> None:
        vars(self).update(chains=whole_number("chains", chains, 1), burn_in=burn_in)
        self.__post_init__()

    def check(self, problem: Problem, budget: int) -> None:
        least = least_burn_in(problem, as_burn_in(self.burn_in), self.chains)
        if budget // self.chains <= least:
            chains = "one chain" if self.chains == 1 else f"each of {self.chains:,} chains"
            purpose = f"{least:,} steps of burn-in and a draw in {chains}"
            too_small(budget, self.chains * (least + 1), purpose)
        if budget // self.chains > MOST_STEPS:
            raise ValueError(f"a chain can take at most {MOST_STEPS:,} steps. Lower the budget.")

    def values_held(self, problem: Problem, budget: int) -> int:
        return self.chains * SNAPSHOTS

    def run(self, problem: Problem, f: Quantity, budget: int, seeds: list[Seed]) -> list[Estimate]:
        chains, steps = self.chains, budget // self.chains
        most = steps - max(steps // 10, 1)
        sampler = burned_in(problem, as_burn_in(self.burn_in), chains, seeds, most, steps // 2)
        burn_in = sampler.burn_in
        judging = np.array([schedule.state.work.transitions for schedule in sampler.schedules])
        draws = (budget - judging) // chains - burn_in
        if draws.min() < 1:
            needed = (chains * (burn_in + 1) + judging).max()
            too_small(budget, needed, f"burn-in, with {judging.max():,} for its rule's own chains")

        # The draws at each share of the budget, and at the ends of batches.
        marks = (np.ceil(SHARES * steps).astype(int) - burn_in.min()).clip(0, draws.max())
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
        spent = chains * (burn_in[:, None] + counts) + judging[:, None]
        freedom = chains - 1 if chains >= _SEVERAL_CHAINS else _BATCHES - 1
        seconds, last = sampler.seconds / len(seeds), burn_in + draws
        return [
            Estimate(
                running[r],
                spent[r],
                errors[r],
                freedom,
                burn_in[r],
                last[r],
                seconds,
                findings(sampler, r),
            )
            for r in range(len(seeds))
        ]


@dataclass(frozen=True, init=False, repr=False)
class SingleChain(ManyChains):
    """One chain spends the whole budget, and keeps every state after burn-in.

    >>> SingleChain(burn_in=200)
    SingleChain(burn_in=200)
    """

    def __init__(self, burn_in: int | str | Rule = "auto") -> None:
        super().__init__(1, burn_in)

    def __repr__(self) -> str:
        return f"SingleChain(burn_in={self.burn_in!r})"


@dataclass(frozen=True)
class IndependentChains(Strategy):
    """As many chains as the budget allows, each giving the one draw that follows its burn-in.

    A rule is run on 32 pilot chains, with at most half the budget, and fresh chains then burn in
    for as long as those did. If the pilot tuned the kernel, they start from where it ended.

    >>> IndependentChains(burn_in=200)
    IndependentChains(burn_in=200)
    """

    def check(self, problem: Problem, budget: int) -> None:
        burn_in = as_burn_in(self.burn_in)
        least = least_burn_in(problem, burn_in, PILOT_CHAINS)
        if isinstance(burn_in, Rule):
            if budget < (needed := 2 * PILOT_CHAINS * least):
                too_small(budget, needed, f"a pilot of {PILOT_CHAINS} chains, and as many more")
        elif budget < (needed := 2 * (least + 1)):
            too_small(
                budget, needed, f"two chains, each with {least:,} steps of burn-in and a draw"
            )

    def values_held(self, problem: Problem, budget: int) -> int:
        burn_in = as_burn_in(self.burn_in)
        chains = budget // (least_burn_in(problem, burn_in, PILOT_CHAINS) + 1)
        return 8 * chains + (PILOT_CHAINS * SNAPSHOTS if isinstance(burn_in, Rule) else 0)

    def run(self, problem: Problem, f: Quantity, budget: int, seeds: list[Seed]) -> list[Estimate]:
        burn_in = as_burn_in(self.burn_in)
        if not isinstance(burn_in, Rule):
            chains = budget // (burn_in + 1)
            replicates = [Replicate.of(problem, seed, chains, burn_in, draws=1) for seed in seeds]
            return _one_draw_each(replicates, f, [0] * len(seeds))
        pilots, replicates = run_pilots(problem, burn_in, seeds, budget // (2 * PILOT_CHAINS)), []
        for frozen, steps, overhead, *_ in pilots:
            if (chains := (budget - overhead) // (steps + 1)) < 2:
                too_small(budget, overhead + 2 * (steps + 1), "its rule's pilot and two chains")
            starts = frozen.starts(chains, frozen.seed)
            replicates.append(Replicate(frozen.problem, frozen.seed, starts, steps))
        estimates = _one_draw_each(replicates, f, [pilot.transitions for pilot in pilots])
        return list(map(Tuned.before, pilots, estimates))


def _one_draw_each(
    replicates: list[Replicate], f: Quantity, overheads: list[int]
) -> list[Estimate]:
    sampler, one = Sampler(replicates), np.array([1])
    sampler.keep(store := SumStore(sampler, f, one))
    sampler.want(1)
    burn_in, values = sampler.finish().burn_in, store.up_to(one)[0]
    return [
        Estimate.of_units(
            own,
            np.full(own.shape[1], burn_in[number] + 1),
            overheads[number],
            burn_in=burn_in[number],
            sequential_steps=burn_in[number] + 1,
            seconds=sampler.seconds / len(replicates),
            findings=findings(sampler, number),
        )
        for number, own in enumerate(np.split(values, sampler.batch.edges[1:-1], 1))
    ]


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
