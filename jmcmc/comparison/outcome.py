"""What the replicates of one strategy estimated, and what they spent."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

# The shares of the budget at which a running estimate is noted.
SHARES = np.geomspace(0.01, 1, 17)


@dataclass(frozen=True)
class Outcome:
    """Every array has a first axis of replicates."""

    # Running estimates shaped (replicate, share, value), NaN before the first draw.
    estimates: np.ndarray
    # Transitions spent by then, shaped (replicate, share).
    spent: np.ndarray
    # The standard error of the final estimates, and its degrees of freedom.
    errors: np.ndarray
    freedom: np.ndarray
    burn_in: np.ndarray
    sequential_steps: np.ndarray
    seconds: float
    invalid: int
    # One for each replicate whose rule gave up.
    objections: list[str] = field(default_factory=list)
    unmet: int = 0

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        def joined(values: list[Any]) -> Any:
            if isinstance(values[0], np.ndarray):
                return np.concatenate(values)
            return sum(values[1:], values[0])

        return cls(*(joined([getattr(part, f.name) for part in parts]) for f in fields(cls)))

    def after(self, steps: np.ndarray, seconds: float, objections: list[str]) -> "Outcome":
        """Add the time that pilot chains took, and their rule's doubts."""
        steps, seconds = self.sequential_steps + steps, self.seconds + seconds
        return replace(self, sequential_steps=steps, seconds=seconds, objections=objections)

    @property
    def final(self) -> np.ndarray:
        return self.estimates[:, -1]

    def half_widths(self) -> np.ndarray:
        """Of the 95% intervals."""
        from scipy.special import stdtrit

        return np.asarray(self.errors * stdtrit(self.freedom, 0.975)[:, None])


@np.errstate(all="ignore")
def average_units(
    values: np.ndarray, costs: np.ndarray, counts: np.ndarray, overhead: np.ndarray
) -> dict[str, Any]:
    """The first four fields of an Outcome, where each replicate averages independent units.

    ``values`` is shaped ``(value, unit)`` and holds ``counts[r]`` units for replicate r in turn.
    ``costs`` are the units' transitions, and ``overhead`` what each replicate spent before them.
    """
    estimates, spent, errors = [], [], []
    cuts = np.cumsum(counts)[:-1]
    for own, cost, before in zip(
        np.split(values, cuts, 1), np.split(costs, cuts), overhead, strict=True
    ):
        running = before + np.concatenate([[0], cost.cumsum()])
        # By the mean cost: a count that followed the units' own costs would bias their average.
        used = np.floor((SHARES * running[-1] - before) / cost.mean() + 1e-9).clip(0).astype(int)
        sums = np.concatenate([np.zeros((len(own), 1)), own.cumsum(1)], 1)
        estimates.append((sums[:, used] / used).T)
        spent.append(running[used])
        errors.append(own.std(1, ddof=1) / np.sqrt(len(cost)))
    arrays = {"estimates": estimates, "spent": spent, "errors": errors, "freedom": counts - 1}
    return {name: np.array(array) for name, array in arrays.items()}
