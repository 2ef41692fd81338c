"""The density and its gradient at points that a learner chooses, and the work that takes."""

from functools import cached_property, partial

import jax
import numpy as np

from jmcmc.adaptation.learner import Evaluate
from jmcmc.problem.problem import Problem, StartAt
from jmcmc.results.cost import Work
from jmcmc.rules.window import Window
from jmcmc.runners.density import Density
from jmcmc.runners.stopping import heeding

_SEARCH_OPERATIONS, _VALUE_OPERATIONS = 2**31, 200
_FEWEST_SEARCHED, _MOST_SEARCHED = 2**12, 2**19


class HostDensity:
    def __init__(self, problem: Problem, window: Window, start_at: StartAt, most: float) -> None:
        """The run can spare at ``most`` so many evaluations."""
        self._problem, self._window, self._start_at = problem, window, start_at
        self._most, self.work = most, Work()

    @property
    def affordable(self) -> int:
        """The evaluations for a search: about a second's, but never too few to be of use."""
        problem = self._problem
        each = problem.model.operations.total + _VALUE_OPERATIONS * problem.layout.size
        quick = 0 if problem.host_calls else _SEARCH_OPERATIONS / max(each, 1)
        return int(min(max(quick, _FEWEST_SEARCHED), _MOST_SEARCHED, self._most))

    def for_part(self, index: int) -> Evaluate | None:
        problem = self._problem
        if problem.learners[index].evaluates_many:
            return self._by_own_program
        # A kernel that runs the user's code is traced for one form of tuning, and must keep it.
        if problem.traced_kernel or not problem.parts[index].kernel.uses_gradient:
            return None
        return partial(self._by_starting, index)

    @cached_property
    def _density(self) -> Density | None:
        try:
            return Density(self._problem.model, with_gradient=True)
        except (TypeError, ValueError, NotImplementedError):
            return None

    def _by_own_program(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """NaN, at no cost, if the density has no gradient."""
        if self._density is None:
            return np.full(len(rows), np.nan), np.full(rows.shape, np.nan)
        with heeding(None):
            logdensity, gradient = self._density(rows)
        self.work += Work(0, len(rows), len(rows))
        return logdensity, gradient

    def _by_starting(self, index: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values outside the part's block are those of the best chain."""
        best = self._window.logdensity[-1].argmax()
        points = jax.tree.map(lambda a: np.tile(a[-1, :, best], (len(rows), 1)), self._window.point)
        points.real[:, self._problem.parts[index].columns] = rows
        # Tuning is half updated, so Ctrl-C must wait.
        with heeding(None):
            record = self._start_at(points)
        self.work += Work(0, len(rows), len(rows))
        return record.logdensity, record.observed[index].feedback.gradient
