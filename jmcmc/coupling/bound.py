"""The bound on total variation distance of Biswas, Jacob and Vanetti (2019)."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.coupling.meetings import Frozen, Pairs
from jmcmc.coupling.pair import Plan
from jmcmc.errors import SamplingWarning
from jmcmc.kernels.base import Kernel
from jmcmc.results.cost import Work
from jmcmc.results.pickling import CopyWithoutPickling, PackedKernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# An event that none of n pairs showed may still have a probability of this over n (95% limit).
RULE_OF_THREE = 3
_NO_BOUND = (
    ", so there is no bound. The target may have separate modes, or the kernel mix very slowly. "
    "Raise max_steps, or try another kernel or step size."
)


@dataclass(frozen=True, eq=False, repr=False)
class MixingBound(CopyWithoutPickling):
    """An estimated upper bound on the distance between a chain after t steps and its target.

    It sees only what the pairs saw: a mode that no chain finds does not raise it.

    >>> bound = MixingBound(np.array([12.0, 14.0, 16.0, 25.0]), lag=10)
    >>> bound.tv([0, 4, 6]).tolist()
    [1.25, 0.75, 0.25]
    """

    # On the leading chain's clock, so the lag is included; inf for a pair that never met.
    meeting_times: np.ndarray
    lag: int
    # Pairs that were equal only because the leading chain had never moved.
    stuck: int = 0
    # The frozen kernel that the bound describes, and whether a side run had to tune it.
    kernel: Kernel | None = None
    tuned: bool = False
    cost: Work = field(default_factory=Work)
    warnings: list[str] = field(default_factory=list)

    @property
    def pairs(self) -> int:
        return len(self.meeting_times)

    @property
    def unmet(self) -> int:
        """Pairs that had not met when they were given up. With any, there is no bound."""
        return int(np.isinf(self.meeting_times).sum())

    @property
    def fault(self) -> str | None:
        """Why there is no bound, if there is none."""
        if self.unmet:
            return f"{self.unmet:,} of {self.pairs:,} coupled pairs never met"
        if self.stuck > self.pairs / 2:
            return f"{self.stuck:,} of {self.pairs:,} coupled pairs never left their start"
        return None

    def tv(self, t: Any) -> Any:
        """The bound after ``t`` transitions, a number or an array; inf if there is no bound."""
        return self._over_pairs(t, np.mean)

    def tv_error(self, t: Any) -> Any:
        """The standard error of ``tv(t)``. It is at least 1 / pairs, since 0 is never certain."""
        return self._over_pairs(
            t, lambda terms: max(terms.std(ddof=1) / math.sqrt(self.pairs), 1 / self.pairs)
        )

    def burn_in(self, tolerance: float = 0.01) -> int:
        """The first number of transitions at which the bound is below ``tolerance``.

        It must be so by two standard errors, or luck would often give too short a burn-in.
        """
        check_tolerance(tolerance)
        if self.fault:
            raise ValueError(self.fault + _NO_BOUND)
        if tolerance * self.pairs < RULE_OF_THREE:
            warnings.warn(
                f"{self.pairs:,} pairs are too few to vouch for a distance of {tolerance:g}. "
                f"Use at least {math.ceil(RULE_OF_THREE / tolerance):,}.",
                SamplingWarning,
                stacklevel=2,
            )
        return first_below(self, tolerance)

    def plot(self) -> "Figure":
        """The bound against t, with a band of two standard errors."""
        from jmcmc.results.figure import NotebookFigure

        figure = NotebookFigure(figsize=(6, 3.6), layout="constrained")
        self.draw(figure.subplots())
        return figure.shown_after_cell()

    def draw(self, axes: "Axes") -> None:
        """As ``plot``, on axes of your own."""
        axes.set_title("Bound on the distance from the target", loc="left", fontsize=11)
        if self.fault:
            axes.text(0.5, 0.5, f"No bound:\n{self.fault}", ha="center")
            axes.set_axis_off()
            return
        t = np.unique(np.linspace(0, 1.1 * _longest_wait(self) + 1, 300).astype(int))
        bound, error = self.tv(t), 2 * self.tv_error(t)
        floor = min(RULE_OF_THREE / self.pairs, 0.5)
        axes.fill_between(t, bound - error, bound + error, color="C0", alpha=0.25, linewidth=0)
        axes.plot(t, bound, label=f"{self.pairs:,} pairs, lag {self.lag:,}, ± 2 s.e.")
        axes.axhspan(
            floor / 5, floor, color="0.92", zorder=0, label="too small for so few pairs to show"
        )
        axes.set(yscale="log", ylim=(floor / 5, 2 * bound[0]), xlim=(0, t[-1]))
        axes.set(xlabel="transitions", ylabel="total variation")
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, fontsize=9, loc="upper right")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"kernel": PackedKernel(self.kernel)}

    def __repr__(self) -> str:
        tuned = ", kernel tuned by a side run" if self.tuned else ""
        return f"MixingBound(pairs={self.pairs}, lag={self.lag}, unmet={self.unmet}{tuned})"

    def _over_pairs(self, t: Any, statistic: Callable[[np.ndarray], Any]) -> Any:
        steps = np.asarray(t)
        if steps.dtype.kind not in "iuf" or not (steps >= 0).all():
            raise ValueError(f"t must be a number of transitions, at least 0; got {t!r}.")
        values = np.full(steps.shape, np.inf)
        if not self.fault:
            waits = self.meeting_times - self.lag
            for index, step in np.ndenumerate(steps):
                values[index] = statistic(np.maximum(np.ceil((waits - step) / self.lag), 0))
        return values if values.ndim else float(values)


def _longest_wait(bound: MixingBound) -> int:
    return int(bound.meeting_times.max()) - bound.lag


def first_below(bound: MixingBound, tolerance: float) -> int:
    """When the bound plus two standard errors is below ``tolerance``, or all have met."""
    low, high = 0, _longest_wait(bound)
    while low < high:
        middle = (low + high) // 2
        below = bound.tv(middle) + 2 * bound.tv_error(middle) < tolerance
        low, high = (low, middle) if below else (middle + 1, high)
    return low


def check_tolerance(tolerance: Any) -> None:
    if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
        raise ValueError(f"tolerance must lie between 0 and 1, such as 0.01; got {tolerance!r}.")


def estimate_bound(
    source: Frozen, pairs: int, lag: int | None, max_steps: int, devices: Any = None
) -> MixingBound:
    runner, cost, met = Pairs([source], devices=devices), Work(), None
    if lag is None:
        (pilot,) = runner.search_lags(pairs, max_steps)
        lag, cost = pilot.last.plan.lag, pilot.work
        if pilot.last.plan.patience == max_steps and np.isinf(pilot.last.times).any():
            met = pilot.last
    if met is None:
        # Fresh pairs, since the pilot ended on some that happened to be quick.
        met = runner.meet({0: (Plan(lag, max_steps), pairs)})[0]
        cost += met.work
    stuck = int((~met.moved & np.isfinite(met.times)).sum())
    bound = MixingBound(met.times, met.plan.lag, stuck, source.problem.kernel, cost=cost)
    if bound.fault:
        bound.warnings.append(bound.fault + _NO_BOUND)
    bound.warnings.extend(finding.message for finding in met.findings())
    return bound
