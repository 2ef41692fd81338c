"""A function of one chain, traced and written out as Python that runs it in NumPy for many.

Writing it takes a few milliseconds, where XLA takes about ten for each fused loop. Each operation
is placed in the outermost block that has its operands, so what depends only on the parameters is
computed once, and none is computed twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Literal, Primitive

from jmcmc.model.arrays import Array, PyTree
from jmcmc.runners.numpy_operations import (
    ELEMENTWISE,
    JOINS,
    Operand,
    UnsupportedError,
    expression,
    values_handled,
)
from jmcmc.tracing.jaxprs import called, loop_flags, needed, opened

# The time of a NumPy call is the unit of work. It handles so many values in that time again.
_VALUES_IN_A_CALL = 2048
# The operand that changes nothing, as the first term of a ``sum`` does.
_NEUTRAL = {"add": 0, "mul": 1}

_outside = Primitive("outside")
_outside.multiple_results = True
_outside.def_abstract_eval(lambda *_, results: results)


def call_outside(results: PyTree, *arguments: Array) -> PyTree:
    """In a traced function, call the one that ``bound`` is given.

    ``results`` has the shapes for one chain, and that function returns their leaves for all.
    """
    leaves, structure = jax.tree.flatten(results)
    shapes = tuple(ShapedArray(leaf.shape, leaf.dtype) for leaf in leaves)
    return jax.tree.unflatten(structure, _outside.bind(*arguments, results=shapes))


class NumPyFunction:
    """``function(parameters, *arguments)``. Raises ``UnsupportedError`` if it cannot be written."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        parameters: PyTree,
        arguments: tuple[PyTree, ...],
        mapped: PyTree = True,
    ) -> None:
        """From shapes for one chain. ``mapped`` is a prefix of ``arguments``, and flags those that
        differ between chains. The others must be scalars."""
        traced, self.result = jax.make_jaxpr(function, return_shape=True)(parameters, *arguments)
        writer = _Writer()
        fixed = [writer.variable(leaf.shape, False, 0) for leaf in jax.tree.leaves(parameters)]
        flags = jax.tree.leaves(jax.tree.broadcast(mapped, arguments))
        pairs = zip(jax.tree.leaves(arguments), flags, strict=True)
        inputs = [writer.variable(leaf.shape, flag, 1) for leaf, flag in pairs]
        outputs = [writer.mapped(output) for output in writer.call(traced, [*fixed, *inputs])]
        lines = [
            f"def bound(chains, outside, {_names(fixed)}):",
            *_indented(writer.blocks[0].lines),
            f"    def call({_names(inputs)}):",
            *_indented(_indented(["work = 0", *writer.blocks[1].priced()])),
            f"        return [{_names(outputs)}], work",
            "    return call",
        ]
        # The source holds only names and numbers that were made here; values go in the namespace.
        exec(compile("\n".join(lines), "<jmcmc step>", "exec"), writer.namespace)
        self._bound, self._body, self._loops = (
            writer.namespace["bound"],
            writer.blocks[1],
            writer.loops,
        )

    def work(self, chains: int, turns: float) -> float:
        """Of a call in which each loop takes so many turns."""
        return self._body.work(chains) + turns * sum(loop.work(chains) for loop in self._loops)

    def bound(
        self, chains: int, outside: Callable[..., Any], parameters: PyTree
    ) -> Callable[..., tuple[list[np.ndarray], int]]:
        """From the leaves of the arguments to those of the result, and the work done.

        The chain axis is last. Results may share memory with arguments and with each other.
        """
        leaves = map(_as_shared, jax.tree.leaves(parameters))
        call: Callable[..., Any] = self._bound(chains, outside, *leaves)
        return call


@dataclass
class _Block:
    lines: list[str] = field(default_factory=list)
    # The variable that holds each expression.
    known: dict[str, str] = field(default_factory=dict)
    calls: int = 0
    values: int = 0

    def work(self, chains: int) -> int:
        return self.calls + self.values * chains // _VALUES_IN_A_CALL

    def priced(self) -> list[str]:
        """Its lines, and one that counts its ``work``."""
        price = f"work += {self.calls} + {self.values} * chains // {_VALUES_IN_A_CALL}"
        return [*self.lines, price]


class _Writer:
    """Block 0 runs once for the parameters, block 1 at each call, and the rest are loops."""

    def __init__(self) -> None:
        self.blocks, self.loops = [_Block(), _Block()], list[_Block]()
        self.namespace: dict[str, Any] = {"np": np}
        self._count = 0

    def variable(self, shape: tuple[int, ...], is_mapped: bool, depth: int) -> Operand:
        self._count += 1
        return Operand(f"v{self._count}", tuple(shape), is_mapped, depth)

    def mapped(self, value: Operand) -> Operand:
        if value.is_mapped:
            return value
        code = f"{value.with_axis}.repeat(chains, -1)"
        return self._assigned(code, value._replace(is_mapped=True))

    def call(
        self, closed: Any, inputs: Sequence[Operand], used: Sequence[bool] | None = None
    ) -> list[Any]:
        """Write a jaxpr's equations here. Outputs that are not ``used`` may be None."""
        jaxpr = opened(closed)
        known = dict(zip(jaxpr.invars, inputs, strict=True))
        known.update(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                aval: Any = atom.aval
                return self._constant(np.asarray(atom.val, aval.dtype))
            return known.get(atom)

        for equation, flags in needed(jaxpr, used or [True] * len(jaxpr.outvars)).equations:
            results = self._equation(equation, [read(atom) for atom in equation.invars], flags)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, equation: Any, inputs: list[Operand], used: list[bool]) -> list[Operand]:
        name = equation.primitive.name
        if (body := called(equation)) is not None:
            return self.call(body, inputs, used)
        if name == "while":
            return self._while(equation, inputs)
        if equation.primitive is _outside:
            return self._call_outside(equation, [self.mapped(value) for value in inputs])
        if name in _NEUTRAL and _NEUTRAL[name] in (literals := [v.literal for v in inputs]):
            return [inputs[1 - literals.index(_NEUTRAL[name])]]
        is_mapped = any(value.is_mapped for value in inputs)
        if is_mapped and name in JOINS:
            inputs = [self.mapped(value) for value in inputs]
        elif is_mapped and name in ELEMENTWISE:
            # NumPy broadcasts along short rows slowly, and a parameter is copied only once.
            inputs = [self.mapped(v) if v.shape and not v.depth else v for v in inputs]
        code, depth = expression(equation, inputs), max(value.depth for value in inputs)
        if code == inputs[0].code:
            return inputs[:1]
        result = Operand("", equation.outvars[0].aval.shape, is_mapped, depth)
        return [self._assigned(code, result, values_handled(equation))]

    def _assigned(self, code: str, result: Operand, size: int = 0) -> Operand:
        """``size`` is the number of each chain's values that the expression goes through."""
        block = self.blocks[result.depth]
        if code not in block.known:
            block.known[code] = name = self.variable((), False, 0).code
            block.lines.append(f"{name} = {code}")
            if result.is_mapped and size:
                block.calls, block.values = block.calls + 1, block.values + size
        return result._replace(code=block.known[code], literal=None)

    def _constant(self, value: Any) -> Operand:
        array = np.asarray(value)
        if array.ndim:
            name = self.variable((), False, 0).code
        else:
            name = f"{array.dtype.name}_{array.tobytes().hex()}"
        self.namespace[name] = _as_shared(array)
        return Operand(name, array.shape, False, literal=None if array.ndim else array.item())

    def _call_outside(self, equation: Any, inputs: list[Operand]) -> list[Operand]:
        depth = len(self.blocks) - 1
        results = [self.variable(own.shape, True, depth) for own in equation.params["results"]]
        self.blocks[depth].lines.append(f"[{_names(results)}] = outside({_names(inputs)})")
        return results

    def _while(self, equation: Any, inputs: list[Operand]) -> list[Operand]:
        options = equation.params
        test, body, tests = options["cond_jaxpr"], options["body_jaxpr"], options["cond_nconsts"]
        fixed, depth = tests + options["body_nconsts"], len(self.blocks)
        _, flags, is_ragged = loop_flags(equation, [value.is_mapped for value in inputs])
        if is_ragged:
            raise UnsupportedError("a loop whose length differs between chains")
        pairs = zip(inputs[fixed:], flags, strict=True)
        carry = [self.variable(value.shape, flag, depth) for value, flag in pairs]

        def assignment(values: list[Operand]) -> str:
            pairs = zip(values, flags, strict=True)
            return f"{_names(carry)} = {_names([self.mapped(v) if f else v for v, f in pairs])}"

        opening = assignment(inputs[fixed:])
        self.blocks.append(_Block())
        (is_running,) = self.call(test, [*inputs[:tests], *carry])
        self.blocks[-1].lines.append(f"if not {is_running.code}: break")
        closing = assignment(self.call(body, [*inputs[tests:fixed], *carry]))
        self.loops.append(self.blocks.pop())
        lines = [*self.loops[-1].priced(), closing]
        self.blocks[-1].lines += [opening, "while True:", *_indented(lines)]
        return [value._replace(depth=depth - 1) for value in carry]


def _as_shared(value: Any) -> Any:
    array = np.asarray(value)
    return array[..., None] if array.ndim else array[()]


def _names(values: Sequence[Operand]) -> str:
    return "".join(f"{value.code}, " for value in values)


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]
