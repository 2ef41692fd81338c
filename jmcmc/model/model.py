"""The user's functions, traced once for a call, and the constants that they read."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp

from jmcmc.errors import first_line
from jmcmc.model import losses
from jmcmc.model.adapters.black_box import BlackBox
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.data import Data
from jmcmc.model.force import is_worth_rounding, rounded_gradient, value_and_gradient
from jmcmc.model.host_calls import HostCalls
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target, called
from jmcmc.tracing.cost import Operations
from jmcmc.tracing.errors import UntraceableError, explained
from jmcmc.tracing.precision import current_precision
from jmcmc.tracing.settings import full_products
from jmcmc.tracing.sufficient.summarise import summarised
from jmcmc.tracing.traced import Traced, trace

Function = Callable[..., PyTree]


@dataclass(frozen=True, eq=False)
class Model:
    """``density`` maps a Point to its log density, and to the gradient too if ``has_gradient``.

    It is the user's own trace, ``written``, or the same function from sufficient statistics.
    ``as_called`` is their function of a position and nothing more, to hold the sampler against.
    """

    layout: Layout
    data: Data
    written: Traced
    density: Traced
    as_called: Traced | None
    has_gradient: bool
    # Maps a position to the values that are stored beside the draws, by the argument's name.
    extras: Traced | None
    host_calls: HostCalls
    closure_losses: dict[str, losses.Loss] = field(default_factory=dict)
    has_density: bool = True
    # How many will run on it, if that is known.
    chains: int | None = None

    @classmethod
    @full_products()
    def of(
        cls,
        logdensity: Function | None,
        extras: dict[str, Function],
        layout: Layout,
        data: Data,
        *,
        gradient: bool,
        may_lack_gradient: bool = False,
    ) -> "Model":
        host_calls = HostCalls()
        with host_calls.collecting():
            try:
                density = _density(logdensity, layout, data, gradient)
            except (TypeError, ValueError, NotImplementedError) as error:
                # A derivative's own rule may be all that needs float32.
                wants_float32 = current_precision().has_fallback and "32" in str(error)
                if not gradient or wants_float32 or isinstance(error, UntraceableError):
                    raise
                # A fault of the density itself is raised here.
                density, gradient = _density(logdensity, layout, data, False), False
                if not may_lack_gradient:
                    raise _no_gradient(error) from error
            as_called, found = None, {}
            if not (logdensity is None or isinstance(logdensity, BlackBox)):
                as_called = data.trace(partial(called, logdensity), layout.shapes())
                found = losses.among_constants(logdensity, density.own_constants)
        return cls(
            layout,
            data,
            written=density,
            density=summarised(density, layout.point_shapes()),
            as_called=as_called,
            has_gradient=gradient,
            extras=data.trace(_extras(extras), layout.shapes()) if extras else None,
            host_calls=host_calls,
            closure_losses=found,
            has_density=logdensity is not None,
        )

    def with_data(self, data: Data) -> "Model":
        """For data of the same outline, if its arrays are no more than arguments of the traces."""
        written, extras = data.into(self.written), self.extras and data.into(self.extras)
        density = written
        if self.is_summarised:
            density = summarised(written, self.layout.point_shapes())
        other = replace(self, data=data, written=written, density=density, extras=extras)
        other = replace(other, as_called=self.as_called and data.into(self.as_called))
        if density.graph is self.density.graph:
            # What follows from the graph alone need not be worked out again.
            vars(other).update(rounds_force=self.rounds_force, operations=self.operations)
        return other

    @property
    def is_summarised(self) -> bool:
        return self.density is not self.written

    @property
    def losses(self) -> list[losses.Loss]:
        return list((self.data.losses | self.closure_losses).values())

    @property
    def key(self) -> Hashable:
        """Equal for models whose densities differ only in their constants."""
        leaves = [(leaf.name, leaf.free_shape, leaf.dtype) for leaf in self.layout.leaves]
        graph, layout = self.density.graph, self.layout
        return graph.key, layout.structure, layout.dtype, self.rounds_force, *leaves

    @cached_property
    def operations(self) -> Operations:
        """The cost of one evaluation of ``density``."""
        return self.density.graph.operations()

    def narrow_black_box_data(self) -> None:
        """Give black boxes their data as a JAX density gets it, and note what that loses."""
        for call in self.host_calls.calls:
            call.data = Data(call.data).narrowed()
        self.data.note_all_losses()

    def target(self, constants: list[Array], data: PyTree = None) -> Target:
        """The target with these in place of the density's constants."""
        layout, arguments = self.layout, () if data is None else (data,)

        def evaluate(point: Point) -> Any:
            if self.rounds_force:
                return value_and_gradient(self.density.graph, constants, point)
            return self.density.graph(constants, point)

        target = Target.differentiated(layout, evaluate, arguments)
        target = replace(target, has_black_box=bool(self.host_calls.calls))
        if not self.has_gradient:
            return target
        # The compiler drops the gradient where only the value is used.
        value = lambda point: evaluate(point)[0]
        rounded = partial(rounded_gradient, self.density.graph, constants)
        cheap = rounded if self.rounds_force else None
        return replace(target, logdensity=value, with_gradient=evaluate, cheap_force=cheap)

    @cached_property
    def rounds_force(self) -> bool:
        """Whether HMC has a float32 gradient to take inside its trajectories."""
        return self.has_gradient and is_worth_rounding(self.density, self.layout, self.chains)


def _density(logdensity: Function | None, layout: Layout, data: Data, gradient: bool) -> Traced:
    """With its gradient in one trace, since a derivative's own rule may read constants too."""

    def evaluate(data: PyTree, point: Point) -> Any:
        target = Target.of(logdensity, layout, data)
        return target.with_gradient(point) if gradient else target.logdensity(point)

    if isinstance(logdensity, BlackBox):
        return trace(lambda point: evaluate(data.given, point), layout.point_shapes())
    return data.trace(evaluate, layout.point_shapes())


def _no_gradient(error: Exception) -> TypeError:
    reason = first_line(error)
    if "black_box" in reason:
        return TypeError(reason)
    return TypeError(
        "JAX cannot differentiate logdensity, so MALA, HMC and NUTS cannot use it. Choose "
        f"RandomWalk or Componentwise, or give it a derivative with jax.custom_jvp. ({reason})"
    )


def _extras(extras: dict[str, Function]) -> Function:
    def evaluate(data: PyTree, position: PyTree) -> dict[str, PyTree]:
        values = {}
        for name, function in extras.items():
            with explained(name):
                returned = function(position) if data is None else function(position, data)
            if name == "derived" and not isinstance(returned, dict):
                raise TypeError(
                    'derived must return a dict, such as {"ratio": a / b}; '
                    f"it returned {type(returned).__name__}."
                )
            values[name] = jax.tree.map(jnp.asarray, returned)
        return values

    return evaluate
