"""A jaxpr replayed in float32, or in a quicker order, without running the function again."""

from collections.abc import Collection, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

from jmcmc.tracing.jaxprs import bind, called, needed, opened
from jmcmc.tracing.products import matrix_product, wants_transpose

# Operations that mean the same in either type. Any other keeps the whole function in float64.
_PLAIN = {
    *("add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "clamp", "rem"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "exp", "expm1", "log", "log1p", "logistic"),
    *("tanh", "sin", "cos", "erf", "erfc", "lgamma", "digamma", "floor", "ceil", "round"),
    *("one_minus_square", "sinh", "cosh", "tan", "atan", "log2", "exp2", "tile"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "is_finite", "select_n"),
    *("reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "cumsum"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "copy"),
    *("concatenate", "split", "stack", "unstack", "dynamic_slice", "dynamic_update_slice"),
    *("convert_element_type", "stop_gradient", "iota", "dot_general", "conv_general_dilated"),
    *("gather", "scatter-add", "scatter_add"),
}
_PARTIAL_SUMS = 4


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


def rewritten(
    jaxpr: Jaxpr,
    constants: Sequence[Any],
    inputs: Sequence[Any],
    outputs: Sequence[bool],
    *,
    narrow: bool,
    fixed: Collection[Var] = (),
) -> list[Any]:
    """The flagged outputs, and None for the rest, of a jaxpr that has no effects.

    With ``narrow`` they are in float32, which needs ``can_narrow``. The ``fixed`` variables are
    the same for every chain.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        aval = atom.aval
        if isinstance(atom, Literal):
            return _narrowed(np.asarray(atom.val, aval.dtype)) if narrow else atom.val
        return _narrowed(known.get(atom)) if narrow else known.get(atom)

    transposed: dict[int, Any] = {}
    for equation, used in needed(jaxpr, outputs).equations:
        operands = [read(atom) for atom in equation.invars]
        if (side := _side_of_fixed_matrix(equation, fixed)) is not None:
            matrix, (axis,) = operands[side], equation.params["dimension_numbers"][0][side]
            if narrow and wants_transpose(matrix, axis):
                # Long rows are read fastest. The barrier has it transposed once, outside all loops.
                if (name := id(equation.invars[side])) not in transposed:
                    transposed[name] = lax.optimization_barrier(matrix.T)
                matrix, axis = transposed[name], 1 - axis
            precision = lax.Precision.HIGHEST if narrow else equation.params["precision"]
            results = [matrix_product(matrix, axis, operands[1 - side], precision)]
        elif equation.primitive is lax.scatter_add_p:
            results = [_scatter_add(equation.params, *operands)]
        elif not narrow:
            results = bind(equation, *operands)
        elif (body := called(equation)) is not None:
            own = getattr(body, "consts", [])
            results = rewritten(opened(body), own, operands, used, narrow=True)
        else:
            results = _in_float32(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) if flag else None for atom, flag in zip(jaxpr.outvars, outputs, strict=True)]


def _side_of_fixed_matrix(equation: Any, fixed: Collection[Var]) -> int | None:
    """Which operand is the matrix, if this is a plain product of a fixed one with a vector."""
    if equation.primitive.name != "dot_general":
        return None
    contracted, batched = equation.params["dimension_numbers"]
    ranks = [atom.aval.ndim for atom in equation.invars]
    types = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars)}
    if sorted(ranks) != [1, 2] or len(contracted[0]) != 1 or batched[0] or len(types) > 1:
        return None
    matrix = equation.invars[side := ranks.index(2)]
    return side if isinstance(matrix, Literal) or matrix in fixed else None


def _scatter_add(options: dict[str, Any], totals: Any, indices: Any, terms: Any) -> Any:
    """Rows of one group often lie together, and each addition would wait for the one before. So
    neighbouring rows go to different partial sums."""
    numbers, mode = options["dimension_numbers"], options["mode"]
    is_by_row = totals.ndim == terms.ndim == 1 and indices.shape == (len(terms), 1)
    if not (is_by_row and len(terms) >= _PARTIAL_SUMS**2 * len(totals)):
        # Not bound as it stands, since its own addition was traced for one type.
        return lax.scatter_add(totals, indices, terms, numbers, mode=mode)
    size, groups = len(totals), jnp.asarray(indices[:, 0], int)
    if mode == lax.GatherScatterMode.CLIP:
        groups = groups.clip(0, size - 1)
    offsets = size * (jnp.arange(len(terms)) % _PARTIAL_SUMS)
    # An index out of bounds is dropped, and must not land in another partial sum.
    places = jnp.where((groups >= 0) & (groups < size), groups + offsets, -1).astype(np.int32)
    sums = jnp.zeros(_PARTIAL_SUMS * size, totals.dtype)
    sums = lax.scatter_add(sums, places[:, None], terms, numbers, mode="drop")
    return totals + sums.reshape(_PARTIAL_SUMS, -1).sum(0)


def _in_float32(equation: Any, operands: list[Any]) -> list[Any]:
    primitive = equation.primitive
    options: dict[str, Any] = {
        name: np.dtype("float32") if isinstance(value, np.dtype) and value == np.float64 else value
        for name, value in equation.params.items()
    }
    if "precision" in options:
        # Accelerators round the factors of a float32 product unless told not to.
        options["precision"] = (lax.Precision.HIGHEST,) * 2
    results = primitive.bind(*operands, **options)
    return list(results) if primitive.multiple_results else [results]
