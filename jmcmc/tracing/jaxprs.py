"""Reading a jaxpr: its equations, its size, and the calls that it makes to the host."""

import math
from collections.abc import Iterator
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, Literal


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def opened(jaxpr: Any) -> Any:
    """JAX 0.10 wraps a jaxpr that has constants in a class of its own."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, those inside loops, branches and calls too."""
    for equation in opened(jaxpr).eqns:
        yield from nested(equation)


def nested(equation: Any) -> Iterator[Any]:
    """An equation, and all that it holds."""
    yield equation
    for inner in inner_jaxprs(equation):
        yield from equations(inner)


def variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def bind(equation: Any, *inputs: Any) -> list[Any]:
    """Apply an equation's operation to other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def largest_array(jaxpr: Any, inputs: Any) -> int:
    """The size in bytes of the largest array that is computed from these of its variables."""
    varying, largest = set(inputs), 0
    for top in opened(jaxpr).eqns:
        if not varying.isdisjoint(variables(top.invars)):
            varying.update(top.outvars)
            sizes = (_bytes(out.aval) for equation in nested(top) for out in equation.outvars)
            largest = max([largest, *sizes])
    return largest


def calls_host(jaxpr: Any) -> bool:
    """Whether it computes anything in Python. A call that only raises an error does not count."""
    return any(
        equation.primitive.name in ("pure_callback", "io_callback") and not raises_only(equation)
        for equation in equations(jaxpr)
    )


def raises_only(equation: Any) -> bool:
    """Whether this is the callback of ``equinox.error_if``, which every Diffrax solve holds."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
