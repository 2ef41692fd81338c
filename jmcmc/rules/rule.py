"""What a burn-in rule is: a judge of ever longer windows of a frozen kernel."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jmcmc.diagnostics.stationarity import stuck_chains
from jmcmc.errors import some, whole_number
from jmcmc.model.arrays import PyTree
from jmcmc.problem.problem import Problem
from jmcmc.results.cost import Work
from jmcmc.rules.window import Window, WindowSize
from jmcmc.streams import Seed

LOG_DENSITY = "the log density"
FOR_MODES = "For separate modes, use kernel=jmcmc.Tempered()."


class RunInfo(NamedTuple):
    """The run that a rule watches. ``kept_steps`` is draws times thin."""

    problem: Problem
    chains: int
    kept_steps: int
    seed: Seed
    superchains: np.ndarray | None = None
    devices: Any = None

    @property
    def names(self) -> list[str]:
        """A label for each row of ``watched``."""
        return [*self.problem.layout.labelled_free_names(self.problem.labels), LOG_DENSITY]


class Verdict(NamedTuple):
    """Why burn-in must go on, or "" if it may end.

    A pass can ask for ``more_steps`` that nobody watches. ``work`` is what judging cost.
    ``is_too_short`` says that the same window might pass if it went on a few times as long.
    """

    objection: str = ""
    more_steps: int = 0
    work: Work = Work()
    is_too_short: bool = False


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Tuning comes first, and counts towards ``max_steps``."""

    max_steps: int | None = None

    first_steps: ClassVar[int] = 16
    # Whether a failed window is followed by more tuning.
    retunes: ClassVar[bool] = False
    # Whether a few chains may tune for the rest. The rule must then notice copies that stay alike.
    allows_pilots: ClassVar[bool] = False
    # If so, its settings do not tell what it would pass, and its last window is kept to show that.
    runs_user_code: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.max_steps is not None:
            whole_number("max_steps", self.max_steps, 1)

    def check(self, run: RunInfo) -> None:
        """Refuse, before sampling, a run that this rule cannot judge."""

    def chains_per_start(self, chains: int) -> int:
        """How many neighbouring chains should share each random start."""
        return 1

    def fixed_steps(self, run: RunInfo) -> int | None:
        """The length of burn-in, if it is known without looking."""
        return None

    def cap(self, run: RunInfo) -> int:
        if self.max_steps is not None:
            return self.max_steps
        size = run.problem.layout.size + run.problem.layout.integer_size
        steps = max(20_000, 300 * size) if run.problem.is_diffusive else 2000
        # Few chains must each run longer to show as much.
        return steps * min(max(32 // run.chains, 1), 10)

    def window_size(self, run: RunInfo, number: int) -> WindowSize:
        """The size of judged window ``number``, from 0."""
        return WindowSize(self.first_steps << number, 256)

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        raise NotImplementedError


def watched(window: Window) -> np.ndarray:
    """Real values, integers and the log density, shaped ``(snapshot, scalar, chain)``."""
    return np.concatenate([window.values(), window.logdensity[:, None]], axis=1)


def standstill(run: RunInfo, window: Window) -> str:
    """The objection to chains that stand still or have overflowed, which every rule shares."""
    values = window.values()
    if len(values) < 8:
        return f"{window.steps} steps are too few to judge"
    if (overflowed := np.flatnonzero(~np.isfinite(values).all((0, 2)))).size:
        return f"{some([run.names[index] for index in overflowed])} overflowed"
    # The later half, since chains may have been absorbed only as the window began.
    still = (values[len(values) // 2 :] == values[-1:]).all((0, 2))
    if still.all():
        return f"no chain moved in the last {window.steps // 2:,} steps"
    # An integer may rightly keep one value, if that holds nearly all the mass.
    if (fixed := np.flatnonzero(still[: window.real.shape[1]])).size:
        return f"{some([run.names[index] for index in fixed])} stood still in every chain"
    if (stuck := stuck_chains(values)).size:
        return f"chains {some(stuck.tolist(), 10)} were stuck for the last {window.steps:,} steps"
    return ""


def check_level(name: str, value: Any, low: float, high: float) -> None:
    if not (isinstance(value, int | float) and low < value < high):
        raise ValueError(f"{name} must be a number between {low} and {high}; got {value!r}.")
