"""What each kind of kernel learns from a window, as init, update and finish on a dict."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import numpy as np

from jmcmc.adaptation import points as pool
from jmcmc.adaptation.covariance import fit_covariance, marginal_scales, relative_size
from jmcmc.adaptation.fisher import fit_fisher
from jmcmc.adaptation.step_size import StepSize, excess, trajectory_excess
from jmcmc.adaptation.trajectory import Trajectory
from jmcmc.kernels.adaptive import optimal_acceptance
from jmcmc.kernels.base import Part
from jmcmc.kernels.componentwise import Componentwise
from jmcmc.kernels.hamiltonian import Hamiltonian
from jmcmc.kernels.hmc import MOST_STEPS
from jmcmc.kernels.mala import MALA
from jmcmc.kernels.metric import colour_transposed
from jmcmc.kernels.pace import FIRST_REACH
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.model.arrays import PyTree

# explore: each chain has its own step size. learn: all share one. polish: the metric is final.
Phase = Literal["explore", "learn", "polish", "frozen"]
Memory = dict[str, Any]

_EXPLORING_STEPS = 6
# In sds of the momentum. An unstable trajectory still gains the energy that marks a divergence.
_LEAST_TOP_SPEED = 24.0
_MOST_FORCES = 256


class Lesson(NamedTuple):
    """One part's view of a window, for the chains in the bulk; ``elapsed`` counts all tuning."""

    phase: Phase
    steps: int
    elapsed: int
    real: np.ndarray
    observed: dict[str, np.ndarray]

    @property
    def taken(self) -> np.ndarray:
        """``(snapshot, chain)`` flags for the steps that ran this part, and not another."""
        return self.observed.get("taken", np.ones(self.real[:, 0].shape, bool))


@dataclass(frozen=True)
class Learner:
    """The learner of a part that has nothing to learn."""

    part: Part

    # Whether it has any setting to tune.
    tunes: ClassVar[bool] = False

    def init(self) -> Memory:
        return {}

    def window_steps(self, phase: Phase, chains: int) -> int:
        """The shortest window that shows enough; 0 if there is nothing to see."""
        return 0

    def update(self, memory: Memory, lesson: Lesson) -> Memory:
        return memory

    def end_exploring(self, memory: Memory) -> Memory:
        """Move the chains' typical pace into the shared step size."""
        if "pace" not in memory:
            return memory
        return memory | {"step": StepSize.at(memory["step"].value * memory["pace"]), "pace": 1.0}

    def scales(self, memory: Memory) -> np.ndarray:
        """The scale learned for each of the part's real values, or zeros."""
        if "metric" in memory:
            return marginal_scales(memory["metric"])
        return np.zeros(self.part.layout.size) + (memory["step"].value if memory else 0)

    def is_settled(self, memory: Memory) -> bool:
        """Whether the acceptance is near its target, and the metric has stopped changing."""
        steady = "step" not in memory or np.median(abs(memory["step"].error)) < 0.6
        return bool(steady and memory.get("change", 0.0) < 0.25)

    def learned(self, memory: Memory, phase: Phase) -> dict[str, Any]:
        return {}

    def finish(self, memory: Memory, phase: Phase) -> PyTree:
        """The kernel's tuning for a window in this phase."""
        initial = self._untuned
        learned = {k: v for k, v in self.learned(memory, phase).items() if k in initial}
        return jax.tree.map(lambda old, new: np.asarray(new, old.dtype), initial, initial | learned)

    @cached_property
    def _untuned(self) -> PyTree:
        return self.part.kernel.initial_tuning(self.part.layout)

    def _initial(self) -> PyTree:
        return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), self._untuned)


class ChainLearner(Learner):
    """RAM and AM learn inside the kernel, and need only be told when to stop."""

    tunes = True

    def window_steps(self, phase: Phase, chains: int) -> int:
        return 50 * self.part.layout.size + 50

    def learned(self, memory: Memory, phase: Phase) -> dict[str, Any]:
        return {"adapting": phase != "frozen"}


class CoordinateLearner(Learner):
    tunes = True

    def init(self) -> Memory:
        return {"step": StepSize.at(self._initial()["step_size"])}

    def window_steps(self, phase: Phase, chains: int) -> int:
        return max(5, math.ceil((20 if phase == "explore" else 80) / chains))

    def update(self, memory: Memory, lesson: Lesson) -> Memory:
        rates = lesson.observed["acceptance"].mean((0, 2), where=lesson.taken[:, None])
        error = excess(rates, optimal_acceptance(1))
        return {"step": memory["step"].steered(error, slope=1.3, widest=10)}

    def is_settled(self, memory: Memory) -> bool:
        return bool(abs(memory["step"].error).max() < 1)

    def learned(self, memory: Memory, phase: Phase) -> dict[str, Any]:
        return {"step_size": memory["step"].value}


class _MetricLearner(Learner):
    tunes = True
    sds_in_reach: ClassVar[float] = 4

    def init(self) -> Memory:
        tuning = self._initial()
        step = StepSize.at(tuning["step_size"])
        return {"metric": tuning["metric"], "step": step, "pace": 1.0, "history": []}

    def learned(self, memory: Memory, phase: Phase) -> dict[str, Any]:
        learned = {"metric": memory["metric"], "step_size": memory["step"].value}
        if memory["history"]:
            spans = self.sds_in_reach * marginal_scales(memory["metric"])
            learned["reach"] = np.maximum(spans, FIRST_REACH)
        return learned | {"exploring": phase == "explore"}

    @staticmethod
    def _typical_pace(lesson: Lesson) -> float:
        paces = lesson.observed["pace"][lesson.taken]
        return float(np.exp(np.median(np.log(paces[len(paces) // 2 :], dtype=np.float64))))

    @staticmethod
    def _refitted(memory: Memory, metric: PyTree, worth: float) -> Memory:
        """Also notes by how much, beyond noise, the scales have lately been moving."""
        moved = abs(np.log(marginal_scales(metric) / marginal_scales(memory["metric"]))).max()
        change = max(moved - 2 / math.sqrt(worth), 0.0) + memory.get("change", 0.0) / 2
        return memory | {"metric": metric, "change": min(change, 2.0)}


class WalkLearner(_MetricLearner):
    # Its metric is the spread of the chains, which the jitter of their starts inflates.
    sds_in_reach = 2

    def window_steps(self, phase: Phase, chains: int) -> int:
        size = self.part.layout.size
        if phase == "explore":
            return max(10, size, math.ceil(20 / chains))
        return max(10, 2 * size, math.ceil(max(10 * size * min(size, 100), 200) / chains))

    def update(self, memory: Memory, lesson: Lesson) -> Memory:
        size, step = self.part.layout.size, memory["step"]
        if lesson.phase == "explore":
            memory = memory | {"pace": self._typical_pace(lesson)}
        else:
            rate = lesson.observed["acceptance"].mean(where=lesson.taken)
            error = excess(rate, optimal_acceptance(size))
            step = step.steered(error, slope=2.6 - 1.3 / size, widest=5)
        if lesson.phase != "polish":
            history = [*memory["history"], pool.Points.of(lesson.real, None, lesson.steps)]
            time = 3.0 * size + 1
            history = pool.recent(history, max(50 * size, 400), time, lesson.elapsed / 2)
            worth = pool.worth(history, time)
            metric = fit_covariance(
                memory["metric"], pool.stacked([p.real for p in history]), worth
            )
            step = step.scaled(relative_size(memory["metric"], metric))
            memory = self._refitted(memory | {"history": history}, metric, worth)
        return memory | {"step": step}


class GradientLearner(_MetricLearner):
    @property
    def _kernel(self) -> Any:
        return self.part.kernel

    def init(self) -> Memory:
        kernel = self._kernel
        memory = super().init() | {"target": kernel.target_acceptance or kernel.default_acceptance}
        if getattr(kernel, "tunes_length", False):
            memory |= {"trajectory": Trajectory.initial(self.part.layout.size), "most_steps": 0}
        return memory

    def window_steps(self, phase: Phase, chains: int) -> int:
        return max(
            5, math.ceil(10 / chains) if phase == "explore" else min(math.ceil(120 / chains), 60)
        )

    def update(self, memory: Memory, lesson: Lesson) -> Memory:
        tunes_step, exploring = self._kernel.step_size is None, lesson.phase == "explore"
        if tunes_step and exploring:
            memory = memory | {"pace": self._typical_pace(lesson)}
        elif tunes_step:
            memory = self._steered(memory, lesson)
        if "trajectory" in memory:
            memory = self._lengthened(memory, lesson)
        if lesson.phase != "polish":
            memory = self._reshaped(memory, lesson)
        # Chains that are still far out must fall faster than any in the bulk.
        force = _largest_force(memory["metric"], lesson.observed["gradient"][-1, :, :_MOST_FORCES])
        return memory | {"top_speed": max(_LEAST_TOP_SPEED, 3 * force)}

    def _reshaped(self, memory: Memory, lesson: Lesson) -> Memory:
        """Refit the metric, and the direction by which trajectories are measured."""
        tunes_step, exploring = self._kernel.step_size is None, lesson.phase == "explore"
        taken = lesson.observed.get("taken")
        latest = pool.Points.of(lesson.real, lesson.observed["gradient"], lesson.steps, taken)
        if len(latest.real) < 2:
            return memory
        wanted = max(10 * self.part.layout.size * ("factor" in memory["metric"]), 1000)
        most_steps = lesson.elapsed / (4 if exploring else 2)
        history = pool.recent([*memory["history"], latest], wanted, 2.0, most_steps)
        real = pool.stacked([points.real for points in history])
        memory = memory | {"history": history}
        if isinstance(self._kernel.metric, str):
            gradient = pool.stacked([p.gradient for p in history if p.gradient is not None])
            metric, boldness = fit_fisher(memory["metric"], real, gradient, 100 if exploring else 2)
            memory = self._refitted(memory, metric, pool.worth(history, 2.0))
            if tunes_step:
                memory["step"] = memory["step"].scaled(boldness)
        if "trajectory" in memory:
            memory["trajectory"] = memory["trajectory"].aimed(memory["metric"], real)
        return memory

    def _steered(self, memory: Memory, lesson: Lesson) -> Memory:
        observed, taken = lesson.observed, lesson.taken
        target, seen = memory["target"], (observed["acceptance"], observed["outside"])
        # At a step size that is too large anyway, trouble says nothing about the geometry.
        is_open = self._kernel.target_acceptance is None and not isinstance(self._kernel, MALA)
        if is_open and trajectory_excess(*seen, target, taken) > -0.5:
            target = max(target, min(1 - 0.6 * (1 - target), _needed_target(lesson)))
        error = trajectory_excess(*seen, target, taken)
        step = memory["step"].steered(error, slope=1.0 + self._kernel.error_order, widest=2)
        # A raised target keeps the tuning from counting as settled.
        change = memory.get("change", 0.0) + 0.6 * (target > memory["target"])
        if not isinstance(self._kernel.metric, str):
            change /= 2
        return memory | {"step": step, "target": target, "change": change}

    def _lengthened(self, memory: Memory, lesson: Lesson) -> Memory:
        """The cap on steps is lifted by degrees, since early estimates of the spread are wild."""
        if lesson.phase == "explore":
            return memory | {"most_steps": 0}
        jump = np.where(lesson.taken[:, None], lesson.observed["jump"], 0)
        outside = lesson.observed["outside"].mean(where=lesson.taken)
        trajectory = memory["trajectory"].climbed(jump, outside)
        most_steps = min(2 * max(memory["most_steps"], 2 * _EXPLORING_STEPS), MOST_STEPS // 2)
        return memory | {"trajectory": trajectory, "most_steps": most_steps}

    def learned(self, memory: Memory, phase: Phase) -> dict[str, Any]:
        learned = super().learned(memory, phase)
        step_size = learned["step_size"]
        if phase != "explore":
            learned["top_speed"] = memory.get("top_speed", np.inf)
        if "trajectory" in memory:
            trajectory, most = memory["trajectory"], memory["most_steps"] or 2 * _EXPLORING_STEPS
            if phase == "explore":
                steps = np.clip(
                    trajectory.length / (step_size * memory["pace"]), 2, _EXPLORING_STEPS
                )
            else:
                steps = np.clip(trajectory.length / step_size, 1, most)
            learned |= {"length": steps * step_size, "centre": trajectory.centre}
            learned["direction"] = trajectory.direction
        elif phase == "explore":
            # Steps are counted from the shared step size, which is arbitrary while paces differ.
            learned["length"] = _EXPLORING_STEPS * step_size
        return learned


class StrandedLearner(GradientLearner):
    """For a gradient kernel whose settings are all given. If those cannot move chains from their
    starts, it tunes others to bring them to the bulk, and then forgets them."""

    tunes = False

    @cached_property
    def _kernel(self) -> Any:
        return self.part.kernel.having({"step_size": None, "metric": "auto"})

    def init(self) -> Memory:
        return {}

    def flies_off(self, observed: dict[str, np.ndarray]) -> bool:
        tuning = self._initial()
        kick = tuning["step_size"] / 2 * _largest_force(tuning["metric"], observed["gradient"])
        return bool(kick > _LEAST_TOP_SPEED)

    def begin_tuning(self) -> Memory:
        return super().init()

    def learned(self, memory: Memory, phase: Phase) -> dict[str, Any]:
        return super().learned(memory, phase) if memory else {}


def _largest_force(metric: PyTree, gradient: np.ndarray) -> float:
    """In whitened units, among ``(value, chain)`` gradients."""
    return float(np.nan_to_num(abs(colour_transposed(metric, gradient.T.astype(np.float64)))).max())


def _needed_target(lesson: Lesson) -> float:
    """How high the acceptance may be pushed, given the trouble that a window shows."""
    observed = lesson.observed
    diverging = observed["diverging"] & lesson.taken
    chains = diverging.shape[1]
    if diverging.any(0).sum() > chains // 200:
        return 0.98
    # Large energy errors foretell the rare divergences that a short window would miss.
    troubled = diverging | ((observed["acceptance"] < 1e-3) & ~observed["outside"] & lesson.taken)
    return 0.95 if troubled.any(0).sum() > chains // 100 else 0.0


def learner_for(part: Part) -> Learner:
    kernel = part.kernel
    if isinstance(kernel, RandomWalk) and not kernel.is_fixed:
        return WalkLearner(part) if kernel.adaptation is None else ChainLearner(part)
    if isinstance(kernel, Componentwise) and kernel.scale is None:
        return CoordinateLearner(part)
    if isinstance(kernel, Hamiltonian):
        is_open = kernel.step_size is None or isinstance(kernel.metric, str)
        if is_open or getattr(kernel, "tunes_length", False):
            return GradientLearner(part)
        return StrandedLearner(part)
    return Learner(part)
