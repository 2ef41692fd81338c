"""Which of a jaxpr's sums over rows are of polynomials in the data, of degree 2 at most.

Only shapes and operations are read, so the plan is the same for all data of one shape.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jmcmc.tracing.cost import of_equation
from jmcmc.tracing.jaxprs import ELEMENTWISE, variables

# Operations in one evaluation. A smaller saving does not repay a second trace.
LEAST_SAVING = 2**15
# The rows must outnumber the values that stand in for them by this factor.
_LEAST_SHRINKAGE = 4
# On a vector of rows, these change the shape at most.
RESHAPING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "copy"}
SUMS = {"add", "add_any", "sub", "neg"}


@dataclass
class Plan:
    """For the vectors of one length.

    A vector's *degree* is 0 if it is the same within each group, 1 if it is linear in the columns,
    and 2 if it is quadratic. A *total* is an equation that sums one over its rows.
    """

    rows: int
    degrees: dict[Var, int]
    # In order, and with whether each reads the statistics rather than running as it stands.
    equations: list[tuple[Any, bool]] = field(default_factory=list)
    # Vectors and matrices of data, each with its place among the columns. The first column is ones.
    columns: dict[Any, slice] = field(default_factory=dict)
    # The rows of a group agree in all the indices, and all rows in the masks.
    indices: list[Var] = field(default_factory=list)
    masks: list[Var] = field(default_factory=list)
    groups: int = 1

    @property
    def width(self) -> int:
        return max((place.stop for place in self.columns.values()), default=1)

    @property
    def data(self) -> list[Var]:
        return [*self.columns, *self.indices, *self.masks]


def size_of(atom: Any) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def plan_for(jaxpr: Jaxpr, arguments: list[Var]) -> Plan | None:
    """For a jaxpr with no calls; None unless it would save a third of the work."""
    varying, prices = set(arguments), dict[int, float]()
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(variables(equation.invars)):
            varying.update(equation.outvars)
            prices[id(equation)] = of_equation(equation, [True] * len(equation.outvars)).total
    plans = (_Planner(jaxpr, varying, rows).plan() for rows in _summed_lengths(jaxpr))

    def price(plan: Plan) -> float:
        return sum(prices.get(id(one), 0) for one, is_summary in plan.equations if not is_summary)

    best, whole = min(filter(None, plans), key=price, default=None), sum(prices.values())
    return best if best and whole - price(best) >= max(whole / 3, LEAST_SAVING) else None


def _summed_lengths(jaxpr: Any) -> list[int]:
    sums = (one for one in jaxpr.eqns if one.primitive.name in ("reduce_sum", "dot_general"))
    lengths = {max(atom.aval.shape, default=0) for one in sums for atom in one.invars}
    return sorted(length for length in lengths if length >= 2 * _LEAST_SHRINKAGE)


class _Planner:
    def __init__(self, jaxpr: Jaxpr, varying: set[Var], rows: int) -> None:
        self._jaxpr, self._varying, self._rows = jaxpr, varying, rows
        self._degrees: dict[Var, int] = {}
        # A library's check that the data lie in the support, which all rows usually pass.
        self._masks = {
            one.invars[0]
            for one in jaxpr.eqns
            if one.primitive.name == "select_n"
            and one.outvars[0] in varying
            and self._is_data(one.invars[0], "b")
        }
        for equation in jaxpr.eqns:
            if len(equation.outvars) == 1 and self._is_vector(result := equation.outvars[0]):
                degree = self._degree_of_result(equation)
                # What else is computed from the data alone is a column of its own.
                is_kept = result in varying or (degree == 0 and result not in self._masks)
                if degree is not None and degree <= 2 and is_kept:
                    self._degrees[result] = degree

    def plan(self) -> Plan | None:
        plan, lengths = Plan(self._rows, self._degrees), set[int]()
        plan.equations = list(self._needed())[::-1]
        for equation in (one for one, is_summary in plan.equations if is_summary):
            operands = equation.invars
            if equation.primitive.name in ("gather", "scatter-add"):
                if operands[1] not in plan.indices:
                    plan.indices.append(operands[1])
                lengths.add(max(operands[0].aval.shape, default=1))
                operands = operands[2:]
            for atom in operands:
                if not self._is_summarised(atom) or atom in self._degrees or atom in plan.data:
                    continue
                if atom in self._masks:
                    plan.masks.append(atom)
                else:
                    plan.columns[atom] = slice(plan.width, plan.width + size_of(atom) // plan.rows)
        # Crossed indices can have a group for each combination; nested ones need only the finest.
        for groups in (math.prod(lengths), max(lengths, default=1)):
            if plan.columns and _LEAST_SHRINKAGE * groups * plan.width <= plan.rows:
                return replace(plan, groups=groups)
        return None

    def _needed(self) -> Iterator[tuple[Any, bool]]:
        """Last first. A vector may be needed both as it stands and in summary."""
        plain, summary = set(variables(self._jaxpr.outvars)), set[Var]()
        for equation in reversed(self._jaxpr.eqns):
            is_used = not plain.isdisjoint(equation.outvars)
            is_total = is_used and self._is_total(equation)
            if is_used and not is_total:
                plain.update(variables(equation.invars))
                yield equation, False
            if is_total or any(out in summary and out in self._degrees for out in equation.outvars):
                is_indexed = equation.primitive.name in ("gather", "scatter-add")
                for place, atom in enumerate(equation.invars):
                    if isinstance(atom, Literal) or (is_indexed and place == 1):
                        continue
                    is_whole = (is_indexed and place == 0) or not self._is_summarised(atom)
                    (plain if is_whole else summary).add(atom)
                yield equation, True

    def _is_summarised(self, atom: Any) -> bool:
        """Of an operand: whether it has rows, and is not a number or a vector of coefficients."""
        return self._rows in atom.aval.shape

    def _is_vector(self, atom: Any) -> bool:
        return size_of(atom) == self._rows and self._rows in atom.aval.shape

    def _is_fixed(self, atom: Any) -> bool:
        return not (isinstance(atom, Literal) or atom in self._varying)

    def _is_data(self, atom: Any, kind: str) -> bool:
        return self._is_fixed(atom) and self._is_vector(atom) and _kind(atom) == kind

    def _degree(self, atom: Any) -> int | None:
        if size_of(atom) == 1:
            return 0
        if isinstance(atom, Literal):
            return None
        if atom in self._masks:
            return 0
        return self._degrees.get(atom, 1 if self._is_data(atom, "f") else None)

    def _degree_of_result(self, equation: Any) -> int | None:
        name, operands, (result,) = operation_of(equation), equation.invars, equation.outvars
        if name == "gather":
            is_by_row = self._is_by_row(operands[1], equation.params) and result in self._varying
            return 0 if is_by_row else None
        if name == "dot_general":
            matrix = self._matrix_of(equation)
            return 1 if matrix and not self._is_summarised(matrix[1]) else None
        degrees = [degree for degree in map(self._degree, operands) if degree is not None]
        if not operands or len(degrees) < len(operands) or _kind(result) not in "biuf":
            return None
        if name in RESHAPING:
            return degrees[0]
        if not any(degrees) and name != "mul":
            return 0 if name in ELEMENTWISE or name == "convert_element_type" else None
        if _kind(result) != "f" or any(
            atom.aval.dtype != result.aval.dtype for atom in operands[name == "select_n" :]
        ):
            return None
        if (
            name in SUMS
            or name == "convert_element_type"
            or (name == "select_n" and not degrees[0])
        ):
            return max(degrees)
        if name == "mul" or (name == "div" and not degrees[1]):
            return sum(degrees)
        power = power_of(equation)
        return power * degrees[0] if power in (1, 2) else None

    def _is_total(self, equation: Any) -> bool:
        name, operands = equation.primitive.name, equation.invars
        if name not in ("reduce_sum", "scatter-add", "dot_general"):
            return False
        (result,) = equation.outvars
        if _kind(result) != "f" or self._is_summarised(result):
            return False
        if name == "scatter-add":
            is_by_row = self._is_by_row(operands[1], equation.params)
            return is_by_row and self._has_degree(operands[2], 2) and result in self._varying
        if any(atom.aval.dtype != result.aval.dtype for atom in operands):
            return False
        if name == "reduce_sum":
            # A sum of the data alone would only add a column.
            return self._has_degree(operands[0], 2) and operands[0] in self._degrees
        if result not in self._varying:
            return False
        if matrix := self._matrix_of(equation):
            return self._has_degree(matrix[1], 1)
        return size_of(result) == 1 and all(self._has_degree(atom, 1) for atom in operands)

    def _has_degree(self, atom: Any, most: int) -> bool:
        degree = self._degree(atom)
        return self._is_vector(atom) and degree is not None and degree <= most

    def _is_by_row(self, indices: Any, options: Mapping[str, Any]) -> bool:
        has_rows = indices.aval.shape[:-1] == (self._rows,) and self._is_fixed(indices)
        return has_rows and not options["dimension_numbers"].operand_batching_dims

    def _matrix_of(self, equation: Any) -> tuple[Any, Any] | None:
        """The matrix of data and the vector, if a product is of one axis of each."""
        contracted, batched = equation.params["dimension_numbers"]
        dtype = equation.outvars[0].aval.dtype
        if batched[0] or len(contracted[0]) != 1 or _kind(equation.outvars[0]) != "f":
            return None
        for side in (0, 1):
            matrix, vector = equation.invars[side], equation.invars[1 - side]
            shape = matrix.aval.shape
            if (
                self._is_fixed(matrix)
                and matrix not in self._degrees
                and len(shape) == 2
                and shape.count(self._rows) == 1
                and size_of(vector) == shape[contracted[side][0]]
                and matrix.aval.dtype == vector.aval.dtype == dtype
            ):
                return matrix, vector
        return None


def operation_of(equation: Any) -> str:
    """The gradient of a dot product multiplies by a number, in the form of another."""
    name = equation.primitive.name
    return "mul" if name == "dot_general" and 1 in map(size_of, equation.invars) else name


def power_of(equation: Any) -> int:
    """The exponent of a whole power, and 0 for any other operation."""
    name = equation.primitive.name
    return 2 if name == "square" else equation.params["y"] if name == "integer_pow" else 0


def _kind(atom: Any) -> str:
    """NumPy's letter for the type; "?" for a key, or a float that is narrower than float32."""
    dtype = getattr(atom.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or (dtype.kind == "f" and dtype.itemsize < 4):
        return "?"
    return dtype.kind
