"""What randomness a transition needs, said apart from how it is made."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Layout

# "uniform" never reaches 0 or 1, so "log_uniform" is finite. "jitter" is a uniform that the
# runners share between chains, so that none waits for another.
Kind = Literal["normal", "uniform", "log_uniform", "jitter", "key"]


@dataclass(frozen=True)
class Noise:
    """A request for one array of independent random values, or for one JAX key."""

    kind: Kind
    shape: tuple[int, ...] = ()
    dtype: Any = None


Pool = tuple[Kind, Any]


def white_and_coin(layout: Layout, kind: Kind = "normal") -> tuple[Noise, Noise]:
    """A value for each real coordinate, and the log of a uniform for the accept step."""
    return Noise(kind, (layout.size,), layout.dtype), Noise("log_uniform", (), layout.dtype)


def radius_noise(layout: Layout) -> list[Noise]:
    return [Noise("normal", shape, layout.dtype) for shape in layout.radius_shapes.values()]


def pool_sizes(request: PyTree) -> dict[Pool, int]:
    """How many values of each kind and type a pytree of requests takes."""
    sizes: dict[Pool, int] = {}
    for noise in jax.tree.leaves(request):
        pool = (noise.kind, noise.dtype)
        sizes[pool] = sizes.get(pool, 0) + math.prod(noise.shape)
    return sizes


def deal(request: PyTree, pools: dict[Pool, Array]) -> PyTree:
    """Hand each request its share of the first axis of its pool."""
    used = dict.fromkeys(pools, 0)

    def share(noise: Noise) -> Array:
        pool = (noise.kind, noise.dtype)
        start = used[pool]
        used[pool] += math.prod(noise.shape)
        return pools[pool][start : used[pool]].reshape(noise.shape + pools[pool].shape[1:])

    return jax.tree.map(share, request)


def noise_from_key(request: PyTree, key: jax.Array) -> PyTree:
    """Make one step's noise with JAX's own samplers."""
    sizes = pool_sizes(request)
    pools = {
        (kind, dtype): _SAMPLERS[kind](pool_key, (size,), dtype)
        for ((kind, dtype), size), pool_key in zip(
            sizes.items(), jax.random.split(_typed(key), len(sizes)), strict=True
        )
    }
    return deal(request, pools)


def noise_shapes(request: PyTree) -> PyTree:
    """The shapes and types of one step's noise, as the runners make it."""
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))

    def shape(noise: Noise) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(noise.shape, key.dtype if noise.kind == "key" else noise.dtype)

    return jax.tree.map(shape, request)


def _typed(key: jax.Array) -> jax.Array:
    if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(key)


def _open_uniform(key: jax.Array, shape: tuple[int, ...], dtype: Any) -> Array:
    return jax.random.uniform(key, shape, dtype) + np.finfo(dtype).eps / 2


_SAMPLERS: dict[Kind, Callable[[jax.Array, tuple[int, ...], Any], Array]] = {
    "normal": jax.random.normal,
    "uniform": _open_uniform,
    "jitter": _open_uniform,
    "log_uniform": lambda key, shape, dtype: jnp.log(_open_uniform(key, shape, dtype)),
    "key": lambda key, shape, _: jax.random.split(key, shape),
}
