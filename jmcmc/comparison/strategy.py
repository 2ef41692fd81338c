"""What a strategy is: a way to turn a budget of transitions into an estimate and its error."""

from dataclasses import dataclass
from typing import NoReturn

from jmcmc.burnin.rule import Rule
from jmcmc.burnin.schedule import as_burn_in
from jmcmc.comparison.outcome import Outcome
from jmcmc.comparison.problem import Problem
from jmcmc.comparison.replicates import scene_of
from jmcmc.model.arrays import Array
from jmcmc.streams import seed_words

# The chains that tune a kernel, or run a rule, for a strategy that has none of its own yet.
PILOT_CHAINS = 32


@dataclass(frozen=True)
class Strategy:
    burn_in: int | str | Rule = "auto"

    def __post_init__(self) -> None:
        as_burn_in(self.burn_in)

    def check(self, problem: Problem, budget: int) -> None:
        """Refuse, before anything is sampled, what is sure to fail."""
        raise NotImplementedError

    def values_held(self, problem: Problem, budget: int) -> int:
        """About how many numbers one replicate keeps for each scalar of the position and of f."""
        raise NotImplementedError

    def run(self, problem: Problem, budget: int, replicates: int, words: Array) -> Outcome:
        """Run replicates as one batch. There is only one if the kernel needs tuning."""
        raise NotImplementedError


def least_burn_in(problem: Problem, burn_in: int | Rule, chains: int) -> int:
    """The fewest steps in which this burn-in can end, once its rule has accepted the problem."""
    if not isinstance(burn_in, Rule):
        return burn_in
    scene = scene_of(problem, burn_in, chains, 1, seed_words(0))
    burn_in.check(scene)
    if (fixed := burn_in.fixed_steps(scene)) is not None:
        return fixed
    look = min(burn_in.look(scene, 0).steps, burn_in.cap(scene))
    return 2 * look if problem.needs_tuning else look


def too_small(budget: int, needed: float, purpose: str) -> NoReturn:
    raise ValueError(
        f"a budget of {budget:,} transitions is too small: it needs at least {int(needed):,} "
        f"for {purpose}."
    )
