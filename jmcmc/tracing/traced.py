"""A function as it is now: a jaxpr, and the constants that it read.

Nothing is guessed about what a function can see. It is run, on abstract values, at every call of
``sample``. Its constants become arguments of the compiled program, and the rest is that
program's key.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Var

from jmcmc.tracing import cost, jaxprs
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.fingerprint import Fingerprint, fingerprint
from jmcmc.tracing.freshness import fresh_jaxpr
from jmcmc.tracing.indices import Indexing, indexings
from jmcmc.tracing.precision import refuse_wide_callbacks
from jmcmc.tracing.settings import program_settings

_batched: LRUCache[Callable[..., Any]] = LRUCache()


@dataclass(frozen=True, eq=False)
class Graph:
    """What a function computes, without the values that it computes it from."""

    jaxpr: Jaxpr
    result: Any
    # Whether the jaxpr reads each of the given arrays, which come first among its inputs.
    reads: tuple[bool, ...]
    key: Hashable

    def __call__(self, constants: Sequence[Any], *arguments: Any) -> Any:
        """``constants`` has a value for each constant, then for each given array that is read."""
        own, inputs = self.inputs(constants, *arguments)
        outputs = jax.core.eval_jaxpr(self.jaxpr, own, *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.result), map(jnp.asarray, outputs))

    def inputs(self, constants: Sequence[Any], *arguments: Any) -> tuple[list[Any], list[Any]]:
        """The values of the jaxpr's constants, and of its inputs."""
        values, jaxpr = iter(constants), self.jaxpr
        own = [_as_read(variable, next(values)) for variable in jaxpr.constvars]
        given = [
            next(values) if is_read else _zeros(variable.aval)
            for variable, is_read in zip(jaxpr.invars, self.reads, strict=False)
        ]
        return own, [*given, *jax.tree.leaves(arguments)]

    def reads_as_float32(self, number: int) -> bool:
        """Whether the given array with this number is converted to float32 as it stands."""
        return any(
            equation.invars[0] is self.jaxpr.invars[number]
            and equation.params["new_dtype"] == np.float32
            for equation in self.jaxpr.eqns
            if equation.primitive.name == "convert_element_type"
        )

    def operations(self, outputs: Sequence[bool] | None = None) -> cost.Operations:
        """The cost of computing the flagged outputs, or all, from the arguments."""
        varying = [index >= len(self.reads) for index in range(len(self.jaxpr.invars))]
        return cost.operations(self.jaxpr, outputs or [True] * len(self.jaxpr.outvars), varying)

    @cached_property
    def workspace(self) -> int:
        """The size in bytes of the largest array that is computed from the arguments."""
        return jaxprs.largest_array(self.jaxpr, self.jaxpr.invars[len(self.reads) :])

    @cached_property
    def calls_host(self) -> bool:
        return bool(jaxprs.host_calls(self.jaxpr))

    @cached_property
    def indexings(self) -> list[Indexing]:
        return indexings(self.jaxpr)

    @cached_property
    def computes_in_float32(self) -> bool:
        results = (out.aval for one in jaxprs.equations(self.jaxpr) for out in one.outvars)
        return any(getattr(aval, "dtype", None) == np.float32 for aval in results)


@dataclass(frozen=True, eq=False)
class Traced:
    """It can be called in place of the function, on arguments of the shapes that were traced."""

    graph: Graph
    constants: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.graph(self.constants, *arguments)

    @property
    def own_constants(self) -> list[Any]:
        """Those that the function came by itself, and was not given."""
        return self.constants[: len(self.graph.jaxpr.constvars)]

    def batched(self, rows: Any) -> Any:
        """The function of one argument, compiled, at each row of a leading axis."""
        graph, shapes = self.graph, tuple((a.shape, a.dtype) for a in jax.tree.leaves(rows))
        batched = jax.jit(jax.vmap(graph, (None, 0)))
        # Compiled ahead, so that it outlasts JAX's own caches.
        compiled = lambda: batched.lower(self.constants, rows).compile()
        return _batched.get((graph.key, shapes), compiled)(self.constants, rows)


def trace(function: Callable[..., Any], *arguments: Any) -> Traced:
    """Trace ``function`` for arguments with the shapes and types of these."""
    return trace_with(lambda _, *own: function(*own), [], *arguments)


def trace_with(function: Callable[..., Any], given: Any, *arguments: Any) -> Traced:
    """Trace ``function(given, *arguments)``. The arrays in ``given`` join its constants."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (given, *arguments))
    closed, result = fresh_jaxpr(function, *shapes)
    jaxpr, arrays = jaxprs.opened(closed), jax.tree.leaves(given)
    refuse_wide_callbacks(jaxpr)
    used = set(jaxprs.variables(jaxpr.outvars))
    used.update(atom for equation in jaxpr.eqns for atom in jaxprs.variables(equation.invars))
    reads = tuple(variable in used for variable in jaxpr.invars[: len(arrays)])
    trees = jax.tree.structure((arguments, result))
    key = Fingerprint((fingerprint(jaxpr), len(reads), trees, program_settings()))
    constants = [_as_argument(value) for value in closed.consts]
    constants += [array for array, is_read in zip(arrays, reads, strict=True) if is_read]
    return Traced(Graph(jaxpr, result, reads, key), constants)


def as_constant(value: Any) -> Any:
    """For use in a trace, which would write a lone number into the program and so into its key."""
    is_lone = isinstance(value, np.ndarray) and not value.ndim
    return jnp.asarray(value[None]).reshape(()) if is_lone else value


def _zeros(aval: Any) -> jax.Array:
    return jnp.zeros(aval.shape, aval.dtype)


def _as_argument(constant: Any) -> Any:
    """An array that is tied to devices is fetched, since the program has devices of its own."""
    if isinstance(constant, jax.Ref):
        return constant[...]
    if isinstance(constant, jax.core.Tracer) or not isinstance(constant, np.ndarray | jax.Array):
        return constant
    is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
    return np.asarray(constant) if getattr(constant, "committed", True) and not is_key else constant


def _as_read(variable: Var, value: Any) -> Any:
    """A ref that the function closed over was passed as the value that it then held."""
    return jax.new_ref(value) if isinstance(variable.aval, jax.ref.AbstractRef) else value
