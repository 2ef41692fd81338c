"""How many draws a run needs: a number, or as many as it takes to reach an ESS."""

import math
from dataclasses import dataclass

from jmcmc.runners import memory
from jmcmc.sampler.schedule import Schedule
from jmcmc.sampler.store import DrawStore


@dataclass
class Goal:
    # What was asked for, and the draws that this has led to.
    draws: int = 0
    min_ess: float | None = None
    wanted: int = 0
    # Whether the ESS is still to be reached, and why the goal was not met.
    is_seeking: bool = False
    shortfall: str = ""

    def aim(self, draws: int, min_ess: float | None, store: DrawStore) -> None:
        """Ask for this many draws in all, counting those already in the store."""
        if min_ess is not None and (draws, min_ess) == (self.draws, self.min_ess):
            return
        self.draws, self.min_ess, self.is_seeking = draws, min_ess, min_ess is not None
        self.wanted, self.shortfall = max(draws, store.shown(draws)), ""
        if self.wanted > draws and min_ess is None:
            self.shortfall = (
                f"The checkpoint's summary is of {self.wanted:,} draws, and cannot be cut "
                f"back to {draws:,}. All are used."
            )

    def review(self, schedule: Schedule, store: DrawStore) -> None:
        """Want as many more draws as the ESS so far says are needed, under a cap."""
        goal, count = self.min_ess or 0, self.wanted
        ess, name = store.hosts.exchange(store.least_ess(count, goal))[0]
        cap = max(100 * self.draws, math.ceil(200 * goal / schedule.run.chains))
        # The least of many rough ESSs is too low, so a long way is gone in several parts.
        growth = max(1.05 * goal / max(ess, 1e-9), 1.1)
        draws = min(math.ceil(count * min(growth, max(growth / 2, 1.5), 4)), cap)
        if ess >= goal:
            reason = ""
        elif schedule.state.converged is False:
            reason = "more draws cannot mend a burn-in that did not converge"
        elif count >= cap:
            reason = f"the cap is {cap:,} draws. Raise draws, chains or thin"
        elif not all(store.hosts.exchange(memory.fits(store.memory_for(draws)))):
            reason = 'more draws would not fit in memory. Raise thin, or use keep="summary"'
        else:
            self.wanted = draws
            return
        self.is_seeking = False
        if reason:
            self.shortfall = (
                f"The ESS of {name} is {ess:,.0f}, short of min_ess={goal:,}: {reason}."
            )
