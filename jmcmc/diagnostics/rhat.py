"""R-hat for long chains, and nested R-hat for many short ones."""

import math
from collections.abc import Hashable, Iterable

import jax
import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.columns import as_draws, per_scalar, slabs, split_chains, variance
from jmcmc.errors import some, whole_number
from jmcmc.model.arrays import PyTree

LEAST_DRAWS = 4


def rhat(draws: ArrayLike) -> np.ndarray:
    """Rank-normalised split R-hat, the larger of its bulk and folded forms, for each scalar.

    It is infinite for chains frozen at different values. It is NaN with fewer than 4 draws a
    chain, and for constant or non-finite draws, so test it as ``rhat(draws) < limit``.

    >>> bool(rhat(np.arange(100.0).reshape(2, 50)) > 2)
    True
    """
    return per_scalar(slab_rhat, draws)


def slab_rhat(slab: np.ndarray) -> np.ndarray:
    """R-hat of finite ``(scalar, chain, draw)`` values. The caller silences 0 / 0."""
    if slab.shape[2] < LEAST_DRAWS:
        return np.full(len(slab), np.nan)
    halves = split_chains(slab)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    return np.fmax(_gelman_rubin(_normal_scores(halves)), _gelman_rubin(_normal_scores(folded)))


def plain_rhat(slab: np.ndarray) -> np.ndarray:
    """As ``slab_rhat`` but without ranks, which makes it far quicker."""
    if slab.shape[2] < LEAST_DRAWS:
        return np.full(len(slab), np.nan)
    return _gelman_rubin(split_chains(slab))


def _gelman_rubin(slab: np.ndarray) -> np.ndarray:
    length = slab.shape[2]
    return np.sqrt(1 - 1 / length + variance(slab.mean(axis=2)) / variance(slab).mean(axis=1))


def rank_normalise(draws: ArrayLike) -> np.ndarray:
    """Replace each scalar's draws by the normal quantiles of their ranks over all chains.

    Ties share their mean rank, and a scalar with a NaN draw is NaN throughout.

    >>> rank_normalise([[5.0, 1e9, -2.0]]).round(2).tolist()
    [[0.0, 0.87, -0.87]]
    """
    array = as_draws(draws)
    scores = np.empty((*array.shape[:2], math.prod(array.shape[2:])))
    for scalars, slab in slabs(array):
        ranked = _normal_scores(slab)
        ranked[np.isnan(slab).any(axis=(1, 2))] = np.nan
        scores[:, :, scalars] = np.moveaxis(ranked, 0, -1)
    return scores.reshape(array.shape)


def _normal_scores(slab: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    rows = slab.reshape(len(slab), -1)
    count = rows.shape[1]
    scores = np.empty(rows.shape)
    for row, row_scores in zip(rows, scores, strict=True):
        order = np.argsort(row)
        ordered = row[order]
        edges = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1], [True]]))
        ranks = (edges[:-1] + edges[1:] + 1) / 2
        row_scores[order] = np.repeat(ndtri((ranks - 3 / 8) / (count + 1 / 4)), np.diff(edges))
    return scores.reshape(slab.shape)


def nested_rhat(draws: PyTree, superchain_ids: Iterable[Hashable]) -> PyTree:
    """Nested R-hat (Margossian et al. 2024), which works from one draw a chain.

    ``draws`` is a ``(chain, draw, ...)`` array, or a pytree of them such as ``run.draws``; the
    result has one value for each scalar. ``superchain_ids`` labels each chain. The chains of a
    superchain must have shared a starting point, and the superchains must be of equal size.

    With M chains in each superchain and one draw from each, converged chains give about
    ``sqrt(1 + 1 / M)``, not 1. Constant or non-finite draws give NaN.

    >>> draws = np.array([[1.0], [2.0], [3.0], [3.0], [5.0], [7.0]])
    >>> round(float(nested_rhat(draws, [0, 0, 0, 1, 1, 1])), 4)
    1.6733
    """
    members = _members(superchain_ids)

    def of_array(leaf: ArrayLike) -> np.ndarray:
        array = as_draws(leaf)
        if len(array) != members.size:
            raise ValueError(
                f"superchain_ids has {members.size} labels, but draws of shape {array.shape} "
                f"have {len(array)} chains. Give one label for each chain."
            )
        if members.shape[1] * array.shape[1] < 2:
            raise ValueError(
                "Nested R-hat needs at least 2 draws in each superchain; got "
                f"{members.shape[1]} chain(s) of {array.shape[1]} draw(s). Use larger superchains."
            )
        return per_scalar(lambda slab: grouped_rhat(slab[:, members]), array)

    return jax.tree.map(of_array, draws, is_leaf=_is_list_of_numbers)


def grouped_rhat(grouped: np.ndarray) -> np.ndarray:
    """Nested R-hat of ``(scalar, superchain, chain, draw)`` values. The caller silences 0 / 0."""
    return nested_rhat_of_moments(grouped.mean(axis=3), variance(grouped))


def nested_rhat_of_moments(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The same from each chain's mean and variance, shaped ``(scalar, superchain, chain)``."""
    within = variance(means) + variances.mean(axis=2)
    return np.sqrt(1 + variance(means.mean(axis=2)) / within.mean(axis=1))


def _is_list_of_numbers(node: PyTree) -> bool:
    """Tell a nested list that spells one array from a list of ``(chain, draw)`` arrays."""
    return isinstance(node, list) and all(np.ndim(leaf) < 2 for leaf in jax.tree.leaves(node))


def _members(superchain_ids: Iterable[Hashable]) -> np.ndarray:
    """The chains' indices, shaped ``(superchain, chain)``."""
    groups: dict[Hashable, list[int]] = {}
    labels = superchain_ids.tolist() if hasattr(superchain_ids, "tolist") else superchain_ids
    try:
        for chain, label in enumerate(labels):
            groups.setdefault(label, []).append(chain)
    except TypeError as error:
        raise TypeError(
            "superchain_ids must be a flat sequence with one label for each chain, "
            f"such as [0, 0, 1, 1] ({error})."
        ) from None
    if len(groups) < 2:
        raise ValueError(f"Nested R-hat needs at least 2 superchains; got {len(groups)}.")
    if len({len(chains) for chains in groups.values()}) > 1:
        sizes = [f"{label!r} has {len(chains)}" for label, chains in groups.items()]
        raise ValueError(f"Superchains must have equal numbers of chains, but {some(sizes)}.")
    return np.array(list(groups.values()))


def nested_rhat_threshold(
    superchains: int, chains_each: int, tests: int = 1, alpha: float = 0.05
) -> float:
    """The level that converged chains pass in all of ``tests`` with probability ``1 - alpha``.

    With one normal draw a chain, ``chains_each * (nested_rhat**2 - 1)`` has an F distribution.
    Longer chains and Bonferroni's correction both make the level conservative.

    >>> round(nested_rhat_threshold(16, 128), 5)
    1.00651
    """
    from scipy.special import fdtri

    between = whole_number("superchains", superchains, 2) - 1
    within = superchains * (whole_number("chains_each", chains_each, 2) - 1)
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
    # The reciprocal of the opposite lower quantile stays accurate for a tiny tail.
    quantile = 1 / fdtri(within, between, alpha / whole_number("tests", tests, 1))
    return float(np.sqrt(1 + quantile / chains_each))
