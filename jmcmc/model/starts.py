"""The three forms of ``init``, as one starting position for each chain."""

import copy
import inspect
import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.model.arrays import PyTree, as_position, in_batches
from jmcmc.model.names import named_leaves
from jmcmc.streams import Seed, start_keys, threefry
from jmcmc.tracing.errors import refuse_tracers
from jmcmc.tracing.traced import Traced, trace

_KEY_NAMES = ("key", "rng", "rng_key", "prng_key", "seed")
_DRAWN_TOGETHER = 256


@dataclass(frozen=True, eq=False)
class PerChain:
    """An ``init`` with a start for each chain: every array has a leading chain axis.

    >>> init = PerChain({"mu": [-5.0, 0.0, 5.0]})  # for chains=3
    """

    positions: PyTree


class Starts(NamedTuple):
    """``positions`` has a leading axis: of chains, or of length 1 for a common start. It is a
    Point if the chains go on from where others stand.

    Chains with the same number in ``origins`` share their start, jitter included.
    """

    positions: PyTree
    origins: np.ndarray
    jitter: float = 0.0

    @classmethod
    def among(cls, positions: PyTree, chains: int, seed: Seed, sharing: int = 1) -> "Starts":
        """Rows of ``positions``, drawn with replacement. Each serves ``sharing`` chains."""
        origins, count = np.arange(chains) // sharing, len(jax.tree.leaves(positions)[0])
        rows = start_keys(seed, origins, 0)[0] % count
        return cls(jax.tree.map(lambda leaf: leaf[rows], positions), origins * (count > 1))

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


def listed_chains(init: Any) -> int | None:
    """The number of starts in a ``PerChain``; None for any other ``init``."""
    if not isinstance(init, PerChain):
        return None
    return len(jax.tree.leaves(_per_chain(init.positions, None))[0])


class Init:
    """A user's ``init``, checked, from which any number of chains can start."""

    jitter = 0.0

    def __init__(self, given: Any, chains: int | None) -> None:
        """A ``PerChain`` must have ``chains`` starts, unless that is None."""
        if given is None:
            raise TypeError(
                "init is missing. Give one position, such as 0.0 or {'mu': 0.0, 'sigma': 1.0}, "
                "a function key -> position, or jmcmc.PerChain(positions)."
            )
        self._function, self.is_drawn = given, draws_starts(given)
        self.is_listed = isinstance(given, PerChain)
        if self.is_drawn:
            self._rows = self._drawn(np.zeros((1, 2), np.uint32))
        elif self.is_listed:
            self._rows = _per_chain(given.positions, chains)
        else:
            self._rows = jax.tree.map(lambda leaf: leaf[None], as_position(given, "init"))

    @property
    def example(self) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0, ...], self._rows)

    def with_jitter(self, jitter: float) -> "Init":
        """It scatters one given position, and leaves other forms of ``init`` as they are."""
        other = copy.copy(self)
        other.jitter = jitter
        return other

    def starts(self, chains: int, seed: Seed, sharing: int = 1) -> Starts:
        """A random start serves ``sharing`` neighbouring chains. A ``PerChain`` of another length
        is drawn from."""
        if self.is_listed and len(jax.tree.leaves(self._rows)[0]) == chains:
            return Starts(self._rows, _equal_rows(self._rows))
        return self.independent_starts(chains, seed, sharing)

    def independent_starts(self, chains: int, seed: Seed, sharing: int = 1) -> Starts:
        """As ``starts``, but a ``PerChain`` is always drawn from."""
        if self.is_listed:
            return Starts.among(self._rows, chains, seed, sharing)
        origins = np.arange(chains) // sharing
        if not self.is_drawn:
            return Starts(self._rows, origins * bool(self.jitter), self.jitter)
        positions = self._drawn(start_keys(seed, np.arange(origins[-1] + 1), 0).T)
        return Starts(jax.tree.map(lambda leaf: leaf[origins], positions), origins)

    def _drawn(self, keys: np.ndarray) -> PyTree:
        if self._traced is not None:
            return in_batches(self._traced.batched, keys, _DRAWN_TOGETHER)
        return jax.tree.map(lambda *rows: np.stack(rows), *map(self._one, keys))

    def _one(self, key: jax.Array) -> PyTree:
        return as_position(
            self._function(jax.random.wrap_key_data(key, impl="threefry2x32")), "init"
        )

    @cached_property
    def _traced(self) -> Traced | None:
        """None for a function that draws with NumPy: a trace would give every chain one start."""
        keys = start_keys(np.zeros(2, np.uint32), np.arange(_DRAWN_TOGETHER), 0).T
        try:
            traced = trace(self._one, keys[0])
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return None
        refuse_tracers(traced.constants)
        rows = map(np.asarray, jax.tree.leaves(traced.batched(keys)))
        return traced if any((leaf != leaf[0]).any() for leaf in rows) else None


def checked_jitter(jitter: Any, init: Any, *, under_rule: bool) -> float:
    scattered = isinstance(init, PerChain) or draws_starts(init)
    if isinstance(jitter, str) and jitter == "auto":
        return 2.0 if under_rule and not scattered else 0.0
    if not isinstance(jitter, Real) or not 0 <= float(jitter) < math.inf:
        raise ValueError(f'jitter must be "auto" or a number of at least 0; got {jitter!r}.')
    if jitter and scattered:
        raise ValueError("jitter scatters one given position. Drop it, or give one position.")
    return float(jitter)


def jittered(real: np.ndarray, keys: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Scatter values shaped ``(chain, value)``, each chain's by its own key and half-width."""
    bits, _ = threefry(keys[..., None], np.uint32(0), np.arange(real.shape[-1], dtype=np.uint32))
    return np.asarray(real + widths[:, None] * ((bits + 0.5) * 2.0**-31 - 1), real.dtype)


def _per_chain(positions: PyTree, chains: int | None) -> PyTree:
    if isinstance(positions, list) and positions and isinstance(positions[0], dict | np.ndarray):
        raise TypeError(
            "PerChain takes one position whose arrays have a leading chain axis, not a list of "
            "positions. Stack them: jax.tree.map(lambda *rows: np.stack(rows), *positions)."
        )
    positions = as_position(positions, "init")
    named = named_leaves(positions)
    chains = chains or next((len(leaf) for leaf in named.values() if leaf.ndim and len(leaf)), 1)
    for name, leaf in named.items():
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
