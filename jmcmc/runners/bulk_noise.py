"""Noise for many steps of many chains at once.

Value number ``slot`` of a step is Threefry of the counter ``(step, slot)`` under the chain's key.
"""

import math
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmcmc.kernels.noise import Kind, Noise, deal, pool_sizes
from jmcmc.model.arrays import Array, PyTree
from jmcmc.streams import threefry

_GOLDEN = np.uint32(0x9E3779B9)
# Fewer chains than this cannot fill a CPU's vectors.
VECTOR_CHAINS = 16
_MOST_CONCATENATED = 2
# Noise is made this many values at a time: enough to amortise the call, and still in cache.
_TILE_VALUES = 2**15


def tile_steps(request: PyTree, chains: int, values: int = _TILE_VALUES) -> int:
    return max(2, min(2048, values // max(chains * sum(pool_sizes(request).values()), 1)))


def make_tile(
    request: PyTree, keys: Array, first_step: Array, steps: int, phase: Any = 0
) -> list[Array]:
    """One array for each kind of noise, to be read with ``rows_at``.

    Its axes are (step, slot, chain); with few chains (slot, chain, step), to fill the vectors.
    A third row of ``keys`` says by how many steps each chain is ahead of ``first_step``.
    """
    numbers = first_step + jnp.arange(steps, dtype=np.uint32)
    tile, first_slot = [], 0
    for (kind, dtype), size in pool_sizes(request).items():
        if kind == "jitter":
            # Multiples of the golden ratio cover (0, 1) evenly over any run of steps.
            spin = (numbers[:, None] * _GOLDEN + phase) * np.arange(1, size + 1, dtype=np.uint32)
            tile.append(open_unit(spin, dtype))
            continue
        slots = (size + 1) // 2 if kind == "normal" else size
        slot = np.arange(first_slot, first_slot + slots, dtype=np.uint32)[:, None]
        if keys.shape[-1] < VECTOR_CHAINS:
            own = numbers + keys[2, :, None] if len(keys) > 2 else numbers
            words = threefry(keys[..., None], own, slot[..., None])
        else:
            own = numbers[:, None, None] + keys[2] if len(keys) > 2 else numbers[:, None, None]
            words = threefry(keys, own, slot)
        tile.append(_shape_words(kind, dtype, *words))
        first_slot += slots
    return tile


def dealt_tile(
    request: PyTree, keys: Array, first_step: Array, steps: int, phase: Any, axis: int
) -> PyTree:
    """The same values, shaped like the request, with a leading axis of steps. ``axis`` is that of
    the chains within a step."""
    # Without the barrier, XLA would run the generator again for each array that reads it.
    tile = lax.optimization_barrier(make_tile(request, keys, first_step, steps, phase))
    step_axes = [_step_axis(pool, keys.shape[-1]) for pool in tile]
    dealt = jax.vmap(partial(noise_of, request), (step_axes,))(tile)

    def placed(asked: Noise, rows: Array) -> Array:
        return jnp.moveaxis(rows, -1, 1) if axis == 0 and asked.kind != "jitter" else rows

    return jax.tree.map(placed, request, dealt)


def _step_axis(pool: Array, chains: int) -> int:
    return 2 if pool.ndim > 2 and chains < VECTOR_CHAINS else 0


def rows_at(tile: list[Array], step: Array, chains: int) -> list[Array]:
    """One step's rows of a tile, shaped (slot, chain). Each chain may have its own ``step``."""

    def rows(pool: Array) -> Array:
        axis = _step_axis(pool, chains)
        if not step.ndim:
            return row_at(pool, step, axis)
        by_chain = jnp.moveaxis(pool, axis, 0)
        return jax.vmap(row_at, (2, 0), 1)(by_chain, step)

    return [rows(pool) for pool in tile]


def row_at(pool: Array, step: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(pool, step, axis, False, allow_negative_indices=False)


def noise_of(request: PyTree, rows: list[Array]) -> PyTree:
    """Deal out one step's rows of a tile."""
    pools = {}
    for (pool, _), row in zip(pool_sizes(request).items(), rows, strict=True):
        if pool[0] == "normal":
            pools[pool] = _unpaired(row)
        elif pool[0] == "key":
            pools[pool] = jax.random.wrap_key_data(jnp.asarray(row), impl="threefry2x32")
        else:
            pools[pool] = row
    return deal(request, pools)


def _unpaired(pairs: Array) -> Array:
    """The real parts, then the imaginary. Each way is the one that XLA vectorises at its size."""
    if len(pairs) <= _MOST_CONCATENATED:
        return jnp.concatenate([pairs.real, pairs.imag])
    is_real = lax.broadcasted_iota(jnp.int32, (2, *pairs.shape), 0) == 0
    return jnp.where(is_real, pairs.real, pairs.imag).reshape(-1, *pairs.shape[1:])


def chain_axes(request: PyTree, position: int = -1) -> PyTree:
    """Where each noise array has its chain axis, for ``vmap``."""

    def axis(noise: Noise) -> int | None:
        return None if noise.kind == "jitter" else position

    return jax.tree.map(axis, request)


def open_unit(word: Array, dtype: Any) -> Array:
    """A uniform on a grid that is symmetric about 1/2 and holds neither 0 nor 1."""
    bits = 23 if dtype == np.float32 else 31
    return ((word >> np.uint32(32 - bits)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-bits


def _log_unit(word: Array, dtype: Any) -> Array:
    """The log of a uniform, with 31 bits in the tail even in float32.

    XLA's own log pays for zeros, infinities and NaN, and is not vectorised in float64.
    """
    unit = ((word >> np.uint32(1)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31
    # unit = mantissa * 2**exponent, with the mantissa between sqrt(1/2) and sqrt(2).
    whole, digits = np.dtype(f"int{np.finfo(dtype).bits}"), np.finfo(dtype).nmant
    bits = lax.bitcast_convert_type(unit, whole)
    exponent = (bits - np.array(math.sqrt(0.5), dtype).view(whole)) >> digits
    mantissa = lax.bitcast_convert_type(bits - (exponent << digits), dtype)
    excess = mantissa - 1
    series = _log_series(8 if dtype == np.float32 else 17)
    return exponent.astype(dtype) * math.log(2) + excess * _polynomial(series, excess)


@cache
def _log_series(degree: int) -> list[float]:
    """A polynomial for log(1 + x) / x. A division would make XLA cut the generator in two."""
    low, high = math.sqrt(0.5) - 1, math.sqrt(2) - 1
    angles = np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)
    nodes = (low + high + (high - low) * np.cos(angles)) / 2  # Chebyshev's
    series = np.linalg.solve(np.vander(nodes, increasing=True), np.log1p(nodes) / nodes)
    return [float(term) for term in series]


def _shape_words(kind: Kind, dtype: Any, first: Array, second: Array) -> Array:
    if kind == "key":
        return jnp.stack([first, second], -1)
    if kind == "uniform":
        return open_unit(first, dtype)
    if kind == "log_uniform":
        return _log_unit(first, dtype)
    # Box-Muller. XLA would run the generator once for each of two arrays, so both normals
    # travel in one complex array.
    radius = jnp.sqrt(-2 * _log_unit(first, dtype))
    sine, cosine = _sine_and_cosine((open_unit(second, dtype) - 0.5) * math.pi)
    cosine = jnp.where(second & np.uint32(1), cosine, -cosine)
    return lax.complex(radius * sine, radius * cosine)


def _sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Taylor series, exact to rounding for |angle| <= pi/2. XLA's own are not vectorised."""
    orders = range(13 if angle.dtype == np.float32 else 21)
    series = [(-1) ** (order // 2) / math.factorial(order) for order in orders]
    square = angle * angle
    return angle * _polynomial(series[1::2], square), _polynomial(series[::2], square)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, from coefficients in rising order."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
