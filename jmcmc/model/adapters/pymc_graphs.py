"""PyTensor graphs as JAX functions whose data are arguments, so that new data compile nothing."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.tensor as pt
from jax.scipy.special import erfcx
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable, get_mode
from pytensor.graph import Constant, FunctionGraph, clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scalar.math import Erfcx
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType

from jmcmc.model.arrays import Array
from jmcmc.tracing.precision import global_x64
from jmcmc.tracing.settings import outside_the_trace
from jmcmc.tracing.traced import as_constant

# Importing this sets JAX's precision for the whole process.
_before = global_x64()
from pytensor.link.jax.dispatch import jax_funcify  # noqa: E402

jax.config.update("jax_enable_x64", _before)

# PyTensor 2 looks for this in TensorFlow. Truncated, censored and probit models need it.
jax_funcify.register(Erfcx, lambda *_, **__: erfcx)

Shared = Mapping[Any, np.ndarray]

# A short vector of integers is likely to be a shape or a list of axes, which JAX needs as it is.
_MOST_STRUCTURAL = 8


@contextmanager
def quietly() -> Iterator[None]:
    """No C compiler is started to fold a constant. PyTensor warns that JAX cannot raise, and JAX
    that a float32 run has no float64."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Skipping|Explicitly requested dtype")
        yield


def shared_inputs(outputs: Sequence[Any]) -> list[Any]:
    """The model's ``Data`` and the lengths of its dimensions."""
    inputs = (own for own in graph_inputs(outputs) if isinstance(own, SharedVariable))
    return [own for own in inputs if not isinstance(own.type, RandomType)]


def without_loops(output: Any) -> tuple[Any, dict[Any, Any]]:
    """The graph with an input in place of each result of a ``scan``; and those, by result."""
    results = [own for own in ancestors([output]) if own.owner and isinstance(own.owner.op, Scan)]
    loops = {own: own.type() for own in ancestors([output], blockers=results) if own in results}
    return clone_replace(output, loops), loops


def structure_of(shared: Shared, *, is_static: bool = False) -> tuple[Any, ...]:
    """What a ``JaxGraph`` is specific to."""
    is_fixed = lambda value: _is_size(value) or (is_static and value.dtype.kind != "f")
    return tuple((v.shape, v.dtype, v.tobytes() if is_fixed(v) else None) for v in shared.values())


class JaxGraph:
    """For shared variables with the structure of these. A parameter's failed check gives -inf.

    If it ``is_static``, all but floats stay constants, as JAX needs masks, counts and bounds to be.
    With ``differentiate``, the one output is followed by PyMC's gradients with respect to those.
    """

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        shared: Shared,
        *,
        is_static: bool,
        differentiate: Sequence[Any] = (),
    ) -> None:
        self._shared: list[Any] = []
        self._arrays: list[np.ndarray] = []
        replacements, variables, constants = {}, [], []
        new: Any
        for old in list[Any](graph_inputs(outputs)):
            if old in shared and (_is_size(shared[old]) or (is_static and _is_whole(old))):
                new = pt.constant(shared[old], dtype=old.dtype)
            elif old in shared:
                self._shared.append(old)
                variables.append(new := pt.tensor(dtype=old.dtype, shape=shared[old].shape))
            elif _is_data(old) and not is_static:
                self._arrays.append(old.data)
                constants.append(new := old.type())
            else:
                continue
            replacements[old] = new
        with quietly():
            outputs = graph_replace(list(outputs), replacements) if replacements else outputs
            if differentiate:
                total = rewrite_pregrad(outputs[0])
                gradients: Any = pt.grad(total, differentiate, disconnected_inputs="ignore")
                outputs = [total, *gradients]
            graph = FunctionGraph([*inputs, *variables, *constants], outputs)
            # A fused operation would hold its numbers inside.
            mode = get_mode("JAX").including("local_check_parameter_to_ninf_switch")
            mode.excluding("fusion").optimizer.rewrite(graph)
            # Only now, since rewrites need to see such numbers as the 2 of a square.
            numbers: list[Any] = [own for own in graph_inputs(graph.outputs) if _is_number(own)]
            stand_ins = [own.type() for own in numbers]
            for number, stand_in in zip(numbers, stand_ins, strict=True):
                graph.add_input(stand_in)
                graph.replace(number, stand_in)
            # PyTensor writes Python code with these names, and a model's may be any text.
            for variable in graph.variables:
                variable.name = variable.name if isinstance(variable, Constant) else None
            # It makes arrays of the constants, which must outlive the trace that asked for it.
            with outside_the_trace():
                self._function: Callable[..., Any] = jax_funcify(graph)
        self._types = [own.type for own in numbers]
        self._numbers = np.array([own.data.item() for own in numbers] + [0.0])

    def __call__(self, shared: Shared, *inputs: Array) -> list[Array]:
        arrays = [jnp.asarray(as_constant(shared[own])) for own in self._shared]
        arrays += map(jnp.asarray, self._arrays)
        packed = jnp.asarray(self._numbers)
        with quietly():
            numbers = [
                packed[n].astype(own.dtype).reshape(own.shape) for n, own in enumerate(self._types)
            ]
            return list(self._function(*inputs, *arrays, *numbers))


def _is_whole(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind != "f"


def _is_size(value: np.ndarray) -> bool:
    return not value.ndim and value.dtype.kind in "iub"


def _is_data(variable: Any) -> bool:
    if not (isinstance(variable, Constant) and isinstance(variable.type, pt.TensorType)):
        return False
    data = variable.data
    return bool(data.size > {"f": 1, "i": _MOST_STRUCTURAL}.get(data.dtype.kind, np.inf))


def _is_number(variable: Any) -> bool:
    is_tensor = isinstance(variable, Constant) and isinstance(variable.type, pt.TensorType)
    return is_tensor and variable.data.size == 1 and variable.data.dtype.kind == "f"


def value_of(variable: Any, shared: Shared) -> np.ndarray:
    """Of a graph of constants and shared variables."""
    if variable in shared:
        return np.array(shared[variable])
    if isinstance(variable, Constant):
        return np.array(variable.data)
    constants = {own: pt.constant(shared[own]) for own in shared_inputs([variable])}
    with quietly():
        return np.array((graph_replace(variable, constants) if constants else variable).eval())
