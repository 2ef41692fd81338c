"""What ``compare`` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.comparison.outcome import Outcome
from jmcmc.comparison.plots import Transient, comparison_figure, watch_transient
from jmcmc.comparison.problem import Problem
from jmcmc.comparison.scores import scores
from jmcmc.model.arrays import Array, PyTree
from jmcmc.results.pickling import CopiedWhole

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(CopiedWhole):
    """The scores of each strategy. Costs are means over replicates."""

    _problem: Problem
    _outcomes: dict[str, Outcome]
    budget: int
    _truth: np.ndarray
    _truth_error: np.ndarray
    _has_reference: bool
    warnings: list[str]
    _words: Array

    _SHARED = ("_problem",)

    @cached_property
    def truth(self) -> PyTree:
        """The given mean of ``f``, or else the reference run's."""
        return self._problem.unflatten(self._truth)

    @cached_property
    def truth_error(self) -> PyTree:
        """The reference run's standard error; 0 if the truth was given."""
        return self._problem.unflatten(self._truth_error)

    @cached_property
    def estimates(self) -> dict[str, np.ndarray]:
        """Each strategy's estimates, shaped ``(replicate,)`` or ``(replicate, scalar)``."""
        return {name: self._squeezed(outcome.final) for name, outcome in self._outcomes.items()}

    @cached_property
    def intervals(self) -> dict[str, np.ndarray]:
        """Their 95% intervals, with a last axis of the lower and the upper end."""
        return {
            name: self._squeezed(
                outcome.final[..., None] + outcome.half_widths()[..., None] * [-1, 1]
            )
            for name, outcome in self._outcomes.items()
        }

    @cached_property
    def table(self) -> "pd.DataFrame":
        """A row for each strategy. Over several scalars, bias and RMSE are root mean squares."""
        import pandas as pd

        rows = [
            self._scores(outcome, slice(None))
            | {
                "burn_in": outcome.burn_in.mean(),
                "transitions": outcome.spent[:, -1].mean(),
                "sequential_steps": outcome.sequential_steps.mean(),
                "seconds": outcome.seconds / len(outcome.final),
            }
            for outcome in self._outcomes.values()
        ]
        return pd.DataFrame(
            rows, pd.Index(list(self._outcomes), name="strategy", tupleize_cols=False)
        )

    @cached_property
    def details(self) -> "pd.DataFrame":
        """A row for each strategy and each scalar that ``f`` returns."""
        import pandas as pd

        labels = [list(self._outcomes), self._names]
        rows = [
            self._scores(outcome, slice(index, index + 1))
            for outcome in self._outcomes.values()
            for index in range(len(self._truth))
        ]
        return pd.DataFrame(rows, pd.MultiIndex.from_product(labels, names=["strategy", "scalar"]))

    def plot(self) -> "Figure":
        """Error against budget, bias against burn-in, chains from the start, and the TV bound.

        The first call runs more chains for the last three, outside any budget. A result that was
        pickled before that call cannot run them, and its figure says so.
        """
        return comparison_figure(
            self._outcomes, self._names, self._truth, self._truth_error, self._transient
        )

    def __getstate__(self) -> dict[str, Any]:
        """The model cannot be pickled, so all that is read from it is stored in its place."""
        state = vars(self) | {"truth": self.truth, "truth_error": self.truth_error}
        return {"_transient": None} | state | {"_names": self._names, "_problem": None}

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return str(self.table.to_html())

    @cached_property
    def _names(self) -> list[str]:
        return self._problem.names

    @cached_property
    def _transient(self) -> Transient | None:
        with self._problem.settings.restored():
            return watch_transient(
                self._problem, self._outcomes, self._truth, self.budget, self._words
            )

    def _squeezed(self, array: np.ndarray) -> np.ndarray:
        return array[:, 0] if len(self._truth) == 1 else array

    def _scores(self, outcome: Outcome, scalars: slice) -> dict[str, Any]:
        truth, error = self._truth[scalars], self._truth_error[scalars]
        row = scores(outcome.final[:, scalars], outcome.half_widths()[:, scalars], truth, error)
        if self._has_reference:
            row |= {"reference": truth[0]} if len(truth) == 1 else {}
            row["reference_se"] = float(np.sqrt(np.mean(error**2)))
        return row
