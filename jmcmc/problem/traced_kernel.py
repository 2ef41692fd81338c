"""A kernel that runs the user's code, as a proposal, a conditional or a subclass does.

Its settings do not tell what such a kernel computes, so its steps are traced at every call, as the
density is.
"""

from dataclasses import dataclass, field, replace

import jax

from jmcmc.kernels.base import Kernel, initial_tuning
from jmcmc.kernels.noise import noise_shapes
from jmcmc.kernels.state import Counts, State
from jmcmc.model import losses
from jmcmc.model.arrays import PyTree
from jmcmc.model.layout import Point
from jmcmc.model.model import Model
from jmcmc.model.target import Target
from jmcmc.tracing.traced import Traced


@dataclass(frozen=True, eq=False)
class TracedKernel(Kernel):
    """Starts and steps by its traces, which hold the target too."""

    traces: dict[str, Traced]
    constants: dict[str, PyTree] = field(default_factory=dict)

    @classmethod
    def of(cls, kernel: Kernel, model: Model) -> "TracedKernel":
        layout = model.layout

        def traced(method: str, *arguments: PyTree) -> Traced:
            def call(data: PyTree, constants: PyTree, *own: PyTree) -> tuple[State, Counts]:
                state, counts = getattr(kernel, method)(model.target(constants, data), *own)
                return state._replace(tuning=None), counts

            with model.host_calls.collecting():
                return model.data.trace_with(call, model.density.constants, *arguments)

        start = traced("start", layout.point_shapes(), None)
        state = start.graph.result[0]._replace(tuning=initial_tuning(kernel, layout))
        step = traced("advance", state, noise_shapes(kernel.noise(layout)))
        model.closure_losses.update(losses.among_constants(kernel, step.own_constants, "kernel"))
        return cls({"start": start, "step": step})

    def given(self, constants: dict[str, PyTree]) -> "TracedKernel":
        return replace(self, constants=constants)

    def start(self, target: Target, point: Point, tuning: PyTree) -> tuple[State, Counts]:
        return self._replayed("start", tuning, point, None)

    def advance(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        return self._replayed("step", state.tuning, state, noise)

    def _replayed(self, name: str, tuning: PyTree, *arguments: PyTree) -> tuple[State, Counts]:
        state, counts = self.traces[name].graph(self.constants[name], *arguments)
        return state._replace(tuning=tuning), jax.tree.map(jax.numpy.int32, counts)


def users_steps(kernel: Kernel, model: Model) -> Traced:
    """From a position to what the user's proposals and conditionals return there."""

    def values(data: PyTree, position: PyTree) -> PyTree:
        target, point = model.target(model.density.constants, data), model.layout.flatten(position)
        key = jax.random.key(0, impl="threefry2x32")
        parts = kernel.parts(model.layout)
        return [part.kernel.user_values(*part.seeing(target, point), key) for part in parts]

    with model.host_calls.collecting():
        return model.data.trace(values, model.layout.shapes())
