"""Whether the program that runs is the user's own function: at the starts, and in the bulk."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from itertools import accumulate
from typing import Any, Protocol, Self, TypeVar

import jax
import numpy as np

from jmcmc.model.layout import Point
from jmcmc.model.names import named_leaves
from jmcmc.problem.problem import Problem
from jmcmc.runners.guarded import Guarded, check_indices
from jmcmc.runners.stopping import stoppable

# A gap in the log density counts if it is above this, and above so many times its rounding.
_LEAST_GAP, _ROUNDINGS = 0.01, 16
# Sums of many terms are rounded by about so many units of the last place.
_SUM_ULPS = 4
_CHAINS, _MOST_MOVES, _TWINS = 3, 16, 4


class _Rewritten(Protocol):
    def as_written(self) -> Self: ...


Result = TypeVar("Result")
Rewritten = TypeVar("Rewritten", bound=_Rewritten)


class SummaryDiffers(RuntimeError):
    """Whoever began the run begins it again, with a density that reads every row."""

    def __str__(self) -> str:
        return "Sufficient statistics lose digits of this model's density. Call sample again."


def summarised_if_sound(run: Callable[[Rewritten], Result], problem: Rewritten) -> Result:
    try:
        return run(problem)
    except SummaryDiffers:
        return run(problem.as_written())


class Agreement:
    """The user's own functions for one problem, which compile in the background.

    Its methods take points whose last axis is chains, and what the program found there.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self.layout, model = problem, problem.layout, problem.model
        self._own = model.as_called and Guarded(model.as_called, self.layout.shapes(), self._names)
        self._rows = None
        if model.is_summarised and model.has_gradient:
            unnamed = [""] * len(model.written.graph.jaxpr.invars)
            self._rows = Guarded(model.written, self.layout.point_shapes(), unnamed)

    @property
    def _names(self) -> list[str]:
        return [*self._problem.model.data.names, *named_leaves(self.layout.shapes())]

    @property
    def programs(self) -> list[Future[Any]]:
        return [self._own.program] if self._own else []

    def check_start(self, points: Point, logdensity: np.ndarray) -> None:
        model, first = self._problem.model, jax.tree.map(lambda array: array[:, 0], points)
        fault = self.difference(points, logdensity)
        for traced in filter(None, (model.extras, self._problem.users_steps)):
            self._called(lambda own=traced: check_indices(own, [self._at(first)], self._names))
        if fault and not model.is_summarised:
            raise ValueError(fault)

    def is_summary_sound(self, points: Point, logdensity: np.ndarray, gradient: Any) -> bool:
        """A gradient is judged by the changes that it foretells, from one chain to the others."""
        if self.difference(points, logdensity):
            return False
        if (rows := self._rows) is None or gradient is None:
            return True
        first = jax.tree.map(lambda array: array[:, 0], points)
        moves = (points.real[:, :_MOST_MOVES] - points.real[:, :1]).astype(np.float64)
        foretold = lambda point: rows(point)[1] @ moves
        expected = foretold(first)
        return self._is_rounding(gradient[:, 0] @ moves - expected, foretold, [first], [expected])

    @np.errstate(all="ignore")
    def difference(self, points: Point, logdensity: np.ndarray) -> str:
        """How the log densities differ, if they do. Raises for an index out of range."""
        if (called := self._problem.model.as_called) is None:
            return ""
        chains = np.unique(np.linspace(0, len(logdensity) - 1, _CHAINS).astype(int))
        chosen = [jax.tree.map(lambda array, c=chain: array[:, c], points) for chain in chains]
        ours, theirs = logdensity[chains], np.array(list(map(self._logdensity, chosen)))
        gaps = np.where(np.isfinite(ours - theirs), ours - theirs, np.nan)
        if called.graph.computes_in_float32:
            # Large terms in the data alone may be rounded differently, which changes no draw.
            gaps -= np.nan_to_num(np.fmin.reduce(gaps))
        if self._is_rounding(gaps, self._logdensity, chosen, list(theirs)):
            return ""
        worst = np.nanargmax(abs(ours - theirs))
        return (
            f"The sampler's log density is {ours[worst]:.8g} at a position where logdensity, "
            f"called again, gives {theirs[worst]:.8g}. It must give the same value at every call, "
            "with no random numbers, counters or clocks, and so must any custom derivative. If it "
            "does, the fault is jmcmc's or JAX's: please report it."
        )

    def _is_rounding(
        self, gaps: Any, function: Callable[[Point], Any], points: list[Point], values: list[Any]
    ) -> bool:
        """If the size of the function's values does not explain the gaps, it is evaluated again
        with its argument rounded in other ways."""
        is_narrow = self._problem.model.written.graph.computes_in_float32
        eps = np.finfo(np.float32 if is_narrow else self.layout.dtype).eps

        def roundings() -> Iterator[Any]:
            yield _SUM_ULPS * eps * np.fmax.reduce(np.abs(values))
            for point, value in zip(points, values, strict=True) if self.layout.size else ():
                for ulps in np.random.default_rng(0).integers(-2, 3, (_TWINS, self.layout.size)):
                    real = point.real + ulps * eps * np.maximum(np.abs(point.real), 1)
                    yield abs(function(point._replace(real=real.astype(self.layout.dtype))) - value)

        largest = accumulate(roundings(), np.fmax)
        return any(not (abs(gaps) > _LEAST_GAP + _ROUNDINGS * own).any() for own in largest)

    def _logdensity(self, point: Point) -> float:
        own = self._own
        assert own is not None
        value = self._called(lambda: own(self._at(point)))
        return float(value) + float(self.layout.log_jacobian(point))

    @np.errstate(all="ignore")
    def _at(self, point: Point) -> Any:
        return jax.tree.map(np.asarray, self.layout.unflatten(point))

    def _called(self, work: Callable[..., Any]) -> Any:
        return stoppable(work, may_be_slow=False, host_calls=self._problem.host_calls)
