"""Small models with exact draws, and proposals for them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jmcmc
from jmcmc.adaptation.linearising import Linearising
from jmcmc.adaptation.noncentring import Layer, NonCentring, Scale

# Every model ends at x[0] = WALL. Its data is the log density beyond: -inf, NaN or +inf.
WALL = 1.5
CHANCES = np.array([0.2, 0.3, 0.5])


class Model(NamedTuple):
    unbounded_logdensity: Callable
    unbounded_draws: Callable
    far_start: Any
    constraints: Any = None

    def logdensity(self, position, beyond=-np.inf):
        inside = self.unbounded_logdensity(position)
        return jnp.where(position["x"][0] < WALL, inside, beyond)

    def draws(self, rng, count):
        draws = self.unbounded_draws(rng, 2 * count)
        inside = np.flatnonzero(draws["x"][:, 0] < WALL - 1e-6)[:count]
        return jax.tree.map(lambda leaf: leaf[inside], draws)


def _residual(position):
    """Given the rest, these two values are normal with precision tau."""
    x = position["x"]
    centre = 0.5 * position.get("k", 0) - 1.0 * position.get("on", 0)
    return jnp.stack([x[0] - centre, x[1] - 0.5 * x[0]])


def _smooth_logdensity(position):
    tau = position["tau"]
    return 4 * jnp.log(tau) - tau * (4 + 0.5 * jnp.sum(_residual(position) ** 2))


def _smooth_draws(rng, count, centre=0.0):
    tau = rng.gamma(4, 1 / 4, count)
    first, second = rng.normal(size=(2, count)) / np.sqrt(tau)
    first += centre
    return {"tau": tau, "x": np.stack([first, second + 0.5 * first], -1)}


def _mixed_logdensity(position):
    k = position["k"]
    prior = jnp.asarray(np.log(CHANCES), position["x"].dtype)[k]
    return jnp.where((k >= 0) & (k < 3), prior, -jnp.inf) + _smooth_logdensity(position)


def _mixed_draws(rng, count):
    k, on = rng.choice(3, count, p=CHANCES).astype(np.int32), rng.random(count) < 0.5
    return _smooth_draws(rng, count, 0.5 * k - on) | {"k": k, "on": on}


def _constrained_logdensity(position):
    share, weights = (position["p"] - 1) / 2, position["w"]
    return (
        jnp.log(share)
        + 2 * jnp.log1p(-share)
        + jnp.sum(jnp.arange(1, 4) * jnp.log(weights))
        + position["below"]
        - 0.5 * jnp.sum(position["x"] ** 2)
    )


def _constrained_draws(rng, count):
    return {
        "below": 2 - rng.exponential(size=count),
        "p": 1 + 2 * rng.beta(2, 3, count),
        "w": rng.dirichlet([2, 3, 4], count),
        "x": np.sort(rng.normal(size=(count, 2))),
    }


# tau ~ Gamma(4, rate 4), and x is a correlated normal whose precision is tau.
SMOOTH = Model(
    _smooth_logdensity,
    _smooth_draws,
    {"tau": 3.0, "x": np.array([-2.0, 1.0])},
    {"tau": jmcmc.positive},
)
# The same, with an integer and a boolean that shift x.
MIXED = Model(
    _mixed_logdensity,
    _mixed_draws,
    SMOOTH.far_start | {"k": np.int32(0), "on": True},
    SMOOTH.constraints,
)
CONSTRAINED = Model(
    _constrained_logdensity,
    _constrained_draws,
    {"below": -1.0, "p": 2.8, "w": np.array([0.8, 0.1, 0.1]), "x": np.array([1.0, 1.2])},
    {
        "below": jmcmc.interval(-np.inf, 2),
        "p": jmcmc.interval(1, 3),
        "w": jmcmc.simplex,
        "x": jmcmc.ordered,
    },
)


def tau_given_the_rest(position, key, data):
    gamma_5 = jnp.sum(jax.random.exponential(key, (5,)))
    return gamma_5 / (4 + 0.5 * jnp.sum(_residual(position) ** 2))


def neighbour(k, key):
    return k + jnp.where(jax.random.bernoulli(key), 1, -1)


def nudge(position, key):
    noise = jax.random.normal(key, (3,))
    return {"tau": position["tau"] + 0.6 * noise[0], "x": position["x"] + noise[1:]}


def rescale(position, key):
    noise = jax.random.normal(key, (3,))
    return {"tau": position["tau"] * jnp.exp(0.7 * noise[0]), "x": position["x"] + noise[1:]}


def rescale_log_q(proposed, current):
    """Without the terms that are symmetric."""
    return -jnp.log(proposed["tau"])


def broad_draw(key):
    noise = jax.random.exponential(key, (5,))
    return {"tau": noise[0], "x": noise[1:3] - noise[3:]}


def broad_log_q(position):
    return -position["tau"] - jnp.sum(jnp.abs(position["x"]))


def exact_or_nan(position, key):
    """A draw from SMOOTH without its wall; NaN beyond it, which the kernel must refuse."""
    tau_key, x_key = jax.random.split(key)
    tau = jnp.mean(jax.random.exponential(tau_key, (4,)))
    first, second = jax.random.normal(x_key, (2,)) / jnp.sqrt(tau)
    x = jnp.stack([first, second + 0.5 * first])
    return {"tau": tau, "x": jnp.where(first < WALL, x, jnp.nan)}


class Carried(NamedTuple):
    """A state with a key of its own, and a count that starts in another type than it ends."""

    position: Any
    key: Any
    steps: Any

    @classmethod
    def at(cls, position):
        return cls(position, jax.random.key(0), 0)

    def exact_or_nan(self, key):
        return Carried(
            exact_or_nan(self.position, key), key, self.steps + self.position["tau"] ** 0
        )


def smooth_draw(key):
    """Of SMOOTH, without its wall."""
    gamma, normal = jax.random.split(key)
    tau = jax.random.exponential(gamma, (4,)).mean()
    first, second = jax.random.normal(normal, (2,)) / jnp.sqrt(tau)
    return {"tau": tau, "x": jnp.stack([first, second + 0.5 * first])}


# Of x[1] given x[0] and tau. It is a poor fit on purpose: any must leave the chain exact.
NONCENTRING = NonCentring(
    (Scale(0, 0),),
    3,
    "x by tau",
    np.array([-2.0]),
    np.array([0.2]),
    (
        Layer(
            *((2,), (1,), (0, 1), np.array([0.3]), np.array([-0.2])),
            *(np.array([[0.2], [0.9]]), np.array([[0.1], [-0.2]]), [None, np.array([[0.3]])]),
            *(None, None),
        ),
    ),
)
LINEARISED = NonCentring(size=3, linearised=(Linearising((0,), False, np.array([0.4])),))
