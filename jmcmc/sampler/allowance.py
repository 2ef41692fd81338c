"""A limit on the density evaluations of a burn-in."""

import math
import sys
from typing import NamedTuple


class Allowance(NamedTuple):
    """``per_step`` is what a step of all running chains cost in the last window."""

    evaluations: float = math.inf
    spent: int = 0
    per_step: float = 1.0
    ran_out: bool = False

    @property
    def is_limited(self) -> bool:
        return self.evaluations < math.inf

    def charged(self, spent: int, steps: int) -> "Allowance":
        """After so many more steps, which brought the total to ``spent``."""
        return self._replace(spent=spent, per_step=(spent - self.spent) / steps)

    def steps_left(self, more_spent: int) -> int:
        if not self.is_limited:
            return sys.maxsize
        return max(int((self.evaluations - self.spent - more_spent) / max(self.per_step, 1)), 0)
