"""What ``compare`` returns."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.comparison.plots import comparison_figure
from jmcmc.comparison.tables import brief_table, details_table, full_table, worst_scalars
from jmcmc.comparison.transient import SideRun, Transient
from jmcmc.comparison.verdict import Verdict
from jmcmc.model.arrays import PyTree
from jmcmc.results.pickling import CopyWithoutPickling
from jmcmc.results.report import compact_html, figure_text, write_report

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(CopyWithoutPickling):
    """Which strategy to use, and the scores of each. Costs are means over replicates.

    Attributes:
        budget: as given, or as the pilot run chose it.
        truth: the given mean of ``f``, or else the reference run's.
        truth_error: the reference run's standard error; 0 if the truth was given.
    """

    budget: int
    warnings: list[str]
    truth: PyTree
    truth_error: PyTree
    _verdict: Verdict
    _side_run: SideRun | None

    _SHARED = ("_side_run",)

    @property
    def best(self) -> str | None:
        """The strategy with the least ``scaled_rmse``; None if none could be scored.

        One that gave up in over a tenth of its replicates is best only if all did.
        """
        return self._verdict.ranking.best

    @property
    def tied(self) -> list[str]:
        """The best strategy, and then those that noise cannot tell from it."""
        return list(self._verdict.ranking.tied)

    @property
    def verdict(self) -> str:
        """Which strategy to use and why the others lose; its last line is the ``sample`` call."""
        return "\n".join([*self._verdict.paragraphs(), *filter(None, [self._verdict.call])])

    @cached_property
    def estimates(self) -> dict[str, np.ndarray]:
        """Each strategy's estimates, shaped ``(replicate,)`` or ``(replicate, scalar)``."""
        return {name: self._squeezed(own.final) for name, own in self._verdict.outcomes.items()}

    @cached_property
    def intervals(self) -> dict[str, np.ndarray]:
        """Their 95% intervals, with a last axis of the lower and the upper end."""
        return {
            name: self._squeezed(own.final[..., None] + own.half_widths()[..., None] * [-1, 1])
            for name, own in self._verdict.outcomes.items()
        }

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each strategy. Over several scalars, bias and RMSE are root mean squares.

        ``scaled_rmse`` is the error, in posterior sds, of the scalar named in ``worst``.
        ``least_coverage`` is the lowest of any scalar. ``gave_up`` is the share of replicates
        whose burn-in reached its cap or ran out of budget, or whose pairs never met.
        """
        return full_table(self._verdict)

    @cached_property
    def details(self) -> "pd.DataFrame":
        """A row for each strategy and each scalar that ``f`` returns."""
        return details_table(self._verdict)

    def plot(self) -> "Figure":
        """The ranking, error against budget, bias against burn-in, chains, and the TV bound.

        The first call runs more chains for the last three, outside any budget. A result that was
        pickled before that call cannot run them, and its figure says so.
        """
        return comparison_figure(self._verdict, self._transient).shown_after_cell()

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file: the verdict, the ranking, the worst scalars, the plot and tables."""
        write_report(path, **report_contents(self))

    def __getstate__(self) -> dict[str, Any]:
        """The model cannot be pickled."""
        return vars(self) | {"_side_run": None}

    def __repr__(self) -> str:
        table = brief_table(self._verdict, self.table)
        return f"{self.verdict}\n\n{table.to_string(float_format=figure_text)}"

    def _repr_html_(self) -> str:
        verdict, table = self._verdict, brief_table(self._verdict, self.table)
        return compact_html(verdict.paragraphs(), self.warnings, table, call=verdict.call)

    @cached_property
    def _transient(self) -> Transient | None:
        return self._side_run and self._side_run.watch(self._verdict)

    def _squeezed(self, array: np.ndarray) -> np.ndarray:
        return array[:, 0] if len(self._verdict.scalars) == 1 else array


def is_interrupted(result: Comparison) -> bool:
    return bool(result._verdict.interruption)


def report_contents(result: Comparison) -> dict[str, Any]:
    """Arguments for ``write_report``. A user who has pressed Ctrl-C waits for no side run."""
    verdict = result._verdict
    transient = vars(result).get("_transient") if is_interrupted(result) else result._transient
    leading = {"Ranking": brief_table(verdict, result.table)}
    if len(verdict.scalars) > 1:
        leading["Worst parameters: errors in posterior sds"] = worst_scalars(verdict)
    facts = {
        "budget": f"{verdict.budget.amount:,} {verdict.budget.unit}",
        "replicates": f"{max(len(own.final) for own in verdict.outcomes.values()):,}",
        "truth": "given" if verdict.reference.is_given else "from a reference run",
        "precision": verdict.precision,
    }
    return {
        "title": "jmcmc: a comparison",
        "verdict": verdict.paragraphs(),
        "call": verdict.call,
        "warnings": result.warnings,
        "leading": leading,
        "figures": {"Strategies": comparison_figure(verdict, transient)},
        "facts": facts | {repr(name): own.description for name, own in verdict.entrants.items()},
        "tables": {"Comparison": result.table},
    }
