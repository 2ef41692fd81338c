"""Log densities that JAX cannot trace, called on the host."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, default_float

# XLA turns an exception in a callback into a page of its own text. While a run is watching, the
# exception waits here instead, and the run raises it as soon as the call returns.
_watchers: list[list[Exception]] = []


def black_box(function: Callable[..., Any], *, vectorized: bool = False) -> Callable[..., Array]:
    """Wrap a NumPy or SciPy log density for the kernels that need no gradient.

    Args:
        function: Takes the position as NumPy arrays, and then ``data`` if there is any.
        vectorized: The function takes many positions along a leading axis and returns a value
            for each. That is far quicker than one Python call for each chain.

    >>> from scipy import stats
    >>> logdensity = black_box(stats.norm.logpdf, vectorized=True)
    """
    if not callable(function):
        raise TypeError(f"black_box takes a function position -> log density; got {function!r}.")

    def logdensity(position: PyTree, *data: PyTree) -> Array:
        shapes = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), position)
        leaves, structure = jax.tree.flatten(data)
        traced = [index for index, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
        data_shapes = [leaves[index].shape for index in traced]
        fixed = [None if index in traced else leaf for index, leaf in enumerate(leaves)]
        dtype = default_float()

        def on_host(position: PyTree, arrays: list[Array]) -> np.ndarray:
            given = list(fixed)
            for index, array, shape in zip(traced, arrays, data_shapes, strict=True):
                given[index] = np.asarray(array).reshape(shape)
            batch, rows = _as_rows(position, shapes)
            values = _guarded(function, vectorized, rows, structure.unflatten(given))
            return values.astype(dtype).reshape(batch)

        @jax.custom_jvp
        def call(position: PyTree, arrays: list[Array]) -> Array:
            result = jax.ShapeDtypeStruct((), dtype)
            return jax.pure_callback(on_host, result, position, arrays, vmap_method="expand_dims")

        call.defjvp(_refuse_gradient)
        return call(position, [leaves[index] for index in traced])

    return logdensity


@contextmanager
def surfaced_errors() -> Iterator[None]:
    """Raise, unchanged, the first exception that a black box meets inside the block."""
    errors: list[Exception] = []
    _watchers.append(errors)
    try:
        yield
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
        return np.array(np.broadcast_to(leaf, batch + one.shape)).reshape(-1, *one.shape)

    return batch, jax.tree.map(rows, position, shapes)


def _guarded(function: Callable[..., Any], vectorized: bool, rows: PyTree, data: PyTree) -> Array:
    leaves, structure = jax.tree.flatten(rows)
    count, position = len(leaves[0]), rows
    if any(_watchers):
        return np.full(count, np.nan)
    try:
        if vectorized:
            return _checked(function(rows, *data), count, f"{count} values, one for each position")
        values = np.empty(count)
        for index in range(count):
            position = structure.unflatten(leaf[index] for leaf in leaves)
            values[index] = _checked(function(position, *data), 1, "one number")[0]
        return values
    except Exception as error:
        error.add_note(f"Raised by the black_box log density at {position!r}.")
        if not _watchers:
            raise
        for errors in _watchers:
            errors.append(error)
        return np.full(count, np.nan)


def _checked(returned: Any, count: int, expected: str) -> np.ndarray:
    if returned is None or np.size(returned) != count:
        got = "None" if returned is None else f"shape {np.shape(returned)}"
        raise ValueError(f"The black_box density must return {expected}; got {got}. Sum its terms.")
    return np.asarray(returned, np.float64).reshape(count)
