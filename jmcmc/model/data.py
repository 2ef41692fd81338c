"""Users' data: as they gave it, and as the arrays that JAX can hold."""

import re
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jmcmc.errors import some
from jmcmc.model import losses
from jmcmc.model.arrays import Array, PyTree, is_number_list, is_real_dtype
from jmcmc.model.text_columns import Codes, coded, is_coded, is_text
from jmcmc.tracing.precision import held_type
from jmcmc.tracing.traced import Traced, trace_with

Result = TypeVar("Result")

# While a function is traced: each part of its data, with the user's own object, by identity.
_originals: ContextVar[dict[int, tuple[Any, Any]]] = ContextVar("originals")


def as_given(value: Any) -> Any:
    """The user's own object, if this is the traced form of one."""
    return _originals.get({}).get(id(value), (None, value))[1]


class _Leaf(NamedTuple):
    name: str
    given: Any
    # None for what is passed on as it is: text, functions, and objects that are no arrays.
    array: Array | None


class Data:
    """``fix_integers`` keeps Python ints concrete, for models that use them as sizes.

    A table's text columns are left out, but for those named in ``text``, which become codes. They
    follow ``levels``, the labels of another data set's columns, where that has them.
    """

    def __init__(
        self,
        given: PyTree,
        *,
        fix_integers: bool = False,
        text: frozenset[Any] = frozenset(),
        levels: dict[str, list[Any]] | None = None,
    ) -> None:
        self.given, self._fix_integers = given, fix_integers
        self._text, self._levels = text, levels or {}
        # What the arrays that were read lost on their way into JAX.
        self.losses: dict[str, losses.Loss] = {}

    @property
    def has_integers(self) -> bool:
        return any(isinstance(leaf.given, int) for leaf in self._leaves)

    @property
    def names(self) -> list[str]:
        """Of its arrays, in the order of a trace's inputs."""
        return [leaf.name for leaf in self._leaves if leaf.array is not None]

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {codes.column: codes.labels for codes in self.text_columns().values()}

    def text_columns(self) -> dict[int, Codes]:
        """By their numbers among the arrays."""
        arrays = (leaf.given for leaf in self._leaves if leaf.array is not None)
        return {number: given for number, given in enumerate(arrays) if is_coded(given)}

    def with_text_column(self, name: Any) -> "Data | None":
        """None unless a table has such a column that was left out."""
        tables = filter(_is_table, jax.tree.leaves(self.given, is_leaf=is_number_list))
        if name in self._text or not any(
            name in own.columns and is_text(own[name]) for own in tables
        ):
            return None
        text = self._text | {name}
        return Data(self.given, fix_integers=self._fix_integers, text=text, levels=self._levels)

    def like(self, given: PyTree) -> "Data":
        """Other data, read in the same way."""
        return Data(given, fix_integers=self._fix_integers, text=self._text)

    def outline(self) -> tuple[Any, list[tuple[str, Any]]]:
        """All that a trace depends on: the structure, arrays' shapes and types, and the rest."""
        described = lambda x: x.given if x.array is None else (x.array.shape, x.array.dtype.name)
        structure = jax.tree.structure(self._tree, is_leaf=is_number_list)
        return structure, [(leaf.name, described(leaf)) for leaf in self._leaves]

    def into(self, traced: Traced) -> Traced:
        """A trace that was made with data of the same outline, with these arrays instead."""
        constants = list(traced.own_constants)
        for number, leaf in enumerate(leaf for leaf in self._leaves if leaf.array is not None):
            if traced.graph.reads[number]:
                self._check(leaf, as_float32=traced.graph.reads_as_float32(number))
                constants.append(leaf.array)
        return Traced(traced.graph, constants)

    def trace(self, function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
        """Trace ``function(data, *arguments)``, and check the arrays that it turns out to read."""
        return self.trace_with(lambda data, _, *own: function(data, *own), [], *arguments)

    def trace_with(self, function: Callable[..., PyTree], given: PyTree, *rest: PyTree) -> Traced:
        """As ``trace``, for ``function(data, given, *rest)``; ``given`` joins the constants."""

        def with_data(both: PyTree, *own: PyTree) -> PyTree:
            data = self._filled(both[0])
            token = _originals.set({id(pair[0]): pair for pair in self._with_originals(data)})
            try:
                return function(data, both[1], *own)
            finally:
                _originals.reset(token)

        try:
            traced = trace_with(with_data, ([leaf.array for leaf in self._leaves], given), *rest)
        except (TypeError, ValueError, KeyError) as error:
            if names := list(self._not_numbers()):
                error.add_note(
                    f"JAX cannot compute with {some(names)}: data must hold real numbers, or "
                    "arrays of them with rows of one length. Turn text and dates into numbers."
                )
            raise
        self.into(traced)  # which checks the arrays that it reads
        for leaf in self._leaves:
            if leaf.array is None:
                self.losses |= losses.among_constants(leaf.given, traced.own_constants, leaf.name)
        return traced

    def read_by(self, traced: Traced) -> dict[str, Array]:
        """Those of the arrays, under names such as ``x``, in place of ``data['x']``."""
        leaves = compress((x for x in self._leaves if x.array is not None), traced.graph.reads)
        plain = lambda name: ".".join(re.findall(r"[^][.']+", name)[1:]) or name
        return {plain(leaf.name): leaf.array for leaf in leaves}  # type: ignore[misc]

    def narrowed(self) -> PyTree:
        """The data as a JAX density sees it, in NumPy arrays."""
        return self._filled([leaf.array for leaf in self._leaves])

    def note_all_losses(self) -> None:
        for leaf in self._leaves:
            if leaf.array is not None:
                self._check(leaf, as_float32=False)

    def in_arrays(self) -> PyTree:
        """With arrays for lists and a dict of them for a table, and every value as it was given."""
        arrays = [None if x.array is None else np.asanyarray(x.given) for x in self._leaves]
        return self._filled(arrays)

    def _check(self, leaf: _Leaf, *, as_float32: bool) -> None:
        losses.refuse_masked(leaf.name, leaf.given)
        if isinstance(leaf.array, np.ndarray) and is_real_dtype(leaf.array.dtype):
            losses.refuse_overflow(leaf.name, leaf.given, leaf.array)
            held = leaf.array.astype(np.float32) if as_float32 else leaf.array
            if loss := losses.rounding(leaf.name, leaf.given, held):
                self.losses[leaf.name] = loss

    def _filled(self, arrays: list[Any]) -> PyTree:
        """The data with these in place of its leaves, but as it was given where one is None."""
        pairs = zip(self._leaves, arrays, strict=True)
        structure = jax.tree.structure(self._tree, is_leaf=is_number_list)
        return jax.tree.unflatten(structure, [x.given if new is None else new for x, new in pairs])

    def _with_originals(self, data: PyTree) -> Iterator[tuple[Any, Any]]:
        """Each part of the traced data, with the user's own object."""
        yield data, self.given
        pairs: list[tuple[Any, Any]] = []
        note = lambda given, traced: pairs.append((traced, given))
        jax.tree.map(note, self.given, data, is_leaf=is_number_list)
        yield from pairs
        for traced, given in pairs:
            if _is_table(given):
                yield from ((column, given[name]) for name, column in traced.items())

    def _not_numbers(self) -> Iterator[str]:
        for leaf in self._leaves:
            is_meant_as_it_is = isinstance(leaf.given, str | int) or callable(leaf.given)
            if leaf.array is None and not is_meant_as_it_is:
                yield leaf.name
        for path, table in jax.tree.leaves_with_path(self.given):
            if _is_table(table):
                numeric = _numeric_columns(table)
                left_out = (n for n in table.columns if not (n in numeric or is_text(table[n])))
                yield from (f"data{jax.tree_util.keystr(path)}[{name!r}]" for name in left_out)

    @cached_property
    def _tree(self) -> PyTree:
        as_dict = lambda leaf: self._columns(leaf) if _is_table(leaf) else leaf
        return jax.tree.map(as_dict, self.given, is_leaf=is_number_list)

    def _columns(self, table: Any) -> dict[Any, np.ndarray]:
        columns = _numeric_columns(table)
        for name in self._text & set(table.columns) - columns.keys():
            columns[name] = coded(table[name], str(name), self._levels.get(str(name)))
        return columns

    @cached_property
    def _leaves(self) -> list[_Leaf]:
        return [
            _Leaf(f"data{jax.tree_util.keystr(path)}", given, self._as_array(given))
            for path, given in jax.tree.leaves_with_path(self._tree, is_leaf=is_number_list)
        ]

    def _as_array(self, given: Any) -> Array | None:
        """A copy, so that ``Run.extend`` is not changed by later edits to the user's array."""
        if isinstance(given, str) or callable(given):
            return None
        if isinstance(given, int) and self._fix_integers:
            return None
        if isinstance(given, jax.Array) and not is_real_dtype(given.dtype):
            return given
        try:
            array = np.asarray(given)
        except (TypeError, ValueError):
            return None
        if not (is_real_dtype(array.dtype) or array.dtype.kind == "c"):
            return None
        with np.errstate(over="ignore"):
            return array.astype(held_type(array.dtype))


def with_text_as_needed(use: Callable[[Data], Result], data: Data) -> Result:
    """A text column becomes codes only once a function asks for it by name."""
    while True:
        try:
            return use(data)
        except KeyError as error:
            name = error.args[0] if error.args else None
            if not isinstance(name, str | int) or (more := data.with_text_column(name)) is None:
                raise
        data = more


def _is_table(value: Any) -> bool:
    return hasattr(value, "columns") and not callable(value.columns)


def _numeric_columns(table: Any) -> dict[Any, np.ndarray]:
    if len(set(table.columns)) < len(table.columns):
        raise ValueError(
            f"A table in data repeats a name: {list(table.columns)}. Rename that column."
        )
    columns = {name: np.asarray(table[name]) for name in table.columns}
    return {name: column for name, column in columns.items() if is_real_dtype(column.dtype)}
