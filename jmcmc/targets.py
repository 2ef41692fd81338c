"""Classic distributions whose exact draws and moments are known, for teaching and testing."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from jmcmc.errors import whole_number

__all__ = [
    "Target",
    "banana",
    "cauchy",
    "correlated",
    "funnel",
    "gamma",
    "gaussian",
    "normal",
    "ramp",
    "two_modes",
]


@dataclass(frozen=True, eq=False)
class Target:
    """A distribution with known answers.

    Attributes:
        logdensity: `position -> log density`, up to a constant, in the precision of its input.
        draw: `key -> position`, one exact draw.
        start: a plain position at which the density is finite.
        mean: shaped like the position; None where there is none.
        covariance: a matrix, or the variance of a scalar; None where there is none.

    >>> banana().mean.tolist()
    [0.0, -2.0]
    """

    logdensity: Callable[[ArrayLike], jax.Array]
    draw: Callable[[jax.Array], jax.Array]
    start: float | np.ndarray
    mean: float | np.ndarray | None
    covariance: float | np.ndarray | None


def normal(dimension: int = 1) -> Target:
    """Independent standard normals. The position is a scalar when `dimension` is 1."""
    dimension = whole_number("dimension", dimension, 1)
    shape = () if dimension == 1 else (dimension,)

    def logdensity(position: ArrayLike) -> jax.Array:
        return -0.5 * jnp.sum(_shaped(position, shape) ** 2)

    draw = partial(jax.random.normal, shape=shape)
    if dimension == 1:
        return Target(logdensity, draw, 0.0, 0.0, 1.0)
    return Target(logdensity, draw, np.zeros(shape), np.zeros(shape), np.eye(dimension))


def gaussian(mean: npt.ArrayLike, covariance: npt.ArrayLike) -> Target:
    """A normal with a mean vector and covariance matrix, or a scalar mean and variance.

    >>> float(gaussian(1.0, 4.0).logdensity(3.0))
    -0.5
    """
    centre, spread = np.array(mean, dtype=float), np.array(covariance, dtype=float)
    if centre.ndim > 1 or centre.size == 0 or spread.shape != 2 * centre.shape:
        raise ValueError(
            "Give a mean of shape (d,) and a covariance of shape (d, d), or two scalars; "
            f"got shapes {centre.shape} and {spread.shape}."
        )
    if not (np.isfinite(centre).all() and np.isfinite(spread).all()):
        raise ValueError("mean and covariance must be finite.")
    matrix = np.atleast_2d(spread)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    if np.any(np.abs(matrix - matrix.T) > 1e-6 * np.outer(sd, sd)):
        raise ValueError("covariance must be symmetric. If this is a factor L, pass L @ L.T.")
    try:
        factor = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "covariance must be positive definite; its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}."
        ) from None
    whitener = np.linalg.inv(factor)

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, centre.shape)
        offset = jnp.ravel(x - centre.astype(x.dtype))
        white = jnp.matmul(whitener.astype(x.dtype), offset, precision="highest")
        return -0.5 * jnp.sum(white**2)

    def draw(key: jax.Array) -> jax.Array:
        white = jax.random.normal(key, (centre.size,))
        return jnp.matmul(factor, white, precision="highest").reshape(centre.shape) + centre

    if centre.ndim == 0:
        return Target(logdensity, draw, float(centre), float(centre), float(spread))
    return Target(logdensity, draw, centre.copy(), centre.copy(), spread)


def correlated(correlation: float = 0.99) -> Target:
    """Two standard normals with the given correlation."""
    rho = _number("correlation", correlation, -1, 1)

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, (2,))
        return _pair_logdensity(x[0], x[1], rho)

    def draw(key: jax.Array) -> jax.Array:
        return jnp.stack(_pair_draw(key, rho))

    return Target(logdensity, draw, np.zeros(2), np.zeros(2), np.array([[1, rho], [rho, 1]]))


def banana(a: float = 1, b: float = 1, correlation: float = 0.9) -> Target:
    """A bent normal: `x1 / a` and `a x2 + a b (x1^2 + a^2)` are correlated standard normals."""
    a, b = _number("a", a, 0), _number("b", b)
    rho = _number("correlation", correlation, -1, 1)

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, (2,))
        return _pair_logdensity(x[0] / a, a * x[1] + a * b * (x[0] ** 2 + a**2), rho)

    def draw(key: jax.Array) -> jax.Array:
        u, v = _pair_draw(key, rho)
        return jnp.stack([a * u, v / a - b * a**2 * (u**2 + 1)])

    covariance = np.array([[a**2, rho], [rho, 1 / a**2 + 2 * b**2 * a**4]])
    return Target(logdensity, draw, np.zeros(2), np.array([0, -2 * b * a**2]), covariance)


def cauchy() -> Target:
    """The standard Cauchy, whose tails are too heavy for a mean or a variance."""

    def logdensity(position: ArrayLike) -> jax.Array:
        return -jnp.log1p(_shaped(position, ()) ** 2)

    return Target(logdensity, jax.random.cauchy, 0.0, None, None)


def gamma(shape: float = 3) -> Target:
    """A gamma with rate 1. The log density is -inf at and below zero."""
    shape = _number("shape", shape, 0)

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, ())
        inside = jnp.where(x > 0, x, 1)  # keeps the gradient finite outside the support
        return jnp.where(x > 0, (shape - 1) * jnp.log(inside) - inside, -jnp.inf)

    return Target(logdensity, partial(jax.random.gamma, a=shape), 1.0, shape, shape)


def ramp(size: int = 30) -> Target:
    """The integers 1 to `size`, each with probability in proportion to its value."""
    size = whole_number("size", size, 1)

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, ())
        inside = (x >= 1) & (x <= size) & (x == jnp.floor(x))
        return jnp.where(inside, jnp.log(jnp.maximum(x, 1)), -jnp.inf)

    def draw(key: jax.Array) -> jax.Array:
        # Of the unordered pairs from 0..size, exactly x have x as their larger member.
        first_key, second_key = jax.random.split(key)
        first = jax.random.randint(first_key, (), 0, size + 1)
        second = jax.random.randint(second_key, (), 0, size)
        return jnp.maximum(first, second + (second >= first))

    return Target(logdensity, draw, 1, (2 * size + 1) / 3, (size - 1) * (size + 2) / 18)


def funnel(dimension: int = 10) -> Target:
    """Neal's funnel: `x[0]` is normal with sd 3, and the rest have sd `exp(x[0] / 2)`."""
    dimension = whole_number("dimension", dimension, 2)
    rest = dimension - 1

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, (dimension,))
        return -0.5 * (x[0] ** 2 / 9 + rest * x[0] + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]))

    def draw(key: jax.Array) -> jax.Array:
        white = jax.random.normal(key, (dimension,))
        return jnp.concatenate([3 * white[:1], jnp.exp(1.5 * white[0]) * white[1:]])

    covariance = np.diag([9.0] + rest * [math.exp(4.5)])
    return Target(logdensity, draw, np.zeros(dimension), np.zeros(dimension), covariance)


def two_modes(separation: float = 8, weight: float = 0.5) -> Target:
    """Unit normals at `-separation / 2` and `separation / 2`; the second has mass `weight`."""
    half = _number("separation", separation) / 2
    weight = _number("weight", weight, 0, 1)

    def logdensity(position: ArrayLike) -> jax.Array:
        x = _shaped(position, ())
        return jnp.logaddexp(
            math.log1p(-weight) - 0.5 * (x + half) ** 2, math.log(weight) - 0.5 * (x - half) ** 2
        )

    def draw(key: jax.Array) -> jax.Array:
        mode_key, noise_key = jax.random.split(key)
        centre = jnp.where(jax.random.bernoulli(mode_key, weight), half, -half)
        return centre + jax.random.normal(noise_key)

    mean = half * (2 * weight - 1)
    return Target(logdensity, draw, 0.0, mean, 1 + half**2 - mean**2)


def _pair_logdensity(u: jax.Array, v: jax.Array, rho: float) -> jax.Array:
    # Marginal times conditional: the expanded quadratic cancels badly when rho is near 1.
    return -0.5 * u**2 - 0.5 / (1 - rho**2) * (v - rho * u) ** 2


def _pair_draw(key: jax.Array, rho: float) -> tuple[jax.Array, jax.Array]:
    white = jax.random.normal(key, (2,))
    return white[0], rho * white[0] + math.sqrt(1 - rho**2) * white[1]


def _shaped(position: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
    """The position as floats. JAX clamps indices, so a wrong shape would otherwise pass."""
    x = jnp.asarray(position)
    if x.shape != shape:
        raise ValueError(
            f"This target takes a position of shape {shape}, like its .start; got {x.shape}. "
            "For many positions at once, use jax.vmap."
        )
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def _number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not low < float(value) < high:
        raise ValueError(f"{name} must lie strictly between {low} and {high}; got {value}.")
    return float(value)
