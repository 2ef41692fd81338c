"""Textbook results as tools: bounds, importance sampling, optimal scaling and autocorrelation."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.ess import autocovariance, ess, mcse
from jmcmc.errors import SamplingWarning, whole_number
from jmcmc.kernels.random_walk import RandomWalk
from jmcmc.model.arrays import Array, PyTree
from jmcmc.results.expectation import Expectation
from jmcmc.runners.pure import run_chains

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "IndependenceBounds",
    "WeightedDraws",
    "asymptotic_variance",
    "autocorrelation",
    "autocorrelation_time",
    "importance_sampling",
    "independence_bounds",
    "optimal_covariance",
    "optimal_scale",
    "step_size_sweep",
]

_LEAST_DRAWS = 100


@dataclass(frozen=True)
class IndependenceBounds:
    """The geometric `rate` 1 - 1/M, and the least stationary `acceptance` 1/M."""

    rate: float
    acceptance: float

    def tv(self, t: ArrayLike) -> np.ndarray:
        """An upper bound on total variation after `t` steps, from any start."""
        if np.any(np.asarray(t) < 0):
            raise ValueError(f"t counts steps and cannot be negative; got {t!r}.")
        return self.rate ** np.asarray(t)

    def burn_in(self, eps: float) -> int:
        """The fewest steps that bring the bound down to `eps`."""
        if not 0 < eps < 1:
            raise ValueError(f"eps must lie strictly between 0 and 1; got {eps}.")
        if self.acceptance == 0:
            raise ValueError("With unbounded p/q no burn-in suffices. Use heavier tails for q.")
        if self.acceptance == 1:
            return 1
        return math.ceil(math.log(eps) / math.log1p(-self.acceptance) * (1 - 1e-14))


def independence_bounds(m: float) -> IndependenceBounds:
    """What `p <= m q` guarantees for an independence sampler, both densities being normalised.

    >>> bounds = independence_bounds(2)
    >>> bounds.acceptance, float(bounds.tv(3)), bounds.burn_in(0.01)
    (0.5, 0.125, 7)
    """
    if not m >= 1:
        raise ValueError(f"The largest p/q is at least 1 when both are normalised; got {m}.")
    return IndependenceBounds(rate=1 - 1 / float(m), acceptance=1 / float(m))


@dataclass(frozen=True, eq=False)
class WeightedDraws:
    """`draws` from a proposal, with a leading draw axis, and their `weights`, which sum to 1."""

    draws: PyTree
    weights: np.ndarray

    @property
    def ess(self) -> float:
        """Kish's effective sample size, `1 / sum(weights**2)`."""
        return float(1 / np.sum(self.weights**2))

    def expectation(self, f: Callable[[PyTree], PyTree]) -> Expectation:
        """The weighted mean of `f(position)`, with its delta-method error and its own ESS."""
        inside = self.weights > 0  # f need not be defined outside the target's support
        weights = self.weights[inside]

        def estimate(result: np.ndarray) -> tuple[np.ndarray, ...]:
            values = np.moveaxis(result[inside].astype(float), 0, -1)
            mean = values @ weights
            squares = (values - mean[..., None]) ** 2
            # As for chains, values that never vary say nothing about their error.
            varies = np.ptp(values, axis=-1) > 0
            error = np.where(varies, squares @ weights**2, np.nan)
            return mean, np.sqrt(error), np.where(varies, squares @ weights / error, 0.0)[()]

        leaves, structure = jax.tree.flatten(jax.device_get(jax.jit(jax.vmap(f))(self.draws)))
        parts = zip(*map(estimate, leaves), strict=True)
        value, error, effective = (jax.tree.unflatten(structure, part) for part in parts)
        return Expectation(value=value, mcse=error, ess=effective)


def importance_sampling(
    logdensity: Callable[..., Array],
    draw: Callable[[jax.Array], PyTree],
    log_q: Callable[[PyTree], Array],
    *,
    draws: int = 10_000,
    seed: int = 0,
    data: PyTree = None,
) -> WeightedDraws:
    """Self-normalised importance sampling, from the proposal that `Independence` takes.

    Neither density need be normalised. Warns when the weights look too heavy-tailed to have a
    variance, since the ESS and the errors are then too hopeful.

    >>> wide = lambda key: 2 * jax.random.normal(key)
    >>> weighted = importance_sampling(lambda x: -x**2 / 2, wide, lambda x: -x**2 / 8)
    >>> round(float(weighted.expectation(lambda x: x**2).value), 1)
    1.0
    """
    draws = whole_number("draws", draws, _LEAST_DRAWS)
    arguments = () if data is None else (jax.device_put(data),)

    def weigh(key: jax.Array) -> tuple[PyTree, Array, Array]:
        position = draw(key)
        return position, logdensity(position, *arguments), log_q(position)

    batch = jax.jit(lambda key: jax.vmap(weigh)(jax.random.split(key, draws)))
    positions, target, proposal = jax.device_get(batch(_key(seed)))
    for name, values in {"logdensity": target, "log_q": proposal}.items():
        if values.ndim != 1:
            raise ValueError(f"{name} must return a scalar, not shape {values.shape[1:]}. Sum it.")
    if not np.isfinite(proposal).all():
        raise ValueError("log_q is not finite at some draws. It must be the log density of draw.")
    if np.isposinf(target).any():
        raise ValueError("logdensity is +inf at some draws, so they cannot be weighted.")
    if not np.isfinite(target).any():
        raise ValueError("logdensity is finite at no draw. The proposal must cover the target.")
    if undefined := np.isnan(target).sum():
        _warn(f"logdensity is NaN at {undefined:,} of {draws:,} draws; they get no weight.")
    log_weights = np.where(np.isnan(target), -np.inf, target).astype(float) - proposal
    if _heavy_tailed(log_weights):
        _warn(
            "A few draws hold much of the weight, so the ESS and the errors cannot be trusted. "
            "Use a proposal that is nearer the target and has heavier tails."
        )
    weights = np.exp(log_weights - log_weights.max())
    return WeightedDraws(positions, weights / weights.sum())


def _heavy_tailed(log_weights: np.ndarray) -> bool:
    """Whether Hill's estimate of the tail index is above 1/2, where the variance is infinite."""
    tail = np.sort(log_weights)[-math.ceil(3 * math.sqrt(len(log_weights))) :]
    return bool(tail[0] == -np.inf or np.mean(tail[1:] - tail[0]) > 0.5)


def optimal_scale(dimension: int) -> float:
    """The best random-walk sd on independent standard normals, `2.38 / sqrt(dimension)`.

    >>> optimal_scale(4)
    1.19
    """
    return 2.38 / math.sqrt(whole_number("dimension", dimension, 1))


def optimal_covariance(covariance: ArrayLike) -> np.ndarray:
    """The proposal covariance for a normal target: `2.38**2 / d` times its own, as a matrix."""
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    if matrix.shape != (len(matrix), len(matrix)):
        raise ValueError(
            f"covariance must be a square matrix or one variance; got shape "
            f"{np.shape(covariance)}. For a vector of variances, use np.diag."
        )
    return optimal_scale(len(matrix)) ** 2 * matrix


def autocorrelation(draws: ArrayLike, lags: int | None = None) -> np.ndarray:
    """Autocorrelations at lags 0 to `lags` (all, by default), with the lag on the first axis.

    `draws` is one series, or `(chain, draw, ...)`. Chains are pooled, and any disagreement between
    them counts as correlation. A constant gives NaN.

    >>> autocorrelation([1.0, -1.0, 1.0, -1.0], 2).round(2).tolist()
    [1.0, -0.75, 0.5]
    """
    chains = np.moveaxis(_as_chains(draws), 1, -1)
    length = chains.shape[-1]
    lags = length - 1 if lags is None else whole_number("lags", lags, 0)
    if lags >= length:
        raise ValueError(f"lags must be less than the {length} draws of a chain; got {lags}.")
    chains = chains - chains[:1, ..., :1]  # so that a constant has no rounding error to correlate
    between = chains.mean(axis=-1, keepdims=True).var(axis=0)
    pooled = autocovariance(chains).mean(axis=0)[..., : lags + 1] + between
    with np.errstate(invalid="ignore"):
        return np.moveaxis(pooled / pooled[..., :1], -1, 0)


def autocorrelation_time(draws: ArrayLike) -> np.ndarray:
    """Draws for each effective draw: 1 + 2 x the sum of autocorrelations. Infinite if stuck.

    `draws` is one series, or `(chain, draw, ...)`.
    """
    chains = _as_chains(draws)
    with np.errstate(divide="ignore"):
        return np.divide(math.prod(chains.shape[:2]), ess(chains))


def asymptotic_variance(draws: ArrayLike) -> np.ndarray:
    """S times the variance of the mean of S draws: the variance times the autocorrelation time.

    `draws` is one series, or `(chain, draw, ...)`. NaN if stuck.
    """
    chains = _as_chains(draws)
    return math.prod(chains.shape[:2]) * mcse(chains) ** 2


def step_size_sweep(
    logdensity: Callable[..., Array],
    init: PyTree,
    scales: ArrayLike,
    *,
    chains: int = 16,
    draws: int = 2000,
    burn_in: int = 500,
    seed: int = 0,
    data: PyTree = None,
    constraints: PyTree = None,
) -> "pd.DataFrame":
    """Run `RandomWalk(scale)` from `init` at every scale, all as one batch.

    Returns a row for each `scale`: its mean `acceptance` probability, the mean `squared_jump`
    between draws, the smallest `ess` of any coordinate, and `efficiency`, that ESS for each draw.
    """
    import pandas as pd

    sizes = np.asarray(scales, dtype=float)
    if sizes.ndim != 1 or sizes.size == 0 or not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise ValueError(f"scales must be a list of positive, finite numbers; got {scales!r}.")
    chains, burn_in = whole_number("chains", chains, 1), whole_number("burn_in", burn_in, 0)
    draws = whole_number("draws", draws, _LEAST_DRAWS)
    data = jax.device_put(data)

    def bound(scale: float | jax.Array) -> Any:
        return RandomWalk(scale=scale).bind(logdensity, data=data, constraints=constraints)

    def run(scale: jax.Array, key: jax.Array) -> tuple[PyTree, jax.Array]:
        kernel = bound(scale)
        states = jax.vmap(lambda: kernel.init(init), axis_size=chains)()
        _, kept = run_chains(kernel, states, key, draws=draws, burn_in=burn_in)
        return kept.position, kept.stats["acceptance_rate"]

    at_start = float(jax.jit(lambda: bound(1.0).init(init).logdensity)())
    if not math.isfinite(at_start):
        raise ValueError(f"The log density at init is {at_start}. Start inside the support.")
    # Every scale gets the same noise, which steadies the comparison between them.
    positions, acceptance = jax.device_get(jax.jit(jax.vmap(run, (0, None)))(sizes, _key(seed)))
    leaves = [leaf.reshape(*acceptance.shape, -1) for leaf in jax.tree.leaves(positions)]
    paths = np.concatenate(leaves, axis=-1)
    effective = np.array([ess(path).min() for path in paths])
    jumps = [np.sum(np.diff(path, axis=1) ** 2, axis=-1, dtype=float).mean() for path in paths]
    return pd.DataFrame(
        {
            "scale": sizes,
            "acceptance": acceptance.mean(axis=(1, 2), dtype=float),
            "squared_jump": jumps,
            "ess": effective,
            "efficiency": effective / (chains * draws),
        }
    )


def _as_chains(draws: ArrayLike) -> np.ndarray:
    array = np.asarray(draws, dtype=float)
    chains = array[None] if array.ndim == 1 else array
    if chains.ndim < 2 or len(chains) == 0 or chains.shape[1] < 2:
        raise ValueError(
            "draws must be one series or (chain, draw, ...), with at least 2 draws a chain; "
            f"got shape {array.shape}. For one chain of vectors, pass draws[None]."
        )
    return chains


def _key(seed: int | jax.Array) -> jax.Array:
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.key(whole_number("seed", seed, 0))


def _warn(message: str) -> None:
    warnings.warn(message, SamplingWarning, stacklevel=3)
