"""The three forms of ``init``, as one starting position for each chain."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, as_position
from jmcmc.model.layout import Point
from jmcmc.model.names import named_leaves
from jmcmc.streams import start_keys, threefry
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.traced import trace

_KEY_NAMES = ("key", "rng", "rng_key", "prng_key", "seed")


@dataclass(frozen=True, eq=False)
class PerChain:
    """An ``init`` with a start for each chain: every array has a leading chain axis.

    >>> init = PerChain({"mu": [-5.0, 0.0, 5.0]})  # for chains=3
    """

    positions: PyTree


class Starts(NamedTuple):
    """``positions`` has a leading axis: of chains, or of length 1 for a common start.

    Chains with the same number in ``origins`` share their start, jitter included.
    """

    positions: PyTree
    origins: np.ndarray
    jitter: float

    @property
    def example(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0, ...], self.positions)

    def superchains(self) -> np.ndarray | None:
        """Ids of equal groups that share a start, with -1 for the rest; None if there are none."""
        sizes = np.bincount(self.origins)
        full = sizes == sizes.max()
        if sizes.max() < 2 or full.sum() < 2:
            return None
        return np.where(full, np.cumsum(full) - 1, -1)[self.origins]


def draws_starts(init: Any) -> bool:
    """Whether ``init`` is a function of a key. A callable pytree of arrays, such as an Equinox
    module, is a position, unless it is a partial function or is called with nothing but a key."""
    if not callable(init):
        return False
    if not any(leaf is not init and hasattr(leaf, "shape") for leaf in jax.tree.leaves(init)):
        return True
    parameters = inspect.signature(init.__call__).parameters.values()
    required = [one.name for one in parameters if one.default is one.empty]
    return hasattr(init, "func") or (len(required) == 1 and required[0] in _KEY_NAMES)


def choose_starts(init: Any, chains: int, jitter: float, sharing: int, words: Array) -> Starts:
    """Where starts are random, each serves ``sharing`` neighbouring chains."""
    origins = np.arange(chains) // sharing
    if isinstance(init, PerChain):
        positions = _per_chain(init.positions, chains)
        return Starts(positions, _equal_rows(positions), 0.0)
    if draws_starts(init):
        positions = _draw(init, start_keys(words, np.arange(origins[-1] + 1), 0))
        return Starts(jax.tree.map(lambda leaf: leaf[origins], positions), origins, 0.0)
    position = as_position(init, "init")
    positions = jax.tree.map(lambda leaf: leaf[None], position)
    return Starts(positions, origins if jitter else origins * 0, jitter)


def checked_jitter(jitter: Any, init: Any, *, under_rule: bool) -> float:
    scattered = isinstance(init, PerChain) or draws_starts(init)
    if isinstance(jitter, str) and jitter == "auto":
        return 2.0 if under_rule and not scattered else 0.0
    if not isinstance(jitter, Real) or not 0 <= float(jitter) < math.inf:
        raise ValueError(f'jitter must be "auto" or a number of at least 0; got {jitter!r}.')
    if jitter and scattered:
        raise ValueError("jitter scatters one given position. Drop it, or give one position.")
    return float(jitter)


def jittered(point: Point, origins: np.ndarray, width: float, words: Array, attempt: int) -> Point:
    """Scatter points shaped ``(chain, value)``; each attempt scatters them differently."""
    keys = start_keys(words, origins, attempt)[..., None]
    bits, _ = threefry(keys, np.uint32(0), np.arange(point.real.shape[-1], dtype=np.uint32))
    shift = width * ((bits + 0.5) * 2.0**-31 - 1)
    return point._replace(real=(point.real + shift).astype(point.real.dtype))


def _per_chain(positions: PyTree, chains: int) -> PyTree:
    if isinstance(positions, list) and positions and isinstance(positions[0], dict | np.ndarray):
        raise TypeError(
            "PerChain takes one position whose arrays have a leading chain axis, not a list of "
            "positions. Stack them: jax.tree.map(lambda *rows: np.stack(rows), *positions)."
        )
    positions = as_position(positions, "init")
    for name, leaf in named_leaves(positions).items():
        if leaf.shape[:1] != (chains,):
            raise ValueError(
                f"PerChain needs a leading axis of {chains} chains, but {name} has shape "
                f"{leaf.shape}. Set chains= to the number of starts."
            )
    return positions


def _equal_rows(positions: PyTree) -> np.ndarray:
    """Number the distinct starts."""
    rows = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(positions)])
    rows = np.ascontiguousarray(rows)
    return np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True)[1]


def _draw(function: Callable[[Array], PyTree], keys: np.ndarray) -> PyTree:
    def one(words: Array) -> PyTree:
        return as_position(function(jax.random.wrap_key_data(words, impl="threefry2x32")), "init")

    try:
        sampler = trace(one, keys[:, 0])
        refuse_tracers(sampler.constants)
        positions = jax.tree.map(np.asarray, sampler.batched(keys.T))
        if any((leaf != leaf[0]).any() for leaf in jax.tree.leaves(positions)):
            return positions
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        pass
    # A function that draws with NumPy cannot be traced, or would give every chain one start.
    return jax.tree.map(lambda *rows: np.stack(rows), *map(one, keys.T))
