"""What one replicate may spend, in transitions or in evaluations of the density."""

import math
from typing import Any, NamedTuple, NoReturn

from jmcmc.errors import suggest
from jmcmc.results.cost import Work

UNITS = ("transitions", "evaluations")


class Budget(NamedTuple):
    """``rate`` is about how many of its units a transition of the strategy's kernel takes."""

    amount: int
    unit: str = "transitions"
    rate: float = 1.0

    @property
    def counts_evaluations(self) -> bool:
        return self.unit == "evaluations"

    @property
    def transitions(self) -> int:
        """About how many it buys."""
        return int(self.amount / self.rate)

    def price(self, work: Work) -> int:
        """A gradient comes with the density's value, and the two count as one evaluation."""
        return work.density_evals if self.counts_evaluations else work.transitions

    def rate_in(self, work: Work) -> float:
        return self.price(work) / work.transitions

    def allowance(self, share: float) -> float:
        """The evaluations in this share of it. Transitions are limited by numbers of steps."""
        return share * self.amount if self.counts_evaluations else math.inf

    def too_small(self, needed: float, purpose: str) -> NoReturn:
        raise ValueError(
            f"a budget of {self.amount:,} {self.unit} is too small: it needs at least "
            f"{int(needed):,} for {purpose}."
        )


def check_unit(cost: Any) -> None:
    if not isinstance(cost, str) or cost not in UNITS:
        raise ValueError(f"Unknown cost={cost!r}. {suggest(cost, UNITS)}")
