"""A user's own rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.kernels.settings import check_function
from jmcmc.model.arrays import PyTree, shapes_of
from jmcmc.problem.problem import Record
from jmcmc.rules.rule import Rule, RunInfo, Verdict
from jmcmc.rules.window import Window
from jmcmc.runners.output import Output


class Draws(NamedTuple):
    """What the test of ``Until`` is given."""

    draws: PyTree
    logdensity: np.ndarray


@dataclass(frozen=True, repr=False)
class Until(Rule):
    """Tune, freeze, and stop when a function of your own passes a window of draws.

    The first window is 16 steps long, and each is twice as long as the last. Up to 256 evenly
    spaced draws are shown of it.

    Args:
        test: ``test(window) -> bool``, in plain Python. ``window.draws`` is shaped like
            ``Run.draws``, and ``window.logdensity`` is ``(chain, draw)``.
        max_steps: Give up here, with ``converged=False``. The default is that of ``Auto``.

    >>> rule = Until(lambda window: abs(window.draws.mean()) < 0.1, max_steps=1000)
    """

    test: Callable[[Any], bool]
    runs_user_code = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_function("test", self.test, "window -> bool")

    def __repr__(self) -> str:
        # With no address in it, so that it is the same on every host.
        return f"Until({self._name}, max_steps={self.max_steps})"

    def judge(self, run: RunInfo, window: Window, tuning: PyTree) -> Verdict:
        records = Record(window.point, window.logdensity, {}, [])
        output = Output(run.problem, shapes_of(records), extras=bool(run.problem.deterministic))
        # Copies, so that the test may change them.
        shown = jax.tree.map(lambda array: np.moveaxis(array, -1, 0).copy(), output.of(records))
        passed = self.test(
            Draws(run.problem.with_deterministic(shown)["draws"], shown["stats"]["lp"])
        )
        if np.shape(passed) or np.asarray(passed).dtype != bool:
            raise TypeError(
                f"Until's test must return True or False; {self._name} returned {passed!r}. "
                "Compare with a threshold, and join several answers with all() or any()."
            )
        return Verdict("" if passed else f"the test {self._name} never passed")

    @property
    def _name(self) -> str:
        return str(getattr(self.test, "__name__", type(self.test).__name__))
