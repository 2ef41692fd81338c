"""Noise for many steps of many chains at once, with the chain axis last.

Value number ``slot`` of a step is Threefry of the counter ``(step, slot)`` under the chain's key.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmcmc.kernels.noise import Kind, Noise, deal, pool_sizes
from jmcmc.model.arrays import Array, PyTree
from jmcmc.streams import threefry

_GOLDEN = np.uint32(0x9E3779B9)


def make_tile(request: PyTree, keys: Array, first_step: Array, steps: int) -> list[Array]:
    """One array for each kind of noise, shaped ``(step, slot, chain)``."""
    step = (first_step + jnp.arange(steps, dtype=jnp.uint32))[:, None, None]
    tile, first_slot = [], 0
    for (kind, dtype), size in pool_sizes(request).items():
        if kind == "jitter":
            # Multiples of the golden ratio cover (0, 1) evenly over any run of steps.
            spin = step[:, 0] * _GOLDEN * np.arange(1, size + 1, dtype=np.uint32)
            tile.append(open_unit(spin, dtype))
            continue
        slots = (size + 1) // 2 if kind == "normal" else size
        slot = np.arange(first_slot, first_slot + slots, dtype=np.uint32)[None, :, None]
        tile.append(_shape_words(kind, dtype, *threefry(keys, step, slot)))
        first_slot += slots
    return tile


def noise_of(request: PyTree, rows: list[Array]) -> PyTree:
    """Deal out one step's rows of a tile."""
    pools = {}
    for (pool, _), row in zip(pool_sizes(request).items(), rows, strict=True):
        if pool[0] == "normal":
            row = jnp.concatenate([row.real, row.imag])
        elif pool[0] == "key":
            row = jax.random.wrap_key_data(row, impl="threefry2x32")
        pools[pool] = row
    return deal(request, pools)


def chain_axes(request: PyTree) -> PyTree:
    """Where each noise array has its chain axis, for ``vmap``."""

    def axis(noise: Noise) -> int | None:
        return None if noise.kind == "jitter" else -1

    return jax.tree.map(axis, request)


def open_unit(word: Array, dtype: Any) -> Array:
    """A uniform on a grid that is symmetric about 1/2 and holds neither 0 nor 1."""
    bits = 23 if dtype == np.float32 else 31
    return ((word >> np.uint32(32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits


def _log_unit(word: Array, dtype: Any) -> Array:
    """The log of a uniform, with 31 bits in the tail even in float32."""
    return jnp.log(((word >> np.uint32(1)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31)


def _shape_words(kind: Kind, dtype: Any, first: Array, second: Array) -> Array:
    if kind == "key":
        return jnp.stack([first, second], -1)
    if kind == "uniform":
        return open_unit(first, dtype)
    if kind == "log_uniform":
        return _log_unit(first, dtype)
    # Box-Muller. XLA would run the generator once for each of two arrays, so both normals
    # travel in one complex array.
    radius = jnp.sqrt(jnp.maximum(-2 * _log_unit(first, dtype), 0))
    sine, cosine = _sine_and_cosine((open_unit(second, dtype) - 0.5) * math.pi)
    cosine = jnp.where(second & np.uint32(1), cosine, -cosine)
    return lax.complex(radius * sine, radius * cosine)


def _sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """Taylor series, exact to rounding for |angle| <= pi/2. XLA's own are not vectorised."""
    square = angle * angle
    sine = cosine = jnp.ones_like(angle)
    for order in range(12 if angle.dtype == np.float32 else 20, 0, -2):
        sine = 1 - square * sine * (1 / (order * (order + 1)))
        cosine = 1 - square * cosine * (1 / (order * (order - 1)))
    return angle * sine, cosine
