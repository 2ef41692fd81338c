"""Apply a statistic to each scalar of a ``(chain, draw, ...)`` array, a few scalars at a time."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

SLAB_VALUES = 2**20


def as_draws(draws: ArrayLike) -> np.ndarray:
    """Check for real numbers with chain and draw axes, without copying an array."""
    array = np.asarray(draws)
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise TypeError(f"draws must be an array of real numbers; got dtype {array.dtype}.")
    if array.ndim < 2:
        raise ValueError(
            f"draws must have shape (chain, draw, ...); got {array.shape}. "
            "Use draws[None] for one chain, or draws[:, None] for one draw from each chain."
        )
    return array


def slabs(draws: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield float64 copies shaped ``(scalar, chain, draw)``, each with its range of scalars."""
    if not draws.size:
        return
    if draws.ndim == 2:
        draws = draws[..., None]
    size = math.prod(draws.shape[2:])
    width = max(1, SLAB_VALUES // (draws.shape[0] * draws.shape[1]))
    scalars_first = np.moveaxis(draws, (0, 1), (-2, -1))
    for start in range(0, size, width):
        stop = min(start + width, size)
        # Indexed, not reshaped: reshaping a non-contiguous array would copy all of it.
        index = np.unravel_index(np.arange(start, stop), draws.shape[2:])
        yield slice(start, stop), np.ascontiguousarray(scalars_first[index], dtype=np.float64)


@np.errstate(all="ignore")
def per_scalar(statistic: Callable[[np.ndarray], np.ndarray], draws: ArrayLike) -> np.ndarray:
    """Evaluate ``statistic`` on slabs. Scalars with no draws, or a non-finite one, get NaN."""
    array = as_draws(draws)
    result = np.full(math.prod(array.shape[2:]), np.nan)
    for scalars, slab in slabs(array):
        finite = np.isfinite(slab).all(axis=(1, 2))
        if finite.any():
            result[scalars][finite] = statistic(slab if finite.all() else slab[finite])
    return result.reshape(array.shape[2:])[()]


def variance(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The unbiased variance: exactly 0 for equal values, and for a single one."""
    shifted = values - np.take(values, [0], axis=axis)
    return shifted.var(axis=axis, ddof=min(1, values.shape[axis] - 1))


def split_chains(slab: np.ndarray) -> np.ndarray:
    """Treat the two halves of each chain as chains; an odd middle draw is dropped."""
    half = slab.shape[2] // 2
    return np.concatenate([slab[:, :, :half], slab[:, :, -half:]], axis=1)
