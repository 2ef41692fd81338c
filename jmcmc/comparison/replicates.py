"""Replicates of a run of chains. They step as one batch, and each burns in as it would alone."""

from dataclasses import replace

import jax
import numpy as np

from jmcmc.burnin.rule import Rule, Scene
from jmcmc.burnin.schedule import Schedule
from jmcmc.comparison.batch import Batch
from jmcmc.comparison.problem import Problem
from jmcmc.coupling.lanes import take
from jmcmc.model.arrays import Array
from jmcmc.runners.window import Window
from jmcmc.streams import side_seed


def scene_of(problem: Problem, burn_in: int | Rule, chains: int, draws: int, words: Array) -> Scene:
    superchains = problem.origin.superchains(chains, _sharing(burn_in, chains))
    return Scene(problem.prepared, chains, draws, words, superchains, problem.devices)


def _sharing(burn_in: int | Rule, chains: int) -> int:
    return burn_in.chains_per_start(chains) if isinstance(burn_in, Rule) else 1


class Replicates:
    """A kernel that needs tuning allows only one replicate, since a batch shares its tuning.

    A rule gives up at step ``most_burn_in``. ``draws`` is only what it is told will be kept.
    """

    def __init__(
        self,
        problem: Problem,
        burn_in: int | Rule,
        *,
        count: int,
        chains: int,
        draws: int,
        most_burn_in: int,
        words: Array,
    ) -> None:
        assert count == 1 or not problem.needs_tuning
        self.problem, self.count, self.chains = problem, count, chains
        points = problem.origin.replicated(count, chains, _sharing(burn_in, chains), words)
        scene = scene_of(problem, burn_in, chains, draws, words)
        if isinstance(burn_in, Rule):
            burn_in = replace(burn_in, max_steps=min(burn_in.cap(scene), most_burn_in))
        self.batch = Batch(problem, points, words)
        self.schedules = [
            Schedule(burn_in, scene._replace(words=side_seed(words, number)))
            for number in range(count)
        ]
        self._watched = list(range(count))
        self._window: Window | None = None
        self._opened = 0

    @property
    def burn_in(self) -> np.ndarray:
        """Each replicate's length of burn-in, once it is settled."""
        return np.array([schedule.state.end or 0 for schedule in self.schedules])

    @property
    def rule_transitions(self) -> np.ndarray:
        return np.array([schedule.state.work.transitions for schedule in self.schedules])

    @property
    def objections(self) -> list[str]:
        """One for each replicate whose rule gave up."""
        return [s.state.objection for s in self.schedules if s.state.converged is False]

    @property
    def is_settled(self) -> bool:
        return not self._watched

    def lanes(self, replicates: np.ndarray) -> np.ndarray:
        return (replicates[:, None] * self.chains + np.arange(self.chains)).ravel()

    def advance(self, stop: float = np.inf) -> np.ndarray:
        """Go towards step ``stop``, but not past a window. Return the replicates newly settled."""
        if self.is_settled:
            self.batch.run_to(int(stop))
            return np.zeros(0, int)
        if self._window is None:
            leader = self.schedules[self._watched[0]]
            self.batch.tune(leader.tuning())
            if (settled := self._settle()).size:
                return settled
            # Without tuning, all replicates that are still watched ask for the same window.
            self._window = self.batch.blank_window(leader)
            self._opened = self.batch.step
        end = self._opened + self._window.steps
        self.batch.run_to(int(min(stop, end)), self._window, self._opened)
        if self.batch.step == end:
            self._observe(self._window)
            self._window = None
        return np.zeros(0, int)

    def frozen_problem(self) -> Problem:
        """The problem with the kernel that burn-in tuned."""
        if not self.problem.needs_tuning:
            return self.problem
        prepared, tuning = self.problem.prepared, self.schedules[0].tuning()
        kernel = prepared.kernel.tuned(prepared.setup.layout, tuning, self.batch.states.cache)
        return self.problem.with_kernel(kernel)

    def sequel(self) -> Problem:
        """The problem for chains that follow these as their pilot.

        A kernel tuned for the bulk may never leave ``init``, so they go on from where tuning ended.
        """
        if not self.problem.needs_tuning:
            return self.problem
        self.batch.run_to(self.burn_in[0])
        origin = replace(self.problem.origin, reached=self.batch.states.position)
        return replace(self.frozen_problem(), origin=origin)

    def _observe(self, window: Window) -> None:
        for number in self._watched:
            own = _part_of(window, slice(number * self.chains, (number + 1) * self.chains))
            if (sources := self.schedules[number].observe(own)) is not None:
                self.batch.restart(sources)

    def _settle(self) -> np.ndarray:
        """Stop watching those that know where burn-in ends, and have nothing left to tune."""
        schedules = self.schedules
        settled = {
            number
            for number in self._watched
            if schedules[number].state.end is not None and not schedules[number].tuner.is_tuning
        }
        self._watched = [number for number in self._watched if number not in settled]
        return np.array(sorted(settled), int)


def _part_of(window: Window, chains: slice) -> Window:
    arrays = {name: getattr(window, name) for name in ("real", "whole", "logdensity", "observed")}
    return replace(window, **jax.tree.map(np.ascontiguousarray, take(arrays, chains)))


def run_pilot(
    problem: Problem, rule: Rule, *, count: int, chains: int, most_burn_in: int, words: Array
) -> Replicates:
    """Run chains only for the sake of their tuning and their length of burn-in."""
    pilot = Replicates(
        problem, rule, count=count, chains=chains, draws=1, most_burn_in=most_burn_in, words=words
    )
    while not pilot.is_settled:
        pilot.advance()
    return pilot
