"""Helpers that let one formula serve NumPy on the host and JAX inside a compiled program."""

import math
from collections.abc import Callable
from numbers import Number
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.losses import refuse_masked, refuse_overflow
from jmcmc.tracing.precision import held_type

# On the device or on the host. Code that runs only on one of them names that one.
Array: TypeAlias = jax.Array | np.ndarray
# Any nesting of containers, as users' positions and data are.
PyTree: TypeAlias = Any


def namespace(*values: PyTree) -> Any:
    """NumPy, unless a value is being traced: outside ``jit`` every JAX operation compiles."""
    return jnp if is_traced(values) else np


def is_traced(tree: PyTree) -> bool:
    leaves = jax.tree_util.tree_leaves(tree)
    return any(
        type(leaf) is not np.ndarray and isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )


def clipped(values: Any, low: Any, high: Any) -> Any:
    """``np.clip``, which on the few values that tuning has takes five times as long."""
    if isinstance(values, float):
        return np.float64(min(max(values, low), high))
    return np.minimum(np.maximum(values, low), high)


def norms(rows: np.ndarray, axis: int) -> np.ndarray:
    """Of a matrix's columns (axis 0) or rows, in a third of the time of ``np.linalg.norm``."""
    return np.sqrt(np.einsum("ij,ij->" + "ji"[axis], rows, rows))


def default_float() -> np.dtype:
    """float64 where JAX has it turned on, and otherwise float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_float(dtype: Any) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))


def is_real_dtype(dtype: Any) -> bool:
    """Floats, integers and booleans."""
    return getattr(dtype, "kind", "") in ("b", "i", "u") or is_float(dtype)


def is_number_list(node: Any) -> bool:
    """Whether this is a list, perhaps nested, that was typed in place of an array."""
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, Number | np.bool_) or is_number_list(item) for item in node)


def as_arrays(tree: PyTree, what: str) -> PyTree:
    """Make every leaf an array of a type that JAX holds; a list of numbers is one array."""
    return jax.tree.map(lambda leaf: as_array(leaf, what), tree, is_leaf=is_number_list)


def as_position(tree: PyTree, what: str) -> PyTree:
    """As ``as_arrays``. A function inside, such as a network's activation, joins the structure."""

    def converted(leaf: Any) -> Any:
        is_part = callable(leaf) and leaf is not tree
        return jax.tree_util.Partial(leaf) if is_part else as_array(leaf, what)

    return jax.tree.map(converted, tree, is_leaf=is_number_list)


def as_array(value: Any, what: str) -> Array:
    if isinstance(value, jax.core.Tracer):
        return value
    refuse_masked(what, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{what} holds a ragged list; give its rows one length.") from error
    if not is_real_dtype(array.dtype):
        raise TypeError(f"{what} must hold real numbers or arrays of them; got {value!r}.")
    dtype = held_type(array.dtype)
    if dtype == array.dtype:
        return array
    narrowed = array.astype(dtype)
    refuse_overflow(what, array, narrowed)
    return narrowed


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def signature(tree: PyTree) -> tuple[Any, ...]:
    """A hashable record of a pytree's structure, shapes and types."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def select(condition: Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """``where`` on whole pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def take(tree: PyTree, chains: Any) -> PyTree:
    """Index the last axis of every array."""
    return jax.tree.map(lambda array: array[..., chains], tree)


def padded(tree: PyTree, size: int, axis: int) -> PyTree:
    """Fill one axis of every array up to ``size`` with copies of its last entry."""

    def pad(array: np.ndarray) -> np.ndarray:
        if spare := size - array.shape[axis]:
            array = np.concatenate([array, array.take([-1], axis).repeat(spare, axis)], axis)
        return np.ascontiguousarray(array)

    return jax.tree.map(pad, tree)


def in_batches(function: Callable[[PyTree], PyTree], rows: PyTree, size: int) -> PyTree:
    """Apply a program that takes exactly ``size`` rows to any number of them."""
    count = len(jax.tree.leaves(rows)[0])
    batches = (jax.tree.map(lambda a, i=i: a[i : i + size], rows) for i in range(0, count, size))
    results = [function(padded(batch, size, 0)) for batch in batches]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)


def rounded_up(count: int) -> int:
    """One of a few sizes: a power of two, two significant bits or a multiple of 2,048, by size."""
    if count <= 128:
        return 1 << (count - 1).bit_length()
    step = min(1 << (count.bit_length() - 2), 2048)
    return -(-count // step) * step
