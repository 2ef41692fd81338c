"""Common likelihoods and structures: the density, gradient and predictions are NumPyro's own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.nn import sigmoid
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import jmcmc
from tests.model import tables
from tests.model.tables import COUNTS, FLAGS, GROUP, POSITIVE, REAL, SHARE, X

pytestmark = pytest.mark.slow

exp = jnp.exp

# Each takes a linear predictor of three rows, and a positive scale.
LIKELIHOODS = {
    "normal": (lambda m, s: dist.Normal(m, s), REAL),
    "student": (lambda m, s: dist.StudentT(2 + s, m, s), REAL),
    "laplace": (lambda m, s: dist.Laplace(m, s), REAL),
    "gumbel": (lambda m, s: dist.Gumbel(m, s), REAL),
    "truncated normal": (lambda m, s: dist.TruncatedNormal(m, s, low=0.0), POSITIVE),
    "log normal": (lambda m, s: dist.LogNormal(m, s), POSITIVE),
    "exponential": (lambda m, s: dist.Exponential(exp(m)), POSITIVE),
    "gamma": (lambda m, s: dist.Gamma(s, exp(m)), POSITIVE),
    "weibull": (lambda m, s: dist.Weibull(exp(m), s), POSITIVE),
    "beta": (lambda m, s: dist.BetaProportion(sigmoid(m), 5 * s), SHARE),
    "von mises": (lambda m, s: dist.VonMises(m, s), REAL),
    "bernoulli": (lambda m, s: dist.Bernoulli(logits=m), FLAGS),
    "binomial": (lambda m, s: dist.Binomial(np.array([3, 5, 9]), sigmoid(m)), COUNTS),
    "beta binomial": (lambda m, s: dist.BetaBinomial(exp(m), s, 6), COUNTS),
    "poisson": (lambda m, s: dist.Poisson(exp(m)), COUNTS),
    "geometric": (lambda m, s: dist.Geometric(logits=m), COUNTS),
    "negative binomial": (lambda m, s: dist.NegativeBinomial2(exp(m), s), COUNTS),
    "zero-inflated": (lambda m, s: dist.ZeroInflatedPoisson(sigmoid(m), 2 * s), COUNTS),
    "categorical": (lambda m, s: dist.Categorical(logits=m[:, None] * X), COUNTS),
    "ordered logistic": (lambda m, s: dist.OrderedLogistic(m, s * X[:2]), COUNTS),
    "multinomial": (lambda m, s: dist.Multinomial(3, logits=m), COUNTS),
    "dirichlet": (lambda m, s: dist.Dirichlet(1 + exp(m)), SHARE / SHARE.sum()),
    "multivariate": (lambda m, s: dist.MultivariateNormal(m, s + np.eye(3)), REAL),
    "mixture": (
        lambda m, s: dist.MixtureSameFamily(
            dist.Categorical(np.array([0.1, 0.2, 0.7])), dist.Normal(4 * m, s)
        ).expand((3,)),
        REAL,
    ),
    "random walk": (lambda m, s: dist.GaussianRandomWalk(s, 3), REAL),
    "groups": (lambda m, s: dist.Normal(m[GROUP], s), REAL),
}


def in_a_plate(m, s, y):
    with numpyro.plate("row", 3), handlers.scale(scale=SHARE):
        numpyro.sample("y", dist.Normal(m[0], s), obs=y)


def masked(m, s, y):
    with handlers.mask(mask=FLAGS > 0):
        numpyro.sample("y", dist.Normal(m, s), obs=y)


def observed_predictor(m, s, y):
    seen = numpyro.sample("seen", dist.Normal(0, 1), obs=POSITIVE)
    numpyro.sample("y", dist.Normal(m + 3 * seen, s), obs=y)


def conditioned_scale(m, s, y):
    with handlers.condition(data={"sd": 0.1}):
        numpyro.sample("y", dist.Normal(m, numpyro.sample("sd", dist.HalfNormal(10))), obs=y)


def with_a_factor(m, s, y):
    numpyro.factor("penalty", -jnp.sum(m**4))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", 2 * m), s), obs=y)


def in_a_scan(m, s, y):
    def step(level, row):
        level = level / 2 + row[0]
        return level, numpyro.sample("y", dist.Normal(level, s), obs=row[1])

    scan(step, 0.0, (m, y))


STRUCTURES = in_a_plate, masked, observed_predictor, conditioned_scale, with_a_factor, in_a_scan
MODELS = {
    name: (lambda m, s, y, law=law: numpyro.sample("y", law(m, s), obs=y), observed)
    for name, (law, observed) in LIKELIHOODS.items()
} | {structure.__name__: (structure, REAL) for structure in STRUCTURES}


@pytest.mark.parametrize("name", MODELS)
def test_it_means_what_numpyro_says(name, x64):
    rest, observed = MODELS[name]

    def model(x, y=None):
        b = numpyro.sample("b", dist.Normal().expand((2,)))
        rest(b[0] + b[1] * x, numpyro.sample("s", dist.HalfNormal(2)), y)

    ours = jmcmc.from_numpyro(model, X, observed)
    theirs = lambda at: log_density(model, (X, observed), {}, at)[0]
    both = jax.jit(lambda at: [jax.value_and_grad(own)(at) for own in (ours.logdensity, theirs)])
    for at in map(tables.position, range(2)):
        found, expected = both(at)
        assert np.isfinite(expected[0])
        jax.tree.map(assert_allclose, found, expected)

    predictive = Predictive(model, tables.posterior(), batch_ndims=2, parallel=True)
    expected = jax.jit(lambda key: predictive(key, X))(jax.random.key(1))
    predicted = tables.predictions(ours)
    assert predicted.keys() == expected.keys() - {"penalty", "mean"}
    for site, values in predicted.items():
        if site == "y":
            tables.assert_same_law(values, expected[site])
        else:
            assert_array_equal(values, expected[site])
