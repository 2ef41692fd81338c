"""Running moments of chains, in memory that does not grow with the number of draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.columns import SLAB_VALUES, variance
from jmcmc.diagnostics.ess import batch_mcse, largest_ess, shared_drift, standard_error
from jmcmc.diagnostics.rhat import LEAST_DRAWS
from jmcmc.errors import whole_number

# From here on the chain means measure the error, and batches only serve to show a drift.
_MANY_CHAINS = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Moments:
    """The mean and the sum of squared deviations of consecutive batches of each chain, in float64.

    The number of batches is fixed. When they are full, neighbours merge and their length doubles,
    so the state depends on the draws and not on how they were divided into chunks.

    >>> moments = Moments.empty(1, 1).update(np.arange(5.0).reshape(1, 5, 1))
    >>> moments.count, moments.mean.tolist()
    (5, [2.0])
    """

    seen: np.ndarray  # () draws a chain
    batch_means: np.ndarray  # (chain, batch, size)
    batch_squares: np.ndarray  # (chain, batch, size)

    @classmethod
    def empty(cls, chains: int, size: int) -> "Moments":
        """Moments of ``size`` scalars before any draw."""
        shape = chains, _batches(whole_number("chains", chains, 1)), whole_number("size", size, 0)
        return cls(np.array(0, np.int64), np.zeros(shape), np.zeros(shape))

    @classmethod
    def join(cls, parts: Sequence["Moments"]) -> "Moments":
        """Put the chains of several parts side by side."""
        found = sorted({(part.count, part.batch_means.shape[2]) for part in parts})
        if len(found) != 1:
            raise ValueError(
                f"Moments can be joined only with equal (draws, size) in all parts; got {found}."
            )
        batches = _batches(sum(len(part.batch_means) for part in parts))
        length = _batch_length(parts[0].count, batches)
        means, squares = zip(*(part._rebatched(batches, length) for part in parts), strict=True)
        return cls(parts[0].seen, np.concatenate(means), np.concatenate(squares))

    @np.errstate(all="ignore")
    def update(self, chunk: ArrayLike) -> "Moments":
        """Add a ``(chain, draw, size)`` chunk of any real type."""
        chunk = np.asarray(chunk)
        chains, batches, size = self.batch_means.shape
        if chunk.ndim != 3 or chunk.shape[::2] != (chains, size):
            raise ValueError(f"chunk must have shape ({chains}, draws, {size}); got {chunk.shape}.")
        count, total = self.count, self.count + chunk.shape[1]
        length = _batch_length(total, batches)
        means, squares = self._rebatched(batches, length)
        most = max(1, SLAB_VALUES // max(1, chains * size))
        while count < total:
            batch, filled = divmod(count, length)
            available = min(most, total - count)
            # Whole batches go in together; anything else tops up a single one.
            whole = 0 if filled else available // length
            number, added = max(1, whole), min(available, length - filled)
            piece = chunk[:, count - self.count :][:, : number * added]
            piece = np.array(piece.transpose(0, 2, 1), np.float64, order="C")
            mean, square = _mean_and_squares(piece.reshape(chains, size, number, added))
            where = np.s_[:, batch : batch + number]
            shift = mean.transpose(0, 2, 1) - means[where]
            share = added / (filled + added)
            means[where] += shift * share
            squares[where] += square.transpose(0, 2, 1) + shift * (shift * (filled * share))
            count += number * added
        return Moments(np.array(total, np.int64), means, squares)

    @property
    def count(self) -> int:
        """Draws a chain."""
        return int(self.seen)

    @property
    def chain_means(self) -> np.ndarray:
        """Each chain's mean, ``(chain, size)``."""
        means, _ = self._span(slice(None))
        return means if self.count else np.full_like(means, np.nan)

    @property
    def chain_variances(self) -> np.ndarray:
        """Each chain's unbiased variance, ``(chain, size)``; 0 for a single draw."""
        return self._span(slice(None))[1] / max(self.count - 1, 1)

    @property
    @np.errstate(all="ignore")
    def mean(self) -> np.ndarray:
        """The mean over all chains and draws."""
        return self.chain_means.mean(axis=0)

    @property
    @np.errstate(all="ignore")
    def sd(self) -> np.ndarray:
        """The standard deviation over all chains and draws."""
        means, squares = self.chain_means, self._span(slice(None))[1]
        between = self.count * (len(means) - 1) * variance(means, axis=0)
        return np.sqrt((squares.sum(axis=0) + between) / (len(means) * self.count - 1))

    @property
    @np.errstate(all="ignore")
    def ess(self) -> np.ndarray:
        """The effective sample size of the mean; 0 where no chain ever moved."""
        means, squares = self._span(slice(None))
        chains, sd = len(means), self.sd
        if not self.count:
            return sd
        if chains >= _MANY_CHAINS:
            error = np.sqrt((variance(means, axis=0) + self._drift()) / chains)
        else:
            full = self.count // self._length
            share = full * self._length / self.count
            error = batch_mcse(self.batch_means[:, :full]) * np.sqrt(share)
        effective = np.minimum((sd / error) ** 2, largest_ess(chains * self.count))
        moved = squares.any(axis=0) if self.count > 1 else sd > 0
        effective = np.where(moved, np.nan_to_num(effective), 0.0)
        return np.where(np.isfinite(means).all(axis=0), effective, np.nan)

    @property
    def mcse(self) -> np.ndarray:
        """The Monte Carlo standard error of the mean; NaN where the ESS is 0."""
        return standard_error(self.sd, self.ess)

    @property
    @np.errstate(all="ignore")
    def rhat(self) -> np.ndarray:
        """Split R-hat without ranks, cut at the batch edge nearest the middle of the chains."""
        chains, _, size = self.batch_means.shape
        if self.count < LEAST_DRAWS:
            return np.full(size, np.nan)
        cut = max(1, round(self.count / (2 * self._length)))
        early, late = self._span(slice(cut)), self._span(slice(cut, None))
        means, squares = (np.concatenate(pair) for pair in zip(early, late, strict=True))
        counts = np.repeat([cut * self._length, self.count - cut * self._length], chains)
        _, between = _pool(means[None], np.zeros_like(means)[None], counts)
        total, halves = chains * self.count, 2 * chains
        within = squares.sum(axis=0)
        pooled = (within + between[0] * halves / (halves - 1)) / total
        return np.sqrt(pooled / (within / (total - halves)))

    def __repr__(self) -> str:
        chains, _, size = self.batch_means.shape
        return f"Moments(chains={chains}, draws={self.count}, size={size})"

    @property
    def _length(self) -> int:
        return _batch_length(self.count, self.batch_means.shape[1])

    def _drift(self) -> np.ndarray:
        """The variance of a drift that the chains share, as far as the batches show it."""
        full, rest = divmod(self.count, self._length)
        # A batch that has hardly begun is mostly noise, and is used only for want of another.
        used = full + (rest > 0 and (full < 2 or 4 * rest >= self._length))
        return shared_drift(np.moveaxis(self.batch_means[:, :used], -1, 0))

    def _span(self, batches: slice) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's mean and sum of squared deviations over a range of batches."""
        starts = self._length * np.arange(self.batch_means.shape[1])[batches]
        counts = np.clip(self.count - starts, 0, self._length)
        return _pool(self.batch_means[:, batches], self.batch_squares[:, batches], counts)

    def _rebatched(self, batches: int, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the two arrays, with longer or fewer batches."""
        if length == self._length:
            return self.batch_means[:, :batches].copy(), self.batch_squares[:, :batches].copy()
        chains, _, size = self.batch_means.shape
        means, squares = np.zeros((2, chains, batches, size))
        merged = length // self._length
        for batch in range(-(-self.count // length)):
            span = slice(batch * merged, (batch + 1) * merged)
            means[:, batch], squares[:, batch] = self._span(span)
        return means, squares


def _batches(chains: int) -> int:
    """Batches kept for each chain: a power of two that never rises with the number of chains."""
    if chains >= _MANY_CHAINS:
        return 4 if chains <= 4096 else 2
    return max(32, 1024 >> (chains - 1).bit_length())


def _batch_length(count: int, batches: int) -> int:
    """The least power of two at which the batches hold ``count`` draws."""
    return 1 << (max(0, count - 1) // batches).bit_length()


def _mean_and_squares(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Reduce the last axis, overwriting ``values``; equal values give exactly 0 squares."""
    first = values[..., :1].copy()
    values -= first
    offset = values.mean(axis=-1, keepdims=True)
    values -= offset
    return (first + offset)[..., 0], np.einsum("...i,...i->...", values, values)


@np.errstate(all="ignore")
def _pool(
    means: np.ndarray, squares: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge groups of the given sizes along axis 1 (Chan, Golub and LeVeque)."""
    weights = counts[:, None].astype(np.float64)
    shifted = means - means[:, :1]
    offset = (weights * shifted).sum(axis=1) / max(1, counts.sum())
    shifted -= offset[:, None]
    return means[:, 0] + offset, (squares + weights * shifted * shifted).sum(axis=1)
