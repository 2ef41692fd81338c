"""Indices out of range, which JAX replaces by the nearest or skips, in silence.

``jax.experimental.checkify`` would also refuse an explicit ``mode=``, and a read that a mask then
discards. So the jaxpr is replayed here, and an index is at fault only if what it reads matters.
"""

import linecache
import re
import sysconfig
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import Jaxpr, Literal

from jmcmc.errors import IndexOutOfRange, some
from jmcmc.tracing.jaxprs import bind, called, inner_jaxprs, opened, scan_operands, variables

_MODES = lax.GatherScatterMode
# These skip such an index by default, and vmap makes plain indexing clip. A jaxpr does not say
# whether the user asked for either, so their code is read.
_SKIPPING = re.compile(r"\.(get|set|add|subtract|mul|multiply|divide|min|max)\(|take|segment_|binc")
_EXPLICIT = re.compile(r"""\b(mode|fill_value)\s*=|["'](clip|drop|fill)["']""")
_LONGEST_STATEMENT = 12

# The equations that lead to one, from the outermost, by their identities.
Route = tuple[int, ...]


class Source(NamedTuple):
    file: str = ""
    line: int = 0

    @classmethod
    def of(cls, equation: Any) -> "Source | None":
        """None inside JAX's own jitted functions."""
        found = re.match(r"(.*?):(\d+):\d+ \(", source_info_util.summarize(equation.source_info))
        return cls(found[1], int(found[2])) if found else None

    @property
    def is_library(self) -> bool:
        return self.file.startswith(sysconfig.get_path("purelib"))

    @property
    def statement(self) -> str:
        text = ""
        for line in range(self.line, self.line + _LONGEST_STATEMENT):
            text += linecache.getline(self.file, line).strip() + " "
            if text.count("(") <= text.count(")"):
                break
        return text.strip()


class Indexing(NamedTuple):
    """An equation that indexes. Inputs of the whole jaxpr are given by their numbers."""

    route: Route
    array_inputs: frozenset[int]
    index_inputs: frozenset[int]
    source: Source

    def error(self, index: int, size: int, names: Sequence[tuple[str, Any]]) -> IndexOutOfRange:
        """``names`` has the name and shape of each input; those with no name are left out."""
        arrays = [names[n][0] for n in sorted(self.array_inputs) if size in names[n][1]]
        holders = [names[n][0] for n in sorted(self.index_inputs)]
        array, holder = (some(list(filter(None, own)), 3) for own in (arrays, holders))
        if len(self.array_inputs) > 1 and array:
            array = f"an array computed from {array}"
        source, where = self.source, ""
        if source.statement and not source.is_library:
            where = f" ({Path(source.file).name}, line {source.line}: {source.statement})"
        return IndexOutOfRange.of(array or "an array", index, size, holder, where)


def indexings(jaxpr: Jaxpr) -> list[Indexing]:
    """Those whose indices must be in range."""
    inputs = [frozenset([number]) for number in range(len(jaxpr.invars))]
    return list(_indexings(jaxpr, inputs, (), (), in_while=False))


def _indexings(
    jaxpr: Jaxpr,
    inputs: list[frozenset[int]],
    route: Route,
    callers: tuple[Any, ...],
    *,
    in_while: bool,
) -> Iterator[Indexing]:
    reached = dict(zip(jaxpr.invars[::-1], inputs[::-1], strict=False))
    for equation in jaxpr.eqns:
        own = [
            frozenset[int]().union(*(reached.get(one, ()) for one in variables([atom])))
            for atom in equation.invars
        ]
        reached |= dict.fromkeys(equation.outvars, frozenset[int]().union(*own))
        name, here = equation.primitive.name, (*route, id(equation))
        if _indexed_axes(equation):
            source = next(filter(None, map(Source.of, (equation, *callers))), Source())
            # A solver's loop may rely on JAX to clip its own counters.
            if _must_be_in_range(equation, source) and not (in_while and source.is_library):
                last = None if name == "dynamic_slice" else 2
                yield Indexing(here, own[0], frozenset[int]().union(*own[1:last]), source)
        for body in _bodies(equation):
            yield from _indexings(
                opened(body), own, here, (equation, *callers), in_while=in_while or name == "while"
            )


def _bodies(equation: Any) -> list[Any]:
    name = equation.primitive.name
    if name == "while":
        return [equation.params["body_jaxpr"]]
    is_replayed = name in ("scan", "cond", "checkpoint", "remat2") or called(equation) is not None
    return list(inner_jaxprs(equation)) if is_replayed else []


def _indexed_axes(equation: Any) -> Sequence[int]:
    name, options = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        sizes = zip(options["slice_sizes"], equation.invars[0].aval.shape, strict=True)
        return [axis for axis, (taken, size) in enumerate(sizes) if taken == 1 and size]
    if name == "gather":
        return options["dimension_numbers"].start_index_map
    if name.startswith("scatter"):
        return options["dimension_numbers"].scatter_dims_to_operand_dims
    return ()


def _must_be_in_range(equation: Any, source: Source) -> bool:
    mode, statement = equation.params.get("mode"), source.statement
    if not isinstance(equation.outvars[0].aval.dtype, np.dtype):  # it holds random keys
        return False
    if mode == _MODES.FILL_OR_DROP:
        return bool(_SKIPPING.search(statement)) and not _EXPLICIT.search(statement)
    if mode == _MODES.CLIP:
        is_plain = Source.of(equation) and "[" in statement and not source.is_library
        return bool(is_plain) and not _EXPLICIT.search(statement)
    return mode == _MODES.PROMISE_IN_BOUNDS or not _EXPLICIT.search(statement)


def watched(
    jaxpr: Jaxpr, routes: Sequence[Route], nudges: Any, constants: Sequence[Any], *inputs: Any
) -> tuple[list[Any], Any]:
    """The outputs, and a row for each route: an index out of range and its axis's size, or zeros.

    Whatever such an index reads or writes is changed by that route's entry in ``nudges``.
    """
    replay = _Replay(routes, nudges)
    return replay.body(jaxpr, (), jnp.zeros((len(routes), 2), int), inputs, constants)


class _Replay:
    def __init__(self, routes: Sequence[Route], nudges: Any) -> None:
        self._numbers, self._nudges = {route: n for n, route in enumerate(routes)}, nudges
        self._on_the_way = {route[:end] for route in routes for end in range(len(route))}

    def body(
        self, closed: Any, route: Route, faults: Any, inputs: Sequence[Any], constants: Any = None
    ) -> tuple[list[Any], Any]:
        jaxpr = opened(closed)
        constants = getattr(closed, "consts", ()) if constants is None else constants
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))
        read = lambda atom: atom.val if isinstance(atom, Literal) else known[atom]
        for equation in jaxpr.eqns:
            here, operands = (*route, id(equation)), list(map(read, equation.invars))
            if here in self._numbers:
                outputs, faults = self._indexed(equation, self._numbers[here], faults, operands)
            elif here in self._on_the_way:
                outputs, faults = self._entered(equation, here, faults, operands)
            else:
                outputs = bind(equation, *operands)
            known.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars)), faults

    def _entered(
        self, equation: Any, route: Route, faults: Any, operands: list[Any]
    ) -> tuple[list[Any], Any]:
        name, options = equation.primitive.name, equation.params
        bodies = [partial(self.body, body, route) for body in _bodies(equation)]
        if name == "cond":
            return lax.switch(operands[0], bodies, faults, operands[1:])
        if name == "while":
            tests = options["cond_nconsts"]
            fixed = tests + options["body_nconsts"]
            test = partial(self.body, options["cond_jaxpr"], (*route, 0))
            return lax.while_loop(
                lambda carry: test(carry[1], operands[:tests] + carry[0])[0][0],
                lambda carry: bodies[0](carry[1], operands[tests:fixed] + carry[0]),
                (operands[fixed:], faults),
            )
        if name != "scan":
            return bodies[0](faults, operands)
        fixed, whole = scan_operands(equation)

        def turn(carry: Any, rows: list[Any]) -> tuple[Any, list[Any]]:
            outputs, faults = bodies[0](carry[1], operands[:fixed] + carry[0] + rows)
            return (outputs[: whole - fixed], faults), outputs[whole - fixed :]

        first, settings = (operands[fixed:whole], faults), (options["length"], options["reverse"])
        (last, faults), stacked = lax.scan(turn, first, operands[whole:], *settings)
        return last + stacked, faults

    def _indexed(
        self, equation: Any, number: int, faults: Any, operands: list[Any]
    ) -> tuple[list[Any], Any]:
        name, axes = equation.primitive.name, _indexed_axes(equation)
        (result,), shape = bind(equation, *operands), equation.invars[0].aval.shape
        is_slice = name == "dynamic_slice"
        indices = jnp.stack([operands[1 + axis] for axis in axes]) if is_slice else operands[1]
        if not (jnp.size(indices) and result.size):
            return [result], faults
        sizes = np.array([shape[axis] for axis in axes])
        indices = jnp.asarray(indices, int).reshape(-1, len(axes))
        excess = jnp.maximum(indices - sizes + 1, -indices)
        row, column = jnp.divmod(excess.argmax(), len(axes))
        index, size, is_outside = indices[row, column], jnp.asarray(sizes)[column], excess.max() > 0
        # JAX has already added the size to a negative index.
        fault = jnp.stack([jnp.where(index < 0, index - size, index), size])
        faults = faults.at[number].set(jnp.where(is_outside, fault, faults[number]))
        if name == "gather":
            flags = equation.params | {"mode": _MODES.FILL_OR_DROP, "fill_value": True}
            is_outside = equation.primitive.bind(jnp.zeros(shape, bool), operands[1], **flags)
        nudge = self._nudges[number]
        nudged = ~result if result.dtype == bool else jnp.nan_to_num(result) + nudge
        return [jnp.where(is_outside & (nudge != 0), nudged.astype(result.dtype), result)], faults
