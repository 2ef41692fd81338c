"""Exact analysis of a Markov chain on finitely many states, in NumPy float64."""

import math
from collections.abc import Callable
from functools import cached_property
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jmcmc.errors import some
from jmcmc.kernels.transition import Transition
from jmcmc.model.arrays import Array

__all__ = ["FiniteChain"]

_TOLERANCE = 1e-6  # loose enough for probabilities worked out in float32
_ROUNDING = 1e-12
_MOST_DOUBLINGS = 62


class FiniteChain:
    """A chain on states 0 to n - 1 that moves from `i` to `j` with probability `matrix[i, j]`.

    >>> chain = FiniteChain([[0.9, 0.1], [0.3, 0.7]])
    >>> chain.stationary.round(2).tolist(), round(chain.spectral_gap, 2), chain.mixing_time(0.01)
    ([0.75, 0.25], 0.4, 9)
    """

    def __init__(self, matrix: ArrayLike) -> None:
        self._matrix = _read_only(_stochastic("matrix", matrix))

    def __repr__(self) -> str:
        return f"FiniteChain({np.array2string(self.matrix, separator=', ', prefix=12 * ' ')})"

    @classmethod
    def metropolis_hastings(cls, weights: ArrayLike, proposal_matrix: ArrayLike) -> "FiniteChain":
        """The exact Metropolis-Hastings chain for unnormalised (not log) `weights`.

        A state of weight zero is never entered from the support, and accepts every proposal.
        """
        proposal = _stochastic("proposal_matrix", proposal_matrix)
        mass = _weights("weights", weights, len(proposal))
        with np.errstate(all="ignore"):
            reverse = np.where(proposal.T > 0, mass / mass[:, None] * proposal.T, 0)
        # A ratio short of 1 by rounding alone must not give a periodic chain a self-loop.
        certain = (mass[:, None] == 0) | (reverse >= proposal * (1 - _ROUNDING))
        accepted = np.where(certain, proposal, reverse)
        return cls(accepted + np.diag((proposal - accepted).sum(axis=1)))

    @property
    def matrix(self) -> np.ndarray:
        """The transition matrix, read-only."""
        return self._matrix

    @property
    def is_irreducible(self) -> bool:
        """Whether every state can reach every other."""
        return len(self._closed_classes[0]) == len(self.matrix)

    @property
    def is_reversible(self) -> bool:
        """Whether detailed balance holds under every stationary law."""
        return all(self.detailed_balance(law) for law in self.stationary_laws)

    @cached_property
    def period(self) -> int:
        """The length of the long-run cycle: the least common multiple over the closed classes."""
        return math.lcm(*(_period(self._within(states)) for states in self._closed_classes))

    @cached_property
    def stationary_laws(self) -> np.ndarray:
        """A row for each closed class. Every stationary law is a mixture of the rows."""
        laws = np.zeros((len(self._closed_classes), len(self.matrix)))
        for law, states in zip(laws, self._closed_classes, strict=True):
            law[states] = _stationary(self._within(states))
        return _read_only(laws)

    @property
    def stationary(self) -> np.ndarray:
        """The stationary law. Raises ValueError if there is more than one."""
        if len(self._closed_classes) > 1:
            listed = some([f"{{{some(states.tolist())}}}" for states in self._closed_classes])
            raise ValueError(
                "The stationary law is not unique and the chain never mixes: it is reducible, "
                f"and cannot leave any of the classes {listed}. Use .stationary_laws and "
                ".marginal, or analyse one class at a time."
            )
        return self.stationary_laws[0]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """By decreasing real part, so 1 comes first. Complex only where some are."""
        if self.is_irreducible and self.stationary.min() > 1e-150 and self.is_reversible:
            # A similar, symmetric matrix: its eigenvalues are real and well conditioned.
            values = np.linalg.eigvalsh(np.sqrt(self.matrix) * np.sqrt(self.matrix.T))
        else:
            values = np.real_if_close(np.linalg.eigvals(self.matrix))
        return _read_only(np.sort(values)[::-1])

    @property
    def spectral_gap(self) -> float:
        """One minus the second largest eigenvalue modulus; 0 for a chain that never mixes."""
        if len(self._closed_classes) > 1 or self.period > 1:
            return 0.0
        return max(0.0, 1 - float(np.abs(self.eigenvalues[1:]).max(initial=0)))

    def detailed_balance(self, weights: ArrayLike | None = None) -> bool:
        """Whether `w[i] P[i, j] = w[j] P[j, i]` for all pairs; by default w is stationary."""
        if weights is None:
            return self.is_reversible
        mass = _weights("weights", weights, len(self.matrix))
        flow = (mass / mass.max())[:, None] * self.matrix
        return bool(np.allclose(flow, flow.T, rtol=_TOLERANCE, atol=1e-300))

    def marginal(self, start: ArrayLike, t: ArrayLike) -> np.ndarray:
        """The law after `t` steps from a state or a distribution, shaped `(*t.shape, n)`."""
        law, times = self._law(start), np.asarray(t)
        if times.size and times.dtype.kind not in "iu":
            raise TypeError(f"t must be an integer or an array of integers; got {t!r}.")
        if np.any(times < 0):
            raise ValueError(f"t counts steps and cannot be negative; got {times.min()}.")
        distinct = np.unique(times)
        laws, now = np.empty((len(distinct), len(law))), 0
        for row, time in enumerate(distinct.tolist()):
            laws[row] = law = _advance(law, self.matrix, time - now)
            now = time
        return laws[np.searchsorted(distinct, times)]

    def tv(self, start: ArrayLike, t: ArrayLike) -> float | np.ndarray:
        """Total variation (half the L1 distance) from the stationary law, shaped like `t`."""
        distance = self._distance(self.marginal(start, t))
        return distance if distance.ndim else float(distance)

    def mixing_time(self, eps: float = 0.25, start: ArrayLike | None = None) -> int:
        """The first `t` at which `tv` is at most `eps`, by default from the worst start."""
        if not _ROUNDING <= eps < 1:
            raise ValueError(f"eps must be at least {_ROUNDING} and below 1; got {eps}.")
        laws = np.eye(len(self.matrix)) if start is None else self._law(start)

        def mixed(candidate: np.ndarray) -> bool:
            return bool(self._distance(candidate).max() <= eps * (1 + _ROUNDING))

        if mixed(laws):
            return 0
        if self.period > 1 and not mixed(_advance(laws, self.matrix, 2**_MOST_DOUBLINGS)):
            raise ValueError(
                f"The chain never mixes to within {eps}: it is periodic, with period "
                f"{self.period}. The lazy chain (P + I) / 2 has the same stationary law, and mixes."
            )
        # The distance never grows, so bracket the time by doubling and then bisect.
        powers = [self.matrix]
        while not mixed(laws @ powers[-1]):
            if len(powers) > _MOST_DOUBLINGS:
                raise ValueError(
                    f"The chain has not mixed to within {eps} after 2**{_MOST_DOUBLINGS} steps: "
                    "some of its states are all but cut off from the rest."
                )
            powers.append(_square(powers[-1]))
        last_unmixed = 0
        for exponent in reversed(range(len(powers) - 1)):
            later = laws @ powers[exponent]
            if not mixed(later):
                laws, last_unmixed = later, last_unmixed + 2**exponent
        return last_unmixed + 1

    def asymptotic_variance(self, f: ArrayLike | Callable[[int], float]) -> float:
        """The limit of S times the variance of the mean of `f` over S steps.

        `f` is a value for each state, or a function of the state's index.
        """
        size = len(self.matrix)
        values = np.asarray([f(state) for state in range(size)] if callable(f) else f, dtype=float)
        if values.shape != (size,):
            raise ValueError(f"f must give one number for each of {size} states: {values.shape}.")
        states = self._closed_classes[0]
        law, values = self.stationary[states], values[states]
        if not np.isfinite(values).all():
            raise ValueError(f"f is not finite at states {some(states[~np.isfinite(values)])}.")
        centred = values - law @ values
        # Poisson's equation (I - P) g = f - E f. Summing the moves avoids 1 - P[i, i], which
        # cancels in a sticky chain; the rank-one term pins down E g = 0.
        moves = self._within(states)
        np.fill_diagonal(moves, 0)
        leaving = moves.sum(axis=1)
        solution = np.linalg.solve(np.diag(leaving) - moves + (leaving.max() or 1) * law, centred)
        return max(0.0, float(law @ (centred * (2 * solution - centred))))

    def kernel(self) -> Transition:
        """A `Transition` that simulates the chain. Its position is the index of a state.

        An index that is out of range stays as it is, where JAX would clamp it unseen.
        """
        cumulative = np.cumsum(self.matrix, axis=1)
        cumulative /= cumulative[:, -1:]

        def step(position: Array, key: Array) -> jax.Array:
            state = jnp.asarray(position)
            if state.shape or not jnp.issubdtype(state.dtype, jnp.integer):
                raise TypeError(
                    "The position of a finite chain is one integer, the index of a state; "
                    f"got {state.dtype} of shape {state.shape}."
                )
            row = jnp.asarray(cumulative)[state]
            following = jnp.searchsorted(row, jax.random.uniform(key), side="right")
            known = (state >= 0) & (state < len(cumulative))
            return jnp.where(known, following.astype(state.dtype), state)

        return Transition(step)

    @cached_property
    def _closed_classes(self) -> list[np.ndarray]:
        from scipy.sparse import csgraph, csr_array

        edges = self.matrix > 0
        count, labels = csgraph.connected_components(csr_array(edges), connection="strong")
        leaking = labels[(edges & (labels[:, None] != labels)).any(axis=1)]
        closed = [np.flatnonzero(labels == label) for label in np.setdiff1d(range(count), leaking)]
        return sorted(closed, key=lambda states: states[0])

    def _within(self, states: np.ndarray) -> np.ndarray:
        return self.matrix[np.ix_(states, states)]

    def _distance(self, laws: np.ndarray) -> np.ndarray:
        return 0.5 * np.abs(laws - self.stationary).sum(axis=-1)

    def _law(self, start: ArrayLike) -> np.ndarray:
        size = len(self.matrix)
        if np.ndim(start) == 0:
            state = np.asarray(start).item()
            if isinstance(state, bool) or not isinstance(state, Integral):
                raise TypeError(f"start must be a state's index or a distribution; got {start!r}.")
            if not 0 <= int(state) < size:
                raise ValueError(f"start must be a state from 0 to {size - 1}; got {state}.")
            return np.eye(1, size, int(state))[0]
        law = _weights("start", start, size)
        if abs(law.sum() - 1) > _TOLERANCE:
            raise ValueError(f"start must sum to 1, not {law.sum():.7g}. Divide it by its sum.")
        return law / law.sum()


def _stochastic(name: str, matrix: ArrayLike) -> np.ndarray:
    try:
        rows = np.array(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a square, dense array of numbers: {error}") from None
    if rows.ndim != 2 or rows.shape[0] != rows.shape[1] or rows.size == 0:
        raise ValueError(f"{name} must be square, with at least one state; got {rows.shape}.")
    bad = np.argwhere(~np.isfinite(rows) | (rows < -_ROUNDING))
    if len(bad):
        i, j = bad[0]
        raise ValueError(f"{name}[{i}, {j}] is {rows[i, j]}; it must be finite and not negative.")
    rows = rows.clip(min=0)
    sums = rows.sum(axis=1)
    wrong = np.flatnonzero(np.abs(sums - 1) > _TOLERANCE)
    if len(wrong):
        found = some([f"row {i} sums to {sums[i]:.7g}" for i in wrong], 3)
        repair = "Divide each row by its sum."
        if np.all(np.abs(rows.sum(axis=0) - 1) <= _TOLERANCE):
            repair = "Its columns do sum to 1, so pass its transpose: [i, j] is the move i -> j."
        raise ValueError(f"The rows of {name} must sum to 1, but {found}. {repair}")
    return rows / sums[:, None]


def _weights(name: str, weights: ArrayLike, size: int) -> np.ndarray:
    mass = np.asarray(weights, dtype=float)
    if mass.shape != (size,):
        raise ValueError(f"{name} must have a value for each of {size} states; got {mass.shape}.")
    if not (np.isfinite(mass).all() and mass.min() >= 0 and mass.max() > 0):
        raise ValueError(
            f"{name} must be finite, not negative and not all zero (and not logarithms); "
            f"got values from {mass.min()} to {mass.max()}."
        )
    return mass


def _stationary(matrix: np.ndarray) -> np.ndarray:
    """State reduction (Grassmann, Taksar and Heyman) of an irreducible chain.

    It never subtracts, so tiny probabilities and nearly separate classes keep their precision.
    """
    work, size = matrix.copy(), len(matrix)
    leaving = np.ones(size)
    for k in range(size - 1, 0, -1):
        work[k, :k] += work[k, k + 1 :] @ work[k + 1 :, :k]
        work[:k, k] += work[:k, k + 1 :] @ work[k + 1 :, k]
        leaving[k] = work[k, :k].sum()
        work[k, :k] /= leaving[k] or 1
    law = np.ones(size)
    for k in range(1, size):
        entering = law[:k] @ work[:k, k]
        law[:k] *= leaving[k] / (entering + leaving[k])
        law[k] = entering / (entering + leaving[k])
    return law / law.sum()


def _period(matrix: np.ndarray) -> int:
    from scipy.sparse import csgraph, csr_array

    depth = csgraph.shortest_path(csr_array(matrix > 0), unweighted=True, indices=0).astype(int)
    sources, ends = np.nonzero(matrix)
    return int(np.gcd.reduce(depth[sources] + 1 - depth[ends]))


def _advance(law: np.ndarray, matrix: np.ndarray, steps: int) -> np.ndarray:
    while steps:
        if steps % 2 or steps * law.size <= 2 * matrix.size:  # cheaper than squaring
            law, steps = law @ matrix, steps - 1
        else:
            matrix, steps = _square(matrix), steps // 2
    return law


def _square(matrix: np.ndarray) -> np.ndarray:
    square = matrix @ matrix
    return square / square.sum(axis=1, keepdims=True)  # or rounding doubles with each squaring


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
