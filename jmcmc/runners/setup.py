"""A model and a kernel, checked against each other, with the compiled programs that serve them."""

import weakref
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jmcmc.kernels.base import Kernel, State, Tally, Ticks
from jmcmc.kernels.bound import check_needs_no_density, layout_for
from jmcmc.kernels.checks import check_function
from jmcmc.kernels.hmc import HMC
from jmcmc.kernels.nuts import NUTS
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.model.adapters.black_box import BlackBox
from jmcmc.model.arrays import PyTree, shapes_of
from jmcmc.model.data import Data
from jmcmc.model.host_calls import HostCalls
from jmcmc.model.layout import Layout, Point
from jmcmc.model.model import Function, Model
from jmcmc.model.target import Target
from jmcmc.runners.core import Stepper
from jmcmc.runners.traced_kernel import TracedKernel, runs_users_code
from jmcmc.tracing.cache import Recent
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.traced import Traced

FEWEST_FOR_HMC = 16

_programs: Recent[Recent[Any]] = Recent()
# Densities that last needed the values of their data's integers; knowing it saves a trace.
_need_integers: weakref.WeakSet[Function] = weakref.WeakSet()


@dataclass(frozen=True, eq=False)
class Setup:
    """The process that ``sample`` runs. Its ``shared`` argument is ``(tuning, constants)``."""

    model: Model
    kernel: Kernel
    # The kernel's own steps, traced for this call, if they run any of the user's code.
    traced_kernel: TracedKernel | None

    @classmethod
    def of(cls, model: Model, kernel: Kernel) -> "Setup":
        own = runs_users_code(kernel)
        return cls(model, kernel, TracedKernel.of(kernel, model) if own else None)

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @cached_property
    def constants(self) -> dict[str, PyTree]:
        """Every array that a step reads and that all chains share, other than the tuning."""
        return {name: traced.constants for name, traced in self._traces.items()}

    @cached_property
    def programs(self) -> Recent[Any]:
        """Shared with every setup that differs only in its constants and numeric settings."""
        key: Hashable = tuple(traced.graph.key for traced in self._traces.values())
        if self.traced_kernel:
            key = key, *jax.tree.leaves(self.kernel.noise(self.layout))
        else:
            settings, structure = jax.tree.flatten(self.kernel)
            key = key, structure, tuple(np.asarray(setting).dtype for setting in settings)
        return _programs.get((self.model.key, key), lambda: Recent(8))

    @property
    def workspace(self) -> int:
        return max(traced.graph.workspace for traced in self._traces.values())

    @property
    def host_calls(self) -> HostCalls | None:
        """None unless a step calls Python."""
        calls = any(traced.graph.calls_host for traced in self._traces.values())
        return self.model.host_calls if calls else None

    def kernel_and_target(self, constants: dict[str, PyTree]) -> tuple[Kernel, Target]:
        """What takes a step inside a program, given that program's own ``constants``."""
        kernel = self.traced_kernel.given(constants) if self.traced_kernel else self.kernel
        return kernel, self.model.target(constants["density"])

    def start(self, point: Point, shared: PyTree) -> tuple[State, Tally]:
        tuning, constants = shared
        kernel, target = self.kernel_and_target(constants)
        state, tally = kernel.start(target, point, tuning)
        return state._replace(tuning=None), tally

    def stepper(self, shared: PyTree) -> Stepper:
        tuning, constants = shared
        kernel, target = self.kernel_and_target(constants)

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
            self.kernel.noise(self.layout),
            untuned(lambda state, noise: kernel.advance(target, state, noise)),
            self.record,
            ticks
            and Ticks(tuned(ticks.begin), tuned(ticks.tick), ticks.is_done, untuned(ticks.finish)),
            _uses_gradient(self.kernel, self.layout),
        )

    def record(self, state: State) -> PyTree:
        return {
            "point": state.position,
            "logdensity": state.logdensity,
            "stats": state.stats,
            "observed": self.kernel.observe(state),
        }

    @cached_property
    def _traces(self) -> dict[str, Traced]:
        return {"density": self.model.density} | (
            self.traced_kernel.traces if self.traced_kernel else {}
        )


@dataclass(frozen=True)
class Prepared:
    setup: Setup

    @property
    def kernel(self) -> Kernel:
        return self.setup.kernel

    def initial_tuning(self) -> PyTree:
        return self.kernel.initial_tuning(self.setup.layout)

    def with_kernel(self, kernel: Kernel) -> "Prepared":
        """The same model, under the kernel that tuning made of this one."""
        return replace(self, setup=Setup.of(self.setup.model, kernel))


def prepare(
    logdensity: Function | None,
    position: PyTree,
    kernel: Kernel | None,
    *,
    chains: int,
    constraints: Any = None,
    data: PyTree = None,
    extras: dict[str, Function] | None = None,
    around: Callable[[Kernel], Kernel] = lambda kernel: kernel,
) -> Prepared:
    """Trace and check a model. If no kernel is given, it gets ``around(a default kernel)``."""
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
    default = RandomWalk() if isinstance(logdensity, BlackBox) else gradient_kernel(chains)
    first = kernel or around(default)

    def build(data: Data) -> Prepared:
        layout = _layout(first, position, constraints, data)
        if logdensity is None:
            check_needs_no_density(first, layout)
        gradient = _uses_gradient(first, layout)
        model = Model.of(
            logdensity, extras, layout, data, gradient=gradient, may_lack_gradient=kernel is None
        )
        setup = Setup.of(model, first if model.has_gradient == gradient else around(RandomWalk()))
        refuse_tracers(setup.constants, model.extras and model.extras.constants)
        return Prepared(setup)

    return _with_integers_as_needed(build, logdensity, data)


def gradient_kernel(chains: int) -> Kernel:
    return HMC() if chains >= FEWEST_FOR_HMC else NUTS()


def _with_integers_as_needed(
    build: Callable[[Data], Prepared], logdensity: Function | None, given: PyTree
) -> Prepared:
    """Python integers in the data are traced like the rest, unless the model needs their values."""
    with suppress(TypeError, IndexError, AttributeError):
        if logdensity in _need_integers:
            return build(Data(given, fix_integers=True))
    data = Data(given)
    try:
        return build(data)
    except (TypeError, IndexError):
        if not data.has_integers:
            raise
    prepared = build(Data(given, fix_integers=True))
    if logdensity is not None:
        with suppress(TypeError):  # it cannot be hashed, or weakly referred to
            _need_integers.add(logdensity)
    return prepared


def _layout(kernel: Kernel, position: PyTree, constraints: Any, data: Data) -> Layout:
    """A user's conditional, which decides whether an integer start stays one, may read the data."""
    layout = Layout.of(position, constraints)
    if not (layout.whole_size and runs_users_code(kernel)):
        return layout_for(kernel, position, constraints, None)
    found: list[Layout] = []
    data.trace(
        lambda data: found.append(layout_for(kernel, shapes_of(position), constraints, data))
    )
    return found[0]


def _uses_gradient(kernel: Kernel, layout: Layout) -> bool:
    return any(part.kernel.uses_gradient for part in kernel.parts(layout))
