"""The store of a comparison: sums of ``f`` along each chain, and none of the draws."""

import jax
import numpy as np

from jmcmc.comparison.quantity import Quantity
from jmcmc.model.arrays import rounded_up
from jmcmc.problem.problem import Record
from jmcmc.runners.output import AtEachDraw
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.store import Store


class SumStore(Store):
    """Sums over the runs of draws that end at ``edges``, of the chosen ``scalars`` of f."""

    def __init__(
        self, sampler: Sampler, f: Quantity, edges: np.ndarray, scalars: slice = slice(None)
    ) -> None:
        # As many draws as one call of the sampler's program can bring.
        draws, chains = sampler.batch.most_written
        most = chains * min(draws, self._draws_at_once(edges))
        self._f = AtEachDraw(f.traced, sampler.problem.layout.point_shapes(), most)
        self.edges, self._scalars, self.programs = np.unique(edges), scalars, [self._f.program]
        self._sums = np.zeros((len(self.edges), len(f.names[scalars]), sampler.batch.size))

    def _draws_at_once(self, edges: np.ndarray) -> int:
        return rounded_up(int(edges.max()))

    def write(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        draws, width = records.logdensity.shape
        points = jax.tree.map(lambda array: array.swapaxes(1, 2), records.point)
        values = self._f(points, (draws, width))[..., self._scalars]
        self._add(self.count + first, chains, values)

    def _add(self, first: int, chains: slice | np.ndarray, values: np.ndarray) -> None:
        """``values`` is ``(draw, chain, value)``."""
        bins = np.searchsorted(self.edges, first + np.arange(len(values)), "right")
        rows, starts = np.unique(bins, return_index=True)
        with np.errstate(all="ignore"):
            for row, part in zip(rows, np.split(values, starts[1:]), strict=True):
                self._sums[row][:, chains] = _running_sum(self._sums[row][:, chains], part)

    def up_to(self, draws: np.ndarray) -> np.ndarray:
        """Sums of the first so many draws, which must be edges or 0: ``(count, value, chain)``."""
        with np.errstate(all="ignore"):
            totals = np.concatenate([np.zeros_like(self._sums[:1]), self._sums.cumsum(0)])
        return totals[np.searchsorted(self.edges, draws, "right")]


class MomentStore(SumStore):
    """Each chain's mean and variance over so many ``draws``."""

    def __init__(self, sampler: Sampler, f: Quantity, draws: int) -> None:
        super().__init__(sampler, f, np.array([draws]))
        # Sums are of differences from each chain's first value, so that they do not cancel.
        self._first, self._squares = np.zeros((2, *self._sums.shape[1:]))

    def _draws_at_once(self, edges: np.ndarray) -> int:
        """Their number follows from a burn-in, and each must not compile anew."""
        return 128

    @np.errstate(all="ignore")
    def _add(self, first: int, chains: slice | np.ndarray, values: np.ndarray) -> None:
        if first == 0:
            self._first[:, chains] = values[0].T
        shifted = values - self._first[:, chains].T
        self._squares[:, chains] = _running_sum(self._squares[:, chains], shifted**2)
        super()._add(first, chains, shifted)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Both are ``(value, chain)``."""
        shift = self._sums[0] / self.count
        return self._first + shift, np.maximum(self._squares / self.count - shift**2, 0)


def _running_sum(total: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """One draw at a time, so that the rounding does not depend on where rounds end."""
    return np.concatenate([total.T[None], terms]).cumsum(0)[-1].T
