"""What ``compare`` returns."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmcmc.comparison.estimate import Estimate, scores
from jmcmc.comparison.plots import comparison_figure
from jmcmc.comparison.transient import SideRun, Transient
from jmcmc.model.arrays import PyTree
from jmcmc.results.pickling import CopyWithoutPickling

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(CopyWithoutPickling):
    """The scores of each strategy. Costs are means over replicates.

    Attributes:
        truth: the given mean of ``f``, or else the reference run's.
        truth_error: the reference run's standard error; 0 if the truth was given.
    """

    budget: int
    warnings: list[str]
    truth: PyTree
    truth_error: PyTree
    _outcomes: dict[str, Estimate]
    _names: list[str]
    _has_reference: bool
    _side_run: SideRun | None

    _SHARED = ("_side_run",)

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
                "seconds": outcome.seconds.mean(),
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
        """The model cannot be pickled."""
        return vars(self) | {"_side_run": None}

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return str(self.table.to_html())

    @cached_property
    def _truth(self) -> np.ndarray:
        return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(self.truth)])

    @cached_property
    def _truth_error(self) -> np.ndarray:
        return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(self.truth_error)])

    @cached_property
    def _transient(self) -> Transient | None:
        return self._side_run and self._side_run.watch(self._outcomes, self._truth, self.budget)

    def _squeezed(self, array: np.ndarray) -> np.ndarray:
        return array[:, 0] if len(self._truth) == 1 else array

    def _scores(self, outcome: Estimate, scalars: slice) -> dict[str, Any]:
        truth, error = self._truth[scalars], self._truth_error[scalars]
        row = scores(outcome.final[:, scalars], outcome.half_widths()[:, scalars], truth, error)
        if self._has_reference:
            row |= {"reference": truth[0]} if len(truth) == 1 else {}
            row["reference_se"] = float(np.sqrt(np.mean(error**2)))
        return row
