"""Log densities that JAX cannot trace, called on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, default_float, is_float, is_number_list, shapes_of
from jmcmc.model.data import Data, as_given
from jmcmc.model.host_calls import HostCalls, call_numbered, current_run


def black_box(function: Callable[..., Any], *, vectorized: bool = False) -> Callable[..., Array]:
    """Wrap a NumPy or SciPy log density for the kernels that need no gradient.

    Args:
        function: Takes the position as NumPy arrays, with floats as float64, and then ``data`` if
            there is any: the very object that you gave, whatever its class.
        vectorized: The function takes many positions along a leading axis and returns a value
            for each. That is far quicker than one Python call for each chain.

    >>> from scipy import stats
    >>> logdensity = black_box(stats.norm.logpdf, vectorized=True)
    """
    if not callable(function):
        raise TypeError(f"black_box takes a function position -> log density; got {function!r}.")
    return BlackBox(function, vectorized)


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A JAX function of the position, and of the data if there is any."""

    function: Callable[..., Any]
    vectorized: bool

    def __call__(self, position: PyTree, *data: PyTree) -> Array:
        position = jax.tree.map(jnp.asarray, position)
        fixed, traced = _separated(data)
        run, result = current_run.get(), jax.ShapeDtypeStruct((), default_float())
        call = Call(self, fixed, shapes_of((position, traced)), result, run)
        # Outside a run, nothing else would keep the call alive for as long as the program.
        callback, numbers = (call_numbered, [run.register(call)]) if run else (call, [])

        @jax.custom_jvp
        def evaluate(position: PyTree, encoded_data: PyTree) -> Array:
            encoded = jax.tree.map(_encode, position), encoded_data
            answer = jax.eval_shape(_encode, result)
            ask = partial(jax.pure_callback, callback, answer, vmap_method="expand_dims")
            return _decode(result, ask(encoded, *numbers))

        evaluate.defjvp(_refuse_gradient)
        # Inside the call, the encoded data would count as memory that each chain needs.
        return evaluate(position, jax.tree.map(_encode, traced))


@dataclass(frozen=True)
class _Slot:
    """The place in the data of an array that JAX computes."""

    number: int


def _separated(data: tuple[PyTree, ...]) -> tuple[tuple[PyTree, ...], list[Array]]:
    """The data with a slot for each traced array, and those arrays."""
    traced: list[Array] = []

    def fixed(leaf: Any) -> Any:
        leaf = as_given(leaf)
        if isinstance(leaf, jax.core.Tracer):
            traced.append(leaf)
            return _Slot(len(traced) - 1)
        # A JAX operation inside a callback can wait for ever on the program that made the call.
        return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf

    def argument(value: PyTree) -> PyTree:
        value = as_given(value)
        if not any(isinstance(leaf, jax.Array) for leaf in _leaves(value)):
            return value
        return jax.tree.map(fixed, value, is_leaf=lambda node: as_given(node) is not node)

    return tuple(map(argument, data)), traced


def _leaves(value: PyTree) -> list[Any]:
    try:
        return jax.tree.leaves(value, is_leaf=is_number_list)
    except (TypeError, ValueError):  # a dict whose keys cannot be sorted
        return []


@dataclass(eq=False)
class Call:
    """What XLA calls. ``shapes`` are those of one position and of the traced data."""

    box: BlackBox
    data: tuple[PyTree, ...]
    shapes: PyTree
    result: jax.ShapeDtypeStruct
    run: HostCalls | None
    has_answered: bool = False

    def __call__(self, encoded: PyTree) -> tuple[Array, ...]:
        position, arrays = jax.tree.map(_decode, self.shapes, jax.tree.map(np.asarray, encoded))
        arrays = [a.reshape(one.shape) for a, one in zip(arrays, self.shapes[1], strict=True)]
        batch, rows = _as_rows(position, self.shapes[0])
        values = self._values(rows, arrays)
        with np.errstate(over="ignore"):
            return _encode(values.astype(self.result.dtype).reshape(batch))

    def _values(self, rows: PyTree, arrays: list[Array]) -> np.ndarray:
        leaves, structure = jax.tree.flatten(rows)
        count, position = len(leaves[0]), rows
        errors = self.run.errors if self.run else []
        values = np.full(count, np.nan)
        try:
            if self.box.vectorized and not errors:
                expected = f"{count} values, one for each position"
                return _checked(self._returned(rows, arrays), count, expected)
            for index in range(count):
                if errors:
                    break
                position = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
                values[index] = _checked(self._returned(position, arrays), 1, "one number")[0]
        except (Exception, KeyboardInterrupt) as error:
            with np.printoptions(threshold=12, edgeitems=2, legacy="1.25"):
                error.add_note(f"Raised by the black_box log density at {position!r}.")
            if self.run is None:
                raise
            errors.append(error)
        return values

    def _returned(self, position: PyTree, arrays: list[Array]) -> Any:
        def called(data: tuple[PyTree, ...]) -> Any:
            fill = lambda leaf: arrays[leaf.number] if isinstance(leaf, _Slot) else leaf
            return self.box.function(position, *(jax.tree.map(fill, data) if arrays else data))

        try:
            returned = called(self.data)
        except (TypeError, ValueError, AttributeError, LookupError) as error:
            if self.has_answered or not any(map(_has_other_form, _leaves(self.data))):
                raise
            # A function that is written for arrays may be given a list, a number or a table.
            try:
                in_arrays = Data(self.data).in_arrays()
                returned, self.data = called(in_arrays), in_arrays
            except Exception:
                raise error from None
        self.has_answered = True
        return returned


def _has_other_form(leaf: Any) -> bool:
    is_array_like = hasattr(leaf, "__array__") and not isinstance(leaf, np.ndarray)
    return is_array_like or isinstance(leaf, list | int | float)


def _encode(array: Array) -> tuple[Array, ...]:
    """XLA may call back on a thread of its own, where ``jax.enable_x64`` is not in force and JAX
    would round 64-bit values. So they cross as two arrays, of their low and high 32 bits."""
    if array.dtype.itemsize < 8:
        return (array,)
    bits = array.view(np.uint64)
    return bits.astype(np.uint32), (bits >> 32).astype(np.uint32)


def _decode(like: jax.ShapeDtypeStruct, halves: tuple[Array, ...]) -> Array:
    if len(halves) == 1:
        return halves[0]
    low, high = (half.astype(np.uint64) for half in halves)
    return (low | high << 32).view(like.dtype)


def _refuse_gradient(*_: Any) -> NoReturn:
    raise TypeError(
        "A black_box density has no gradient, so MALA, HMC and NUTS cannot use it. "
        "Choose RandomWalk or Componentwise, or write the density with jax.numpy."
    )


def _as_rows(position: PyTree, shapes: PyTree) -> tuple[tuple[int, ...], PyTree]:
    """Gather the axes that ``vmap`` has added into one leading axis."""
    pairs = zip(jax.tree.leaves(position), jax.tree.leaves(shapes), strict=True)
    batch = np.broadcast_shapes(*(leaf.shape[: leaf.ndim - one.ndim] for leaf, one in pairs))

    def rows(leaf: Array, one: Array) -> np.ndarray:
        dtype = np.float64 if is_float(one.dtype) else one.dtype
        return np.array(np.broadcast_to(leaf, batch + one.shape), dtype).reshape(-1, *one.shape)

    return batch, jax.tree.map(rows, position, shapes)


def _checked(returned: Any, count: int, expected: str) -> np.ndarray:
    if returned is None or np.size(returned) != count:
        got = "None" if returned is None else f"shape {np.shape(returned)}"
        raise ValueError(f"The black_box density must return {expected}; got {got}. Sum its terms.")
    # A sum of terms that are all masked has no value.
    if isinstance(returned, np.ndarray) and hasattr(returned, "filled"):
        returned = np.ma.filled(returned.astype(np.float64), np.nan)
    return np.asarray(returned, np.float64).reshape(count)
