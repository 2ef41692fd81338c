"""Centred hierarchies whose log scale has a known posterior, exactly or by quadrature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from scipy import special

import jmcmc

GRID = np.linspace(-22, 16, 3801)


class Hierarchy(NamedTuple):
    """``log_scale`` reads it from a position; ``marginal`` is its log density on GRID."""

    logdensity: Callable[..., Any]
    init: Any
    constraints: Any
    log_scale: Callable[[Any], Any]
    marginal: np.ndarray

    def sample(self, **options):
        return jmcmc.sample(self.logdensity, self.init, constraints=self.constraints, **options)

    def exact(self):
        """The mean, the variance and the 5% quantile."""
        weights = special.softmax(self.marginal)
        mean = weights @ GRID
        quantile = np.interp(0.05, weights.cumsum() - weights / 2, GRID)
        return mean, weights @ (GRID - mean) ** 2, quantile

    def errors(self, run):
        """Those of the mean, the variance and the 5% tail, in standard errors; and the ESS."""
        mean, variance, quantile = self.exact()

        def moments(position):
            value = self.log_scale(position)
            return jnp.stack([value, (value - mean) ** 2, value < quantile])

        found = run.expectation(moments)
        return (found.value - np.array([mean, variance, 0.05])) / found.mcse, found.ess[0]


def normal(x, mean, sd):
    return jnp.sum(stats.norm.logpdf(x, mean, sd))


def _log_tau(position):
    return jnp.log(position["tau"])


def _gaussian_marginal(y, covariance_at):
    def at(log_scale):
        values, vectors = np.linalg.eigh(covariance_at(np.exp(log_scale)))
        return -0.5 * (np.log(values).sum() + ((y @ vectors) ** 2 / values).sum())

    coarse = GRID[(GRID < 8) & (np.arange(len(GRID)) % 5 == 0)]
    return np.interp(GRID, coarse, [at(value) for value in coarse], right=-np.inf)


def funnel(size=9, sd=3.0):
    """Neal's funnel, whose scale is a log variance."""

    def logdensity(p):
        return normal(p["v"], 0, sd) + normal(p["x"], 0, jnp.exp(p["v"] / 2))

    init = {"v": 0.0, "x": np.zeros(size)}
    return Hierarchy(logdensity, init, None, lambda p: p["v"], -0.5 * (GRID / sd) ** 2)


def normal_groups(y, sigma, power=1.0):
    """The parameter tau is the groups' sd to this power. That sd is half Cauchy, of scale 5."""

    def logdensity(p):
        sd = p["tau"] ** (1 / power)
        prior = normal(p["mu"], 0, 5) + stats.cauchy.logpdf(sd, 0, 5) + jnp.log(2 * sd / p["tau"])
        return (
            prior
            - np.log(abs(power))
            + normal(p["theta"], p["mu"], sd)
            + normal(y, p["theta"], sigma)
        )

    variance = np.exp(2 * GRID)[:, None] + sigma**2 + 0 * y
    precision, pull = 1 / 25 + (1 / variance).sum(1), (y / variance).sum(1)
    marginal = -0.5 * ((np.log(variance) + y**2 / variance).sum(1) + np.log(precision))
    marginal += 0.5 * pull**2 / precision + GRID - np.log1p(np.exp(2 * GRID) / 25)
    init = {"mu": 0.0, "tau": 1.0, "theta": np.zeros(len(y))}
    log_sd = lambda p: _log_tau(p) / power
    return Hierarchy(logdensity, init, {"tau": jmcmc.positive}, log_sd, marginal)


def eight_schools(power=1.0):
    y, sigma = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    return normal_groups(y, sigma, power)


def many_groups(groups=400):
    rng = np.random.default_rng(0)
    sigma = rng.uniform(1, 3, groups)
    return normal_groups(rng.normal(1, np.hypot(0.3, sigma)), sigma)


def logits():
    successes = np.array([1.0, 2, 5, 4, 4, 4, 1, 8, 4, 3, 4, 3, 1, 4, 3, 2, 3, 5, 7, 4])

    def logdensity(p):
        prior = normal(p["mu"], 0, 2) + normal(p["tau"], 0, 1) + normal(p["a"], p["mu"], p["tau"])
        return prior + jnp.sum(successes * p["a"] - 10 * jax.nn.softplus(p["a"]))

    nodes, weights = special.roots_hermitenorm(60)
    mu, coarse = np.linspace(-3, 2, 101), GRID[GRID < 2][::5]
    a = mu[:, None] + np.exp(coarse)[:, None, None] * nodes
    given = sum(np.log(np.exp(k * a - 10 * np.logaddexp(0, a)) @ weights) for k in successes)
    marginal = special.logsumexp(given - mu**2 / 8, 1) + coarse - np.exp(2 * coarse) / 2
    init = {"mu": 0.0, "tau": 1.0, "a": np.zeros(20)}
    marginal = np.interp(GRID, coarse, marginal, right=-np.inf)
    return Hierarchy(logdensity, init, {"tau": jmcmc.positive}, _log_tau, marginal)


def two_factors(*, nested, sizes=(8, 24)):
    """Two scales, of crossed or nested factors. The log scale that is checked is the first."""
    rng, (few, many) = np.random.default_rng(1), sizes
    inner = np.repeat(np.arange(many), 3)
    outer = inner % few if nested else rng.integers(few, size=len(inner))
    y = 1 + 0.3 * rng.normal(size=few)[outer] + 0.3 * rng.normal(size=many)[inner]
    y += rng.normal(size=len(y))

    def logdensity(p):
        prior = normal(p["mu"], 0, 5) + normal(p["tau"], 0, 1)
        if nested:
            prior += normal(p["u"], p["mu"], p["tau"][0])
            prior += normal(p["v"], p["u"][np.arange(many) % few], p["tau"][1])
            return prior + normal(y, p["v"][inner], 1)
        prior += normal(p["u"], 0, p["tau"][0]) + normal(p["v"], 0, p["tau"][1])
        return prior + normal(y, p["mu"] + p["u"][outer] + p["v"][inner], 1)

    one, other = (np.equal.outer(labels, labels) for labels in (outer, inner))
    seconds, marginals = np.linspace(0.025, 1.475, 30), []
    coarse = np.linspace(-14, 2, 161)
    for second in seconds:
        base = np.linalg.cholesky(np.eye(len(y)) + 25 + second**2 * other)
        white = np.linalg.solve(base, np.linalg.solve(base, one).T)
        values, vectors = np.linalg.eigh(white)
        variance = 1 + np.exp(2 * coarse)[:, None] * values.clip(0)
        squares = (np.linalg.solve(base, y) @ vectors) ** 2
        own = -0.5 * (np.log(variance) + squares / variance).sum(1) - np.log(np.diag(base)).sum()
        marginals.append(own - second**2 / 2)
    marginal = special.logsumexp(marginals, 0) + coarse - np.exp(2 * coarse) / 2
    marginal = np.interp(GRID, coarse, marginal, -np.inf, -np.inf)
    init = {"mu": 0.0, "tau": np.ones(2), "u": np.zeros(few), "v": np.zeros(many)}
    first = lambda p: jnp.log(p["tau"][0])
    return Hierarchy(logdensity, init, {"tau": jmcmc.positive}, first, marginal)


def random_walk(size=60):
    """A smoothing prior, whose precision is not diagonal."""
    rng = np.random.default_rng(2)
    y = np.cumsum(0.05 * rng.normal(size=size)) + rng.normal(size=size)

    def logdensity(p):
        prior = normal(p["x"][0], 0, 2) + normal(p["tau"], 0, 1)
        return prior + normal(jnp.diff(p["x"]), 0, p["tau"]) + normal(y, p["x"], 1)

    shared = np.minimum.outer(np.arange(size), np.arange(size))
    marginal = _gaussian_marginal(y, lambda tau: np.eye(size) + 4 + tau**2 * shared)
    init, prior = {"tau": 1.0, "x": np.zeros(size)}, GRID - np.exp(2 * GRID) / 2
    return Hierarchy(logdensity, init, {"tau": jmcmc.positive}, _log_tau, marginal + prior)


def ridge(size=30):
    """Coefficients with one scale, and correlated predictors."""
    rng = np.random.default_rng(3)
    design = rng.normal(size=(50, size)) + rng.normal(size=(50, 1))
    y = design @ rng.normal(0, 0.03, size) + rng.normal(size=50)

    def logdensity(p):
        prior = normal(p["tau"], 0, 1) + normal(p["beta"], 0, p["tau"])
        return prior + normal(y, design @ p["beta"], 1)

    marginal = _gaussian_marginal(y, lambda tau: np.eye(50) + tau**2 * design @ design.T)
    init, prior = {"tau": 1.0, "beta": np.zeros(size)}, GRID - np.exp(2 * GRID) / 2
    return Hierarchy(logdensity, init, {"tau": jmcmc.positive}, _log_tau, marginal + prior)


def student_groups():
    """With no data, so that the log scale keeps its prior."""

    def logdensity(p):
        prior = normal(p["mu"], 3, 1) + normal(p["s"], 0, 1.5)
        return prior + jnp.sum(stats.t.logpdf(p["theta"], 4, p["mu"], jnp.exp(p["s"])))

    init = {"mu": 0.0, "s": 0.0, "theta": np.zeros(12)}
    return Hierarchy(logdensity, init, None, lambda p: p["s"], -0.5 * (GRID / 1.5) ** 2)


def bent_funnel():
    """Its centre is not linear in the parent, so that no non-centring here can straighten it."""

    def logdensity(p):
        prior = normal(p["mu"], 0, 1) + normal(p["s"], 0, 1.5)
        return prior + normal(p["theta"], jnp.sin(2 * p["mu"]), jnp.exp(p["s"]))

    init = {"mu": 0.0, "s": 0.0, "theta": np.zeros(8)}
    return Hierarchy(logdensity, init, None, lambda p: p["s"], -0.5 * (GRID / 1.5) ** 2)


HIERARCHIES = {
    "funnel": funnel,
    "eight schools": eight_schools,
    "logits": logits,
    "schools, variance": lambda: eight_schools(2.0),
    "schools, precision": lambda: eight_schools(-2.0),
    "400 groups": many_groups,
    "crossed": lambda: two_factors(nested=False),
    "nested": lambda: two_factors(nested=True),
    "random walk": random_walk,
    "ridge": ridge,
    "Student-t groups": student_groups,
    "bent funnel": bent_funnel,
}
