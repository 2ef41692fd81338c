"""JAX's operations as NumPy expressions, for arrays that have a last axis of chains.

Where all chains share an array that axis has length 1, and a shared scalar is a NumPy scalar. So
NumPy's own broadcasting does what ``vmap`` would.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import lax

ELEMENTWISE = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "optimization_barrier": "{}",
    "neg": "-{}",
    "abs": "abs({})",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "~{}",
    "eq": "{} == {}",
    "ne": "{} != {}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "max": "np.maximum({}, {})",
    "min": "np.minimum({}, {})",
    "rem": "np.fmod({}, {})",
    "is_finite": "np.isfinite({})",
    "square": "{0} * {0}",
    **{name: f"np.{name}({{}})" for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh")},
}
_REDUCTIONS = {"reduce_sum": "add", "reduce_or": "logical_or", "reduce_and": "logical_and"}
_VIEWS = ("slice", "squeeze", "transpose")
# A matrix library multiplies and adds so many values in the time that NumPy handles one.
_PRODUCTS_FOR_A_VALUE = 4
_POWERS = {0.5: "np.sqrt({})", -0.5: "1 / np.sqrt({})", 2: "{0} * {0}", 1: "{}"}


class UnsupportedError(Exception):
    """An operation has no NumPy form here, so the function must be compiled."""


class Operand(NamedTuple):
    """``code`` is a name, or an expression in brackets. ``shape`` is that for one chain."""

    code: str
    shape: tuple[int, ...]
    is_mapped: bool
    # How deep the block is in which it changes, and its value if it is a literal.
    depth: int = 0
    literal: Any = None

    @property
    def with_axis(self) -> str:
        return self.code if self.shape or self.is_mapped else f"{self.code}[None]"


def expression(equation: Any, operands: list[Operand]) -> str:
    """For an equation that has one result."""
    name, codes = equation.primitive.name, [operand.code for operand in operands]
    if name in ELEMENTWISE:
        return ELEMENTWISE[name].format(*codes)
    if name in _BY_VALUE:
        return _BY_VALUE[name](equation, *operands)
    if name not in _BY_AXIS:
        raise UnsupportedError(name)
    code = _BY_AXIS[name](equation, *operands)
    has_axis = equation.outvars[0].aval.shape or any(operand.is_mapped for operand in operands)
    return code if has_axis else f"({code})[0]"


def values_handled(equation: Any) -> int:
    """For one chain, as a measure of the time that it takes."""
    name = equation.primitive.name
    size = max(math.prod(atom.aval.shape) for atom in (*equation.invars, *equation.outvars))
    if name == "dot_general":
        return -(-size // _PRODUCTS_FOR_A_VALUE)
    return 0 if name in _VIEWS else int(size)


def _type(equation: Any) -> str:
    dtype = equation.outvars[0].aval.dtype
    if dtype.kind not in "biuf":
        raise UnsupportedError(str(dtype))
    return f"np.{dtype.name}"


def _divide(equation: Any, top: Operand, bottom: Operand) -> str:
    if equation.outvars[0].aval.dtype.kind != "f":
        raise UnsupportedError("division of integers")
    return f"{top.code} / {bottom.code}"


def _power(equation: Any, base: Operand, exponent: Operand | None = None) -> str:
    value = equation.params["y"] if exponent is None else exponent.literal
    if value in _POWERS:
        return _POWERS[value].format(base.code)
    return f"np.power({base.code}, {exponent.code if exponent else value}, dtype={_type(equation)})"


def _round(equation: Any, value: Operand) -> str:
    if equation.params["rounding_method"] != lax.RoundingMethod.TO_NEAREST_EVEN:
        raise UnsupportedError("rounding away from zero")
    return f"np.rint({value.code})"


def _convert(equation: Any, value: Operand) -> str:
    is_same = equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
    return value.code if is_same else f"{value.code}.astype({_type(equation)})"


def _select(equation: Any, which: Operand, *cases: Operand) -> str:
    if equation.invars[0].aval.dtype != bool:
        raise UnsupportedError("a choice by an integer")
    no, yes = cases
    if which.is_mapped or which.shape or no.is_mapped != yes.is_mapped:
        return f"np.where({which.code}, {yes.code}, {no.code})"
    return f"{yes.code} if {which.code} else {no.code}"


def _reduce(equation: Any, value: Operand) -> str:
    function, axes = _REDUCTIONS[equation.primitive.name], tuple(equation.params["axes"])
    return f"np.{function}.reduce({value.with_axis}, {axes}, {_type(equation)})"


def _slice(equation: Any, value: Operand) -> str:
    options = equation.params
    strides = options["strides"] or [1] * len(value.shape)
    ranges = zip(options["start_indices"], options["limit_indices"], strides, strict=True)
    return f"{value.with_axis}[{''.join(f'{a}:{b}:{step}, ' for a, b, step in ranges)}:]"


def _squeeze(equation: Any, value: Operand) -> str:
    dropped = equation.params["dimensions"]
    index = "".join("0, " if axis in dropped else ":, " for axis in range(len(value.shape)))
    return f"{value.with_axis}[{index}:]"


def _broadcast(equation: Any, value: Operand) -> str:
    shape = equation.outvars[0].aval.shape
    sizes = dict(zip(equation.params["broadcast_dimensions"], value.shape, strict=True))
    index = "".join(":, " if axis in sizes else "None, " for axis in range(len(shape)))
    grown = (axis for axis, size in enumerate(shape) if sizes.get(axis, 1) != size)
    return f"{value.with_axis}[{index}:]" + "".join(f".repeat({shape[a]}, {a})" for a in grown)


def _transpose(equation: Any, value: Operand) -> str:
    return f"{value.with_axis}.transpose{(*equation.params['permutation'], len(value.shape))}"


def _join(equation: Any, *pieces: Operand) -> str:
    """The pieces must all be mapped, or none."""
    options = equation.params
    axis = options["dimension"] if "dimension" in options else options["axis"]
    codes = ", ".join(piece.with_axis for piece in pieces)
    return f"np.{equation.primitive.name}([{codes}], {axis})"


def _product(equation: Any, left: Operand, right: Operand) -> str:
    """A matrix that all chains share, times each chain's vector."""
    contracted, batched = equation.params["dimension_numbers"]
    side = int(len(right.shape) == 2)
    matrix, vector = (right, left) if side else (left, right)
    ranks = len(matrix.shape), len(vector.shape), len(contracted[side]), len(batched[side])
    if ranks != (2, 1, 1, 0) or matrix.is_mapped:
        raise UnsupportedError("this product")
    return f"{matrix.code}[:, :, 0]{'' if contracted[side][0] else '.T'} @ {vector.code}"


_BY_VALUE: dict[str, Callable[..., str]] = {
    "div": _divide,
    "pow": _power,
    "integer_pow": _power,
    "round": _round,
    "convert_element_type": _convert,
    "select_n": _select,
}
_BY_AXIS: dict[str, Callable[..., str]] = {
    **dict.fromkeys(_REDUCTIONS, _reduce),
    "slice": _slice,
    "squeeze": _squeeze,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "concatenate": _join,
    "stack": _join,
    "dot_general": _product,
}
JOINS = ("concatenate", "stack")
