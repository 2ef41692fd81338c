"""One progress bar for a whole comparison."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jmcmc.comparison.budget import Budget
from jmcmc.results.cost import Work
from jmcmc.sampler.progress import new_bar
from jmcmc.sampler.sampler import Sampler, round_observer

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n:,.0f}/{total:,} replicates [{elapsed}<{remaining}]"


class Progress:
    """It counts replicates. Those under way count by the share of their budget that is spent."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._budget = bar, Budget(1)
        self._done, self._under_way, self._spent = 0, 0, 0.0
        # The replicates of the last sampler seen, and what it had spent.
        self._last: tuple[Any, int] = (None, 0)

    def expect(self, replicates: int) -> None:
        if self._bar is not None:
            self._bar.total, self._bar.bar_format = replicates, _FORMAT

    def begin(self, name: str, replicates: int, budget: Budget) -> None:
        self._budget, self._under_way, self._spent = budget, replicates, 0.0
        if self._bar is not None:
            self._bar.set_description_str(str(name), refresh=False)

    def end(self) -> None:
        self._done, self._under_way = self._done + self._under_way, 0
        self._show()

    def after_round(self, sampler: Sampler) -> None:
        batch = sampler.batch
        work = Work(int(batch.steps @ np.diff(batch.edges)), batch.counts[0].sum())
        before = self._last[1] if self._last[0] is sampler.replicates else 0
        self._last = sampler.replicates, self._budget.price(work)
        self._spent += max(self._last[1] - before, 0) / self._budget.amount
        self._show()

    def _show(self) -> None:
        if self._bar is not None:
            self._bar.update(self._done + min(self._spent, self._under_way) - self._bar.n)


@contextmanager
def shown_progress(asked: bool | None) -> Iterator[Progress]:
    # Strategies differ in speed, so the time left is reckoned from the average so far.
    bar = new_bar(asked, desc="pilot run", bar_format="{desc} [{elapsed}]", miniters=0, smoothing=0)
    progress = Progress(bar)
    token = round_observer.set(None if bar is None else progress.after_round)
    try:
        yield progress
    finally:
        round_observer.reset(token)
        if bar is not None:
            bar.close()
