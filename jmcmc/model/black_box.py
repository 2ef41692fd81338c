"""Log densities that JAX cannot trace, called on the host."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, default_float, is_float, shapes_of

# XLA turns an exception in a callback into a page of its own text. While a run is watching, the
# exception waits here instead, and the run raises it as soon as the call returns.
_watchers: list[list[BaseException]] = []


def black_box(function: Callable[..., Any], *, vectorized: bool = False) -> Callable[..., Array]:
    """Wrap a NumPy or SciPy log density for the kernels that need no gradient.

    Args:
        function: Takes the position as NumPy arrays, with floats as float64, and then ``data`` if
            there is any.
        vectorized: The function takes many positions along a leading axis and returns a value
            for each. That is far quicker than one Python call for each chain.

    >>> from scipy import stats
    >>> logdensity = black_box(stats.norm.logpdf, vectorized=True)
    """
    if not callable(function):
        raise TypeError(f"black_box takes a function position -> log density; got {function!r}.")

    def logdensity(position: PyTree, *data: PyTree) -> Array:
        position = jax.tree.map(jnp.asarray, position)
        leaves, structure = jax.tree.flatten(data)
        traced = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        fixed = [None if at in traced else leaf for at, leaf in enumerate(leaves)]
        shapes, result = shapes_of((position, traced)), jax.ShapeDtypeStruct((), default_float())

        def on_host(words: PyTree) -> tuple[Array, ...]:
            position, arrays = jax.tree.map(_from_words, shapes, jax.tree.map(np.asarray, words))
            given = [
                arrays[at].reshape(shapes[1][at].shape) if at in arrays else leaf
                for at, leaf in enumerate(fixed)
            ]
            batch, rows = _as_rows(position, shapes[0])
            values = _guarded(function, vectorized, rows, jax.tree.unflatten(structure, given))
            with np.errstate(over="ignore"):
                return _as_words(values.astype(result.dtype).reshape(batch))

        @jax.custom_jvp
        def call(position: PyTree, data_words: PyTree) -> Array:
            words = jax.tree.map(_as_words, position), data_words
            answer = jax.eval_shape(_as_words, result)
            answer = jax.pure_callback(on_host, answer, words, vmap_method="expand_dims")
            return _from_words(result, answer)

        call.defjvp(_refuse_gradient)
        # Inside the call, the data's words would count as memory that each chain needs.
        return call(position, jax.tree.map(_as_words, traced))

    return logdensity


def _as_words(array: Array) -> tuple[Array, ...]:
    """XLA may call back on a thread of its own, where ``jax.enable_x64`` is not in force and JAX
    would round 64-bit values. So they cross as two arrays of 32-bit words."""
    if array.dtype.itemsize < 8:
        return (array,)
    bits = array.view(np.uint64)
    return bits.astype(np.uint32), (bits >> 32).astype(np.uint32)


def _from_words(like: jax.ShapeDtypeStruct, words: tuple[Array, ...]) -> Array:
    if len(words) == 1:
        return words[0]
    low, high = (word.astype(np.uint64) for word in words)
    return (low | high << 32).view(like.dtype)


@contextmanager
def surfaced_errors() -> Iterator[list[BaseException]]:
    """Raise, unchanged, the first exception that a black box meets inside the block."""
    errors: list[BaseException] = []
    _watchers.append(errors)
    try:
        yield errors
    finally:
        _watchers[:] = [other for other in _watchers if other is not errors]
    if errors:
        raise errors[0]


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


def _guarded(function: Callable[..., Any], vectorized: bool, rows: PyTree, data: PyTree) -> Array:
    leaves, structure = jax.tree.flatten(rows)
    count, position = len(leaves[0]), rows
    if _has_failed():
        return np.full(count, np.nan)
    try:
        if vectorized:
            return _checked(function(rows, *data), count, f"{count} values, one for each position")
        values = np.empty(count)
        for index in range(count):
            if any(_watchers) and _has_failed():
                return np.full(count, np.nan)
            position = jax.tree.unflatten(structure, [leaf[index] for leaf in leaves])
            values[index] = _checked(function(position, *data), 1, "one number")[0]
        return values
    except (Exception, KeyboardInterrupt) as error:
        with np.printoptions(threshold=12, edgeitems=2, legacy="1.25"):
            error.add_note(f"Raised by the black_box log density at {position!r}.")
        if not _watchers:
            raise
        for errors in _watchers:
            errors.append(error)
        return np.full(count, np.nan)


def _has_failed() -> bool:
    """A run on another thread learns of the error too, since it gets the same NaNs."""
    error = next((errors[0] for errors in _watchers if errors), None)
    if error is not None:
        for errors in _watchers:
            errors[:] = errors or [error]
    return error is not None


def _checked(returned: Any, count: int, expected: str) -> np.ndarray:
    if returned is None or np.size(returned) != count:
        got = "None" if returned is None else f"shape {np.shape(returned)}"
        raise ValueError(f"The black_box density must return {expected}; got {got}. Sum its terms.")
    return np.asarray(returned, np.float64).reshape(count)
