"""The strategies and the budget of a comparison whose user gave none."""

import math
from collections.abc import Iterable

from jmcmc.comparison.chains import ManyChains, SingleChain
from jmcmc.comparison.independent import IndependentChains
from jmcmc.comparison.reference import PilotRun
from jmcmc.comparison.strategy import Strategy

# The budget pays for burn-in in this many chains, which is what ``sample`` has by default.
_BURN_INS = 128
_FEWEST_BURN_INS, _MOST_CHAINS = 16, 4096
_SHORTEST_BURN_IN = 31


def enough_burn_in(pilot: PilotRun) -> int:
    """A pilot that did not converge ran to its cap, and so long a comparison would show no more."""
    return max(pilot.burn_in if pilot.converged else pilot.burn_in // 8, _SHORTEST_BURN_IN)


def default_budget(burn_in: int, rate: float, wanted: Iterable[float] = ()) -> int:
    """``wanted`` is what each of the user's strategies needs to show its worth."""
    amount = max([_BURN_INS * (burn_in + 1) * rate, *wanted])
    if amount == _BURN_INS * (burn_in + 1):
        return int(amount)
    step = 10 ** max(int(math.log10(amount)) - 1, 0)
    return math.ceil(amount / step) * step


def default_strategies(burn_in: int, transitions: int) -> dict[str, Strategy]:
    """From one chain to one draw a chain, with more and less burn-in than the pilot needed."""
    burn_in = max(min(burn_in, transitions // _FEWEST_BURN_INS - 1), 0)
    many = min(max(transitions // (burn_in + 1), 2), _MOST_CHAINS)
    few = max(many // 4, 2)
    return {
        # One chain must tune alone, which takes it longer.
        "one long chain": SingleChain(min(transitions // 10, 16 * burn_in)),
        "automatic burn-in": ManyChains(few, "auto"),
        "short burn-in": ManyChains(few, burn_in // 4),
        "many short chains": ManyChains(many, burn_in // 2),
        "independent chains": IndependentChains(burn_in),
    }
