"""Strategies that discard a burn-in: one long chain, many short ones, or one for every draw."""

from dataclasses import dataclass

import numpy as np

from jmcmc.burnin.rule import Rule
from jmcmc.burnin.schedule import as_burn_in
from jmcmc.comparison.batch import Batch
from jmcmc.comparison.outcome import SHARES, Outcome, average_units
from jmcmc.comparison.problem import Problem
from jmcmc.comparison.replicates import Replicates, run_pilot
from jmcmc.comparison.strategy import PILOT_CHAINS, Strategy, least_burn_in, too_small
from jmcmc.coupling.pairs import MOST_STEPS
from jmcmc.diagnostics.ess import mcse
from jmcmc.errors import whole_number
from jmcmc.model.arrays import Array
from jmcmc.streams import side_seed

# From this many chains on, the spread of their means gives the error. Fewer are cut into batches.
_SEVERAL_CHAINS = 16
_BATCHES = 128
_SNAPSHOTS = 256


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
        return self.chains * _SNAPSHOTS

    def run(self, problem: Problem, budget: int, replicates: int, words: Array) -> Outcome:
        steps, chains = budget // self.chains, self.chains
        runs = Replicates(
            problem,
            as_burn_in(self.burn_in),
            count=replicates,
            chains=chains,
            draws=steps // 2,
            most_burn_in=steps - max(steps // 10, 1),
            words=words,
        )
        last, sums, edges = self._sum_to_marks(runs, budget)
        burn_in, marks = runs.burn_in, _marks(steps)
        reached = np.minimum(marks, last[:, None])
        with np.errstate(all="ignore"):
            totals = np.stack([sums[mark].sum(-1).T for mark in marks], 1)
            estimates = totals / (chains * (reached - burn_in[:, None]).clip(0))[..., None]
            if chains >= _SEVERAL_CHAINS:
                errors = sums[steps].std(-1, ddof=1).T / (last - burn_in)[:, None] / np.sqrt(chains)
            else:
                errors = _batch_errors(
                    np.stack([sums[edge] for edge in edges]), edges, burn_in, last
                )
        spent = chains * reached + runs.rule_transitions[:, None]
        freedom = np.full(replicates, chains - 1 if chains >= _SEVERAL_CHAINS else _BATCHES - 1)
        seconds, invalid = runs.batch.seconds, runs.batch.invalid
        return Outcome(
            estimates, spent, errors, freedom, burn_in, last, seconds, invalid, runs.objections
        )

    def _sum_to_marks(
        self, runs: Replicates, budget: int
    ) -> tuple[np.ndarray, dict[int, np.ndarray], np.ndarray]:
        """Each replicate's last step; sums ``(value, replicate, chain)`` by step; batch edges."""
        steps, batch = budget // self.chains, runs.batch
        last, edges = np.zeros(runs.count, int), np.zeros(0, int)
        marks = sorted(set(_marks(steps).tolist()))
        sums = {}
        while marks:
            if (settled := runs.advance(marks[0])).size:
                burn_in, looks = runs.burn_in[settled], runs.rule_transitions[settled]
                last[settled] = (budget - looks) // self.chains
                if (last[settled] <= burn_in).any():
                    needed = (self.chains * (burn_in + 1) + looks).max()
                    too_small(budget, needed, f"burn-in, with {looks.max():,} in its rule's looks")
                first, stop = (ends.repeat(self.chains) for ends in (burn_in + 1, last[settled]))
                batch.keep(runs.lanes(settled), first, stop)
                if self.chains < _SEVERAL_CHAINS and not edges.size:
                    length = max((steps - burn_in.min()) // max(_BATCHES // self.chains, 32), 1)
                    edges = np.arange(burn_in.min(), steps + 1, length)
                    marks = sorted({*marks, *edges.tolist()})
            elif batch.step == marks[0]:
                sums[marks.pop(0)] = batch.sums().reshape(-1, runs.count, self.chains)
        return last, sums, edges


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
        return 8 * chains + (PILOT_CHAINS * _SNAPSHOTS if isinstance(burn_in, Rule) else 0)

    def run(self, problem: Problem, budget: int, replicates: int, words: Array) -> Outcome:
        burn_in = as_burn_in(self.burn_in)
        if isinstance(burn_in, Rule):
            return _after_pilot(problem, burn_in, budget, replicates, words)
        chains, zeros = budget // (burn_in + 1), np.zeros(replicates, int)
        runs = Replicates(
            problem,
            burn_in,
            count=replicates,
            chains=chains,
            draws=1,
            most_burn_in=burn_in,
            words=words,
        )
        while not runs.is_settled:
            runs.advance()
        return _last_states(runs.batch, zeros + burn_in, zeros + chains, zeros)


def _after_pilot(problem: Problem, rule: Rule, budget: int, count: int, words: Array) -> Outcome:
    most = budget // (2 * PILOT_CHAINS)
    pilot = run_pilot(
        problem,
        rule,
        count=count,
        chains=PILOT_CHAINS,
        most_burn_in=most,
        words=side_seed(words, 0),
    )
    seconds, burn_in = pilot.batch.seconds, pilot.burn_in
    overhead = PILOT_CHAINS * burn_in + pilot.rule_transitions
    counts = (budget - overhead) // (burn_in + 1)
    if counts.min() < 2:
        too_small(budget, (overhead + 2 * (burn_in + 1)).max(), "its rule's pilot and two chains")
    own, problem = side_seed(words, 1), pilot.sequel()
    batch = Batch(problem, problem.origin.points(counts.sum(), own), own)
    return _last_states(batch, burn_in, counts, overhead).after(burn_in, seconds, pilot.objections)


def _last_states(
    batch: Batch, burn_in: np.ndarray, counts: np.ndarray, overhead: np.ndarray
) -> Outcome:
    steps = (burn_in + 1).repeat(counts)
    batch.keep(slice(batch.size), steps, steps)
    batch.run_to(steps.max())
    return Outcome(
        **average_units(batch.sums(), steps, counts, overhead),
        burn_in=burn_in,
        sequential_steps=burn_in + 1,
        seconds=batch.seconds,
        invalid=batch.invalid,
    )


def _marks(steps: int) -> np.ndarray:
    return np.ceil(SHARES * steps).astype(int).clip(1, steps)


def _batch_errors(
    sums: np.ndarray, edges: np.ndarray, burn_in: np.ndarray, last: np.ndarray
) -> np.ndarray:
    """From sums ``(edge, value, replicate, chain)``. Batches may still be correlated."""
    errors = np.full((len(last), sums.shape[1]), np.nan)
    firsts, stops = np.searchsorted(edges, burn_in), np.searchsorted(edges, last, "right")
    for first, stop in set(zip(firsts, stops, strict=True)):
        if stop - first > 2:
            alike = (firsts == first) & (stops == stop)
            means = np.diff(sums[first:stop, :, alike], axis=0) / (edges[1] - edges[0])
            share = (edges[stop - 1] - edges[first]) / (last - burn_in)[alike]
            errors[alike] = mcse(means.transpose(3, 0, 2, 1)) * np.sqrt(share)[:, None]
    return errors
