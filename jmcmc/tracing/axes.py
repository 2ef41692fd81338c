"""Which axes of a function's inputs and outputs some arrays of codes index.

Axes that meet element by element are one axis, so in ``(mu + tau * z)[codes]`` that of ``z`` is
found. Any operation that is not known here ends the trail: a missing label is better than a wrong.
"""

from collections.abc import Hashable, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from jmcmc.tracing.jaxprs import called, opened

_ELEMENTWISE = {
    *("abs", "add", "atan2", "convert_element_type", "copy", "cos", "div", "erf", "exp", "expm1"),
    *("integer_pow", "log", "log1p", "logistic", "max", "min", "mul", "neg", "pow", "rsqrt"),
    *("select_n", "sin", "sqrt", "square", "sub", "tanh"),
}
# These keep codes as they are. JAX adds the length to a negative index, and selects.
_KEEP_CODES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")


class _Axes:
    """Sets of axes that are one. A variable has a scope, since a jaxpr may be called twice."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}
        # For each variable that holds codes, the column of each entry along its last axis.
        self.codes: dict[Hashable, list[int | None]] = {}
        self.indexed: list[tuple[Hashable, int]] = []

    def root(self, axis: Hashable) -> Hashable:
        while axis in self._parents:
            axis = self._parents[axis]
        return axis

    def join(self, one: Hashable, other: Hashable) -> None:
        if (one := self.root(one)) != (other := self.root(other)):
            self._parents[one] = other

    def follow(self, jaxpr: Jaxpr, scope: Hashable) -> None:
        for number, equation in enumerate(jaxpr.eqns):
            if (inner := called(equation)) is None:
                self._operation(equation, scope)
                continue
            inner, own = opened(inner), (scope, number)
            for outer, given in zip(equation.invars, inner.invars, strict=True):
                self._same((scope, outer), (own, given))
            self.follow(inner, own)
            for returned, outer in zip(inner.outvars, equation.outvars, strict=True):
                self._same((own, returned), (scope, outer))

    def _same(self, source: tuple[Hashable, Any], target: tuple[Hashable, Any]) -> None:
        if isinstance(source[1], Var):
            self._along(source, target, range(source[1].aval.ndim))  # type: ignore[attr-defined]
            if source in self.codes:
                self.codes[target] = self.codes[source]

    def _along(
        self, source: tuple[Hashable, Any], target: tuple[Hashable, Any], places: Any
    ) -> None:
        for axis, place in enumerate(places):
            if 1 < source[1].aval.shape[axis] == target[1].aval.shape[place]:
                self.join((*source, axis), (*target, place))

    def _operation(self, equation: JaxprEqn, scope: Hashable) -> None:
        name, params = equation.primitive.name, equation.params
        inputs = [(scope, atom if isinstance(atom, Var) else None) for atom in equation.invars]
        if not (equation.outvars and inputs):
            return
        result, arrays = (scope, equation.outvars[0]), [own for own in inputs if own[1] is not None]
        if name in _ELEMENTWISE:
            for own in arrays:
                self._along(own, result, range(own[1].aval.ndim))  # type: ignore[union-attr]
        elif name == "broadcast_in_dim" and inputs[0] in arrays:
            self._along(inputs[0], result, params["broadcast_dimensions"])
        elif name == "transpose" and inputs[0] in arrays:
            self._along(result, inputs[0], params["permutation"])
        elif name == "gather" and inputs[0] in arrays and inputs[1] in self.codes:
            pairs = zip(
                params["dimension_numbers"].start_index_map, self.codes[inputs[1]], strict=False
            )
            self.indexed += [((*inputs[0], axis), own) for axis, own in pairs if own is not None]
        if name == "concatenate" and all(atom.aval.shape[-1:] == (1,) for atom in equation.invars):  # type: ignore[attr-defined]
            self.codes[result] = [self.codes.get(own, [None])[0] for own in inputs]
        elif (source := inputs[1 if name == "select_n" else 0]) in self.codes and (
            name in (*_KEEP_CODES, "select_n")
        ):
            self.codes[result] = self.codes[source]


def indexed_axes(
    jaxpr: Jaxpr, codes: Sequence[Var], arrays: Sequence[Any]
) -> list[list[int | None]]:
    """For each axis of the ``arrays``, the number of the one array of ``codes`` that indexes it."""
    axes = _Axes()
    axes.codes = {((), variable): [number] for number, variable in enumerate(codes)}
    axes.follow(jaxpr, ())
    found: dict[Hashable, set[int]] = {}
    for axis, number in axes.indexed:
        found.setdefault(axes.root(axis), set()).add(number)

    def only(array: Any, axis: int) -> int | None:
        numbers = found.get(axes.root(((), array, axis)), ()) if isinstance(array, Var) else ()
        return min(numbers, default=None) if len(numbers) == 1 else None

    return [[only(array, axis) for axis in range(array.aval.ndim)] for array in arrays]
