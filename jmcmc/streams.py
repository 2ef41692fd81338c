"""Counter-based random streams: Threefry-2x32 with 20 rounds, for NumPy and JAX arrays alike.

A chain's key depends on the seed and the chain's number alone, and its noise on that key and the
step's number alone. Chain count, block size, chunking and devices therefore change no draw.
"""

import secrets
from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeAlias

import jax
import numpy as np

# Two uint32 words, on the first axis. A last axis gives each chain or replicate its own.
Seed: TypeAlias = Any

# Steps are counted in 32 bits on the device; each epoch of this many steps has keys of its own.
EPOCH_STEPS = 2**31

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_LAST_WORD = 2**32 - 1
# The keys of JAX's several generators.
_KEY_SHAPES = ((1,), (2,), (4,))


def threefry(key: Any, first: Any, second: Any) -> tuple[Any, Any]:
    """Encrypt the counter ``(first, second)`` under ``key``, a pair of uint32 words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left, right = first + schedule[0], second + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = ((right << np.uint32(bits)) | (right >> np.uint32(32 - bits))) ^ left
        left = left + schedule[group % 3]
        right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def fresh_seed() -> int:
    """Take a seed from the operating system."""
    return secrets.randbits(53)


def as_seed(seed: Any) -> Seed:
    """Turn an integer or a JAX key into two uint32 words."""
    if isinstance(seed, Integral) and not isinstance(seed, bool):
        if not -(2**63) <= int(seed) < 2**64:
            raise ValueError(f"seed must fit in 64 bits; got {seed}.")
        return np.array(divmod(int(seed) % 2**64, 2**32), np.uint32)
    words = seed
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
    if getattr(words, "dtype", None) != np.uint32 or words.shape not in _KEY_SHAPES:
        raise TypeError(
            f"Expected an integer seed or one JAX key, such as jax.random.key(0); got {seed!r}."
        )
    if not isinstance(words, jax.core.Tracer):
        words = np.asarray(words)
    if words.shape == (1,):
        return _stack((words * np.uint32(0), words))[:, 0]
    if words.shape == (4,):
        return _stack(threefry(words[:2, None], words[2:3], words[3:]))[:, 0]
    return words


def chain_keys(seed: Seed, chains: Any, epoch: Any = 0) -> Any:
    """Keys of the chains with these numbers, shaped ``(2, chain)``."""
    epoch = np.asarray(epoch).astype(np.uint32)
    return _stack(threefry(seed.reshape(2, -1), chains.astype(np.uint32), epoch))


def start_keys(seed: Seed, starts: np.ndarray, attempt: int) -> np.ndarray:
    """Keys for drawing starting points, from counters that no epoch reaches."""
    return chain_keys(seed, starts, _LAST_WORD - attempt)


def side_seed(seed: Seed, purpose: int) -> Seed:
    """The seed of an auxiliary run that must share no noise with the main one."""
    return chain_keys(seed, np.array([_LAST_WORD]), purpose).reshape(seed.shape)


def side_seeds(seeds: Sequence[Seed], purpose: int) -> list[Seed]:
    return list(side_seed(np.stack(seeds, -1), purpose).T)


def replicate_seeds(seed: Seed, count: int) -> list[Seed]:
    """The first replicate has the seed itself, and so is the run that ``sample`` makes."""
    return [seed, *chain_keys(seed, np.array([_LAST_WORD - 2]), np.arange(1, count)).T]


def jitter_phase(seeds: Seed) -> Any:
    """Where each seed's sequence of jitters begins, from a counter that nothing else uses."""
    return chain_keys(seeds, np.array([_LAST_WORD - 1]), _LAST_WORD // 2)[0]


def _stack(words: tuple[Any, Any]) -> Any:
    return words[0].__array_namespace__().stack(words)
