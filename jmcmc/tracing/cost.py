"""What a jaxpr costs to run, estimated from its operations so that no choice needs a clock."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr

from jmcmc.tracing.jaxprs import inner_jaxprs, needed, opened, variables

# The price of one element, where an addition is 1.
_PRICES = {
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 3),
    **dict.fromkeys(("exp", "exp2", "logistic"), 8),
    **dict.fromkeys(("log", "log1p", "expm1", "tanh", "sin", "cos", "erf", "erfc"), 40),
    **dict.fromkeys(("pow", "lgamma", "digamma", "erf_inv", "sort"), 150),
    **dict.fromkeys(("broadcast_in_dim", "reshape", "squeeze", "convert_element_type"), 0),
}
_GATHER, _SCATTER = 8, 16
_CUBIC = ("cholesky", "lu", "eigh", "svd", "qr", "triangular_solve")
# A loop whose length is not known, such as a solver's, is taken to turn this often.
_TURNS = 100


class Operations(NamedTuple):
    """Counted in additions. ``total`` includes the matrix products and the indexed accesses."""

    total: float = 0.0
    products: float = 0.0
    indexed: float = 0.0


def operations(jaxpr: Jaxpr, outputs: Sequence[bool], varying: Sequence[bool]) -> Operations:
    """For the flagged outputs. What no ``varying`` input reaches is computed once, and is free."""
    reached = {variable for variable, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    parts = [Operations()]
    for equation, used in needed(jaxpr, outputs).equations:
        if reached.isdisjoint(variables(equation.invars)):
            continue
        reached.update(equation.outvars)
        parts.append(of_equation(equation, used))
    return Operations(*map(sum, zip(*parts, strict=True)))


def of_equation(equation: Any, used: Sequence[bool]) -> Operations:
    name = equation.primitive.name
    if (bodies := [opened(body) for body in inner_jaxprs(equation)]) and "scatter" not in name:
        turns = _TURNS if name == "while" else equation.params.get("length", 1)
        parts = [_of_body(body, used if name != "scan" else ()) for body in bodies]
        return Operations(*(turns * sum(column) for column in zip(*parts, strict=True)))
    sizes = [_size(atom) for atom in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        shape, (contracted, _) = equation.invars[0].aval.shape, equation.params["dimension_numbers"]
        products = sizes[-1] * math.prod(shape[axis] for axis in contracted[0])
        return Operations(products, products=products)
    if name == "gather" or "scatter" in name:
        indexed = (_GATHER if name == "gather" else _SCATTER) * sizes[2]
        return Operations(indexed, indexed=indexed)
    if name in _CUBIC:
        return Operations(max(sizes) * equation.invars[0].aval.shape[-1])
    if name == "conv_general_dilated":
        return Operations(sizes[-1] * min(sizes))
    return Operations(_PRICES.get(name, 1) * max(sizes, default=0))


def _of_body(body: Jaxpr, used: Sequence[bool]) -> Operations:
    outputs = used if len(used) == len(body.outvars) else [True] * len(body.outvars)
    return operations(body, outputs, [True] * len(body.invars))


def _size(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))
