"""Helpers that let one formula serve NumPy on the host and JAX inside a compiled program."""

from numbers import Number
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.losses import refuse_masked, refuse_overflow

# On the device or on the host. Code that runs only on one of them names that one.
Array: TypeAlias = jax.Array | np.ndarray
# Any nesting of containers, as users' positions and data are.
PyTree: TypeAlias = Any


def namespace(*values: PyTree) -> Any:
    """NumPy, unless a value is being traced: outside ``jit`` every JAX operation compiles."""
    return jnp if is_traced(values) else np


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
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
