"""A float64 jaxpr replayed in float32, without running the user's function again."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal

from jmcmc.tracing.jaxprs import called, needed, opened

# Operations that mean the same in either type. Any other keeps the whole function in float64.
_PLAIN = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "rem"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("tanh", "sin", "cos", "erf", "erfc", "lgamma", "digamma", "floor", "ceil", "round"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "select_n"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "cumsum"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "copy"),
    *("concatenate", "split", "stack", "unstack", "dynamic_slice", "dynamic_update_slice"),
    *("convert_element_type", "stop_gradient", "iota", "dot_general", "conv_general_dilated"),
    *("gather", "scatter-add", "scatter_add"),
}


def can_narrow(jaxpr: Jaxpr, outputs: Sequence[bool]) -> bool:
    def is_plain(equation: Any, used: Sequence[bool]) -> bool:
        if (body := called(equation)) is not None:
            return can_narrow(opened(body), used)
        types = (
            getattr(atom.aval, "dtype", None) for atom in (*equation.invars, *equation.outvars)
        )
        return equation.primitive.name in _PLAIN and all(
            isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in types
        )

    return all(is_plain(*each) for each in needed(jaxpr, outputs).equations)


def _narrowed(value: Any) -> Any:
    if isinstance(value, float) or getattr(value, "dtype", None) == np.float64:
        with np.errstate(over="ignore"):
            return value.astype(np.float32) if hasattr(value, "astype") else np.float32(value)
    return value


def in_float32(
    jaxpr: Jaxpr, constants: Sequence[Any], inputs: Sequence[Any], outputs: Sequence[bool]
) -> list[Any]:
    """The flagged outputs, and None for the rest, of a jaxpr that passes ``can_narrow``."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        dtype = atom.aval.dtype
        if isinstance(atom, Literal):
            return _narrowed(np.asarray(atom.val, dtype))
        return _narrowed(known.get(atom))

    for equation, used in needed(jaxpr, outputs).equations:
        operands = [read(atom) for atom in equation.invars]
        if (body := called(equation)) is not None:
            results = in_float32(opened(body), getattr(body, "consts", []), operands, used)
        else:
            results = _apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) if flag else None for atom, flag in zip(jaxpr.outvars, outputs, strict=True)]


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    options: dict[str, Any] = {
        name: np.dtype("float32") if isinstance(value, np.dtype) and value == np.float64 else value
        for name, value in equation.params.items()
    }
    if "update_jaxpr" in options:
        # The scatter's own addition was traced for float64.
        names = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
        return [lax.scatter_add(*operands, **{name: options[name] for name in names})]
    if "precision" in options:
        # Accelerators round the factors of a float32 product unless told not to.
        options["precision"] = (lax.Precision.HIGHEST,) * 2
    results = primitive.bind(*operands, **options)
    return list(results) if primitive.multiple_results else [results]
