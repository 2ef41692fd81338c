"""A jaxpr evaluated from sufficient statistics, in place of its vectors of rows."""

import operator
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var

from jmcmc.tracing.jaxprs import bind
from jmcmc.tracing.sufficient.plan import RESHAPING, SUMS, Plan, operation_of, power_of, size_of
from jmcmc.tracing.sufficient.statistics import Statistics


class _Rows(NamedTuple):
    """A vector of rows, as the sum of up to three parts.

    The parts are kept apart so that an infinite constant, as for a value outside the support, never
    meets a zero of R.
    """

    # The same within a group: one number, or one for each group.
    constant: Any = None
    # Linear in the columns, and rotated: shaped (row of R, group).
    linear: Any = None
    # Quadratic, and so only ever summed: one sum for each group.
    quadratic: Any = None


def replayed(
    jaxpr: Jaxpr, plan: Plan, statistics: Statistics, inputs: Mapping[Var, Any]
) -> list[Any]:
    """The outputs, from those of the constants and inputs that are still read."""
    replay = _Replay(plan, statistics, inputs)
    for equation, is_summary in plan.equations:
        if not is_summary:
            results = bind(equation, *map(replay.plain, equation.invars))
            replay.known.update(zip(equation.outvars, results, strict=True))
        elif (result := equation.outvars[0]) in plan.degrees:
            replay.vectors[result] = replay.vector(equation)
        else:
            replay.known[result] = replay.total(equation).reshape(result.aval.shape)
    return list(map(replay.plain, jaxpr.outvars))


class _Replay:
    def __init__(self, plan: Plan, statistics: Statistics, inputs: Mapping[Var, Any]) -> None:
        self._plan, self._statistics, self.known = plan, statistics, dict(inputs)
        self._indices = dict(zip(plan.indices, statistics.indices, strict=True))
        self.vectors = dict(zip(plan.masks, map(_Rows, statistics.masks), strict=True))

    def plain(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else self.known[atom]

    def vector(self, equation: Any) -> _Rows:
        name, atoms = operation_of(equation), equation.invars
        if name == "gather":
            values = bind(equation, self.plain(atoms[0]), self._indices[atoms[1]])[0]
            return _Rows(values.reshape(-1))
        if name == "dot_general":
            vector, matrix = sorted(atoms, key=size_of)
            return _Rows(linear=_contracted(self.plain(vector).reshape(-1), self._columns(matrix)))
        operands = list(map(self._rows, atoms))
        if name in RESHAPING:
            return operands[0]
        if name != "mul" and not self._plan.degrees[equation.outvars[0]]:
            return _Rows(_elementwise(equation, [each.constant for each in operands]))
        if name == "convert_element_type" or power_of(equation) == 1:
            return operands[0]
        if name in SUMS:
            operands[-1] = (
                _each(operator.neg, operands[-1]) if name in ("sub", "neg") else operands[-1]
            )
            return _Rows(*(_sum(*parts) for parts in zip(*operands, strict=True)))
        if name == "select_n":
            which = operands[0].constant
            return _Rows(*(_chosen(which, parts) for parts in zip(*operands[1:], strict=True)))
        if name == "div":
            return _scaled(lax.div, operands[0], operands[1].constant)
        return self._product(operands[0], operands[-1])

    def total(self, equation: Any) -> Any:
        name, atoms = equation.primitive.name, equation.invars
        if name == "reduce_sum":
            return self._group_sums(self._rows(atoms[0])).sum()
        if name == "scatter-add":
            shape = [self._plan.groups if length > 1 else 1 for length in atoms[2].aval.shape]
            sums = self._group_sums(self._rows(atoms[2])).reshape(shape)
            return bind(equation, self.plain(atoms[0]), self._indices[atoms[1]], sums)[0]
        vector, matrix = sorted(atoms, key=size_of)
        if size_of(matrix) == self._plan.rows:
            return self._group_sums(self._product(*map(self._rows, atoms))).sum()
        columns, rotated = self._columns(matrix), self._rotated(self._rows(vector))
        return _contracted(rotated.reshape(-1), columns.reshape(len(columns), -1), axis=1)

    def _columns(self, atom: Any) -> Any:
        return self._statistics.factor[self._plan.columns[atom]].astype(atom.aval.dtype)

    def _rows(self, atom: Any) -> _Rows:
        if size_of(atom) == 1:
            return _Rows(jnp.asarray(self.plain(atom), atom.aval.dtype).reshape(()))
        return self.vectors.get(atom) or _Rows(linear=self._columns(atom)[0])

    def _product(self, first: _Rows, second: _Rows) -> _Rows:
        for one, other in ((first, second), (second, first)):
            if other.linear is None and other.quadratic is None:
                return _scaled(lax.mul, one, other.constant)
        return _Rows(quadratic=(self._rotated(first) * self._rotated(second)).sum(0))

    def _rotated(self, rows: _Rows) -> Any:
        """Of a vector with no quadratic part."""
        if rows.constant is None:
            return rows.linear
        ones = self._statistics.factor[0].astype(rows.constant.dtype)
        return _sum(rows.linear, ones * jnp.broadcast_to(rows.constant, ones.shape))

    def _group_sums(self, rows: _Rows) -> Any:
        """The column of ones comes first, so all but the first of its rows of R are zero."""
        counts, root = self._statistics.counts, self._statistics.factor[0, 0]
        times = lambda weight, part: None if part is None else weight.astype(part.dtype) * part
        # Every sum must see one rounding of a residual, or a gradient's parts would disagree.
        is_linear = rows.linear is not None
        first = times(root, self._rotated(rows)[0]) if is_linear else times(counts, rows.constant)
        sums = _sum(first, rows.quadratic)
        return jnp.where(counts > 0, sums, 0) if self._plan.groups > 1 else sums


def _each(function: Callable[[Any], Any], rows: _Rows) -> _Rows:
    return _Rows(*(None if part is None else function(part) for part in rows))


def _scaled(operation: Callable[[Any, Any], Any], rows: _Rows, factor: Any) -> _Rows:
    return _each(lambda part: operation(*_alike([part, factor])), rows)


def _sum(*parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    return reduce(operator.add, present) if present else None


def _chosen(which: Any, cases: tuple[Any, ...]) -> Any:
    if (example := next((case for case in cases if case is not None), None)) is None:
        return None
    zero = np.zeros((), example.dtype)
    return lax.select_n(*_alike([which, *(zero if case is None else case for case in cases)]))


def _elementwise(equation: Any, operands: list[Any]) -> Any:
    return bind(equation, *_alike(operands))[0]


def _alike(arrays: list[Any]) -> list[Any]:
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    return [array if array.shape == shape else jnp.broadcast_to(array, shape) for array in arrays]


def _contracted(vector: Any, array: Any, axis: int = 0) -> Any:
    return lax.dot_general(vector, array, (((0,), (axis,)), ((), ())), lax.Precision.HIGHEST)
