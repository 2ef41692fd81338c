"""A fixed matrix times one chain's vector, in the form that is quickest for a block of chains.

A CPU's product first copies its second factor, so the order of the two matters. Barriers keep XLA
from swapping them.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_BLOCK_BYTES, _FEWEST_BLOCKS = 2**19, 8
# Copying a row this long costs more than transposing its results.
_LONG_ROW_BYTES = 160
# Before JAX 0.12, a float32 product with a wide second factor is up to three times slower.
_WIDE_FACTOR_IS_SLOW = jax.__version_info__ < (0, 12)


def wants_transpose(matrix: Any, axis: int) -> bool:
    """Whether a float32 matrix that is summed over ``axis`` is better read from its transpose."""
    rows, columns = matrix.shape
    return rows > columns and not (axis and _WIDE_FACTOR_IS_SLOW)


def matrix_product(matrix: Any, axis: int, vector: Any, precision: Any) -> Any:
    """The sum runs over ``axis`` of the matrix."""
    rows, columns = matrix.shape
    if axis and columns > rows:
        return _matrix_first(matrix, vector, precision)
    plain = lambda: lax.dot_general(vector, matrix, (((0,), (axis,)), ((), ())), precision)
    row_bytes = max(columns * matrix.dtype.itemsize, 1)
    is_slow = _WIDE_FACTOR_IS_SLOW and matrix.dtype == jnp.float32
    if axis and (row_bytes >= _LONG_ROW_BYTES or is_slow):
        on_cpu = partial(_by_rows, matrix, vector, precision)
    elif columns <= (each := _BLOCK_BYTES // row_bytes) <= rows // _FEWEST_BLOCKS:
        on_cpu = partial(_in_blocks, matrix, axis, vector, precision, each)
    else:
        return plain()
    return lax.platform_dependent(cpu=on_cpu, default=plain)


def _matrix_first(matrix: Any, vector: Any, precision: Any) -> Any:
    product = lax.dot_general(matrix, vector, (((1,), (0,)), ((), ())), precision)
    return lax.optimization_barrier(product)


def _by_rows(matrix: Any, vector: Any, precision: Any) -> Any:
    """The product leaves the chain axis last, where work along the rows would not vectorise.

    Multiplying by ones has ``vmap`` move that axis to the front, here and once.
    """
    product = _matrix_first(matrix, vector, precision)
    return lax.optimization_barrier(product * jnp.ones(len(matrix), matrix.dtype))


def _in_blocks(matrix: Any, axis: int, vector: Any, precision: Any, each: int) -> Any:
    """A block's copy stays in the cache, where a whole one would be left behind in the heap of
    every thread."""

    def of_rows(first: Any, count: int) -> Any:
        cut = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=count)
        return matrix_product(cut(matrix), axis, vector if axis else cut(vector), precision)

    end = len(matrix) // each * each
    blocks = lax.map(partial(of_rows, count=each), jnp.arange(0, end, each))
    rest = of_rows(end, len(matrix) - end)
    return jnp.concatenate([blocks.ravel(), rest]) if axis else blocks.sum(0) + rest
