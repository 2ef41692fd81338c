"""A model and a kernel, checked against each other once and remembered with their programs."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jmcmc.kernels.base import Kernel, State, Tally, Ticks
from jmcmc.kernels.bound import check_needs_no_density, layout_for
from jmcmc.kernels.checks import check_function
from jmcmc.kernels.hmc import HMC
from jmcmc.kernels.noise import noise_from_key
from jmcmc.kernels.nuts import NUTS
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.model.arrays import Array, PyTree, default_float, shapes_of, signature
from jmcmc.model.data import Skeleton, split_data
from jmcmc.model.identity import Recent, identify
from jmcmc.model.layout import Layout, Point
from jmcmc.model.survey import Survey, survey
from jmcmc.model.target import Target
from jmcmc.model.tracing import explained
from jmcmc.runners.core import Stepper

FEWEST_FOR_HMC = 16

Function = Callable[..., PyTree]


@dataclass(frozen=True, eq=False)
class Setup:
    """The process that ``sample`` runs. Its ``shared`` argument is ``(tuning, data arrays)``.

    ``kernel`` stands for any kernel of its structure: numeric settings come in the tuning.
    """

    logdensity: Function | None
    # Functions of a position whose values are stored beside the draws.
    extras: dict[str, Function]
    kernel: Kernel
    layout: Layout
    skeleton: Skeleton
    survey: Survey
    extras_survey: Survey | None
    programs: Recent[Any] = field(default_factory=lambda: Recent(8))

    @property
    def workspace(self) -> int:
        return self.survey.workspace

    @property
    def calls_host(self) -> bool:
        return self.survey.calls_host

    @property
    def uses_gradient(self) -> bool:
        return any(part.kernel.uses_gradient for part in self.kernel.parts(self.layout))

    def target(self, arrays: list[Array]) -> Target:
        return Target.of(self.logdensity, self.layout, self.skeleton.fill(arrays))

    def start(self, point: Point, shared: PyTree) -> tuple[State, Tally]:
        tuning, arrays = shared
        state, tally = self.kernel.start(self.target(arrays), point, tuning)
        return state._replace(tuning=None), tally

    def stepper(self, shared: PyTree) -> Stepper:
        tuning, arrays = shared
        target, kernel = self.target(arrays), self.kernel

        # All chains share the tuning, so it joins each state only for the length of a step.
        def tuned(function: Function) -> Function:
            return lambda state, other: function(state._replace(tuning=tuning), other)

        def untuned(function: Function) -> Function:
            def call(state: State, other: PyTree) -> tuple[State, Tally]:
                state, tally = tuned(function)(state, other)
                return state._replace(tuning=None), tally

            return call

        ticks = kernel.ticks(target)
        return Stepper(
            kernel.noise(self.layout),
            untuned(lambda state, noise: kernel.advance(target, state, noise)),
            self.record,
            ticks
            and Ticks(tuned(ticks.begin), tuned(ticks.tick), ticks.is_done, untuned(ticks.finish)),
            self.uses_gradient,
        )

    def record(self, state: State) -> PyTree:
        return {
            "point": state.position,
            "logdensity": state.logdensity,
            "stats": state.stats,
            "observed": self.kernel.observe(state),
        }


@dataclass(frozen=True)
class Prepared:
    """A setup, with this call's own kernel settings and data."""

    setup: Setup
    kernel: Kernel
    arrays: list[Array]

    def initial_tuning(self) -> PyTree:
        return self.kernel.initial_tuning(self.setup.layout)


_setups: Recent[Setup | None] = Recent()


def prepare(
    logdensity: Function | None,
    position: PyTree,
    kernel: Kernel | None,
    *,
    chains: int,
    constraints: Any = None,
    data: PyTree = None,
    extras: dict[str, Function] | None = None,
) -> Prepared:
    """Check a model, and choose its kernel if none is given. Traces only what is new."""
    extras = extras or {}
    if kernel is not None and not isinstance(kernel, Kernel):
        raise TypeError(
            f"kernel must be an unbound kernel, such as jmcmc.RandomWalk(); got {kernel!r}. "
            "Wrap a step(position, key) of your own in jmcmc.Transition."
        )
    if logdensity is not None or kernel is None:
        check_function("logdensity", logdensity, "position -> log density")
    for name, function in extras.items():
        check_function(name, function, "of the position")
    chosen = kernel or gradient_kernel(chains)
    settings, structure = jax.tree.flatten(chosen)
    rules, rule_structure = jax.tree.flatten(constraints)
    key: Hashable = (
        identify(logdensity, *extras.values(), *_functions_of(chosen)),
        (tuple(extras), kernel is None, structure, tuple(np.asarray(s).dtype for s in settings)),
        (signature(position), rule_structure, tuple(map(repr, rules)), default_float()),
    )

    def attempt(fix_integers: bool) -> Prepared | None:
        skeleton, arrays = split_data(data, fix_integers=fix_integers)

        def build() -> Setup | None:
            try:
                return _build(
                    logdensity,
                    extras,
                    chosen,
                    kernel is None,
                    position,
                    constraints,
                    skeleton,
                    arrays,
                )
            except (TypeError, IndexError):
                if fix_integers or not any(isinstance(v, int) for v in jax.tree.leaves(data)):
                    raise
                return None

        setup = _setups.get((key, skeleton, signature(arrays)), build)
        return None if setup is None else Prepared(setup, kernel or setup.kernel, arrays)

    # Python integers in the data are traced like the rest, unless the model needs their values.
    prepared = attempt(False) or attempt(True)
    assert prepared is not None
    return prepared


def gradient_kernel(chains: int) -> Kernel:
    return HMC() if chains >= FEWEST_FOR_HMC else NUTS()


def _functions_of(kernel: Kernel) -> list[Function]:
    own = [value for value in vars(kernel).values() if callable(value)]
    return own + [f for member in getattr(kernel, "kernels", ()) for f in _functions_of(member)]


def _build(
    logdensity: Function | None,
    extras: dict[str, Function],
    kernel: Kernel,
    is_default: bool,
    position: PyTree,
    constraints: Any,
    skeleton: Skeleton,
    arrays: list[Array],
) -> Setup:
    shapes = shapes_of(arrays)
    found = []
    jax.eval_shape(
        lambda arrays: found.append(
            layout_for(kernel, position, constraints, skeleton.fill(arrays))
        ),
        shapes,
    )
    (layout,) = found
    if logdensity is None:
        check_needs_no_density(kernel, layout)
    point = shapes_of(layout.flatten(position))

    def density(point: Point, arrays: list[Array]) -> Array:
        return Target.of(logdensity, layout, skeleton.fill(arrays)).logdensity(point)

    surveyed = survey(density, point, shapes)
    if is_default and surveyed.may_lack_gradient:
        try:
            jax.eval_shape(jax.grad(density), point, shapes)
        except (TypeError, ValueError, NotImplementedError):
            kernel = RandomWalk()
    extras_survey = None
    if extras:
        evaluate = extras_function(extras, skeleton)
        extras_survey = survey(evaluate, layout.shapes(), shapes)
    setup = Setup(logdensity, extras, kernel, layout, skeleton, surveyed, extras_survey)
    if _functions_of(kernel):
        setup = _with_proposals_surveyed(setup, point, shapes)
    return setup


def _with_proposals_surveyed(setup: Setup, point: Point, shapes: PyTree) -> Setup:
    """Users' proposals and conditionals can fail, or be large, as their densities can."""
    kernel, layout = setup.kernel, setup.layout

    def propose(point: Point, arrays: list[Array]) -> PyTree:
        target = setup.target(arrays)
        state, _ = kernel.start(
            target, point, jax.tree.map(jax.numpy.asarray, kernel.initial_tuning(layout))
        )
        noise = noise_from_key(kernel.noise(layout), jax.random.key(0))
        return kernel.advance(target, state, noise)[0].position

    return replace(setup, survey=survey(propose, point, shapes))


def extras_function(extras: dict[str, Function], skeleton: Skeleton) -> Function:
    """``(position, data arrays) -> {name: values}`` for derived values and log likelihoods."""

    def evaluate(position: PyTree, arrays: list[Array]) -> dict[str, PyTree]:
        data = skeleton.fill(arrays)
        values = {}
        for name, function in extras.items():
            with explained(name):
                returned = function(position) if data is None else function(position, data)
            if name == "derived" and not isinstance(returned, dict):
                raise TypeError(
                    'derived must return a dict, such as {"ratio": a / b}; '
                    f"it returned {type(returned).__name__}."
                )
            values[name] = jax.tree.map(jax.numpy.asarray, returned)
        return values

    return evaluate
