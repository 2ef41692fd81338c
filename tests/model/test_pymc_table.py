"""Common likelihoods and structures: the density, gradient and predictions are PyMC's own."""

import warnings

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms

import jmcmc
from tests.model import tables
from tests.model.tables import COUNTS, FLAGS, GROUP, POSITIVE, REAL, SHARE, X

pytestmark = pytest.mark.slow

sigmoid, exp = pm.math.sigmoid, pt.exp
CUTS = np.array([-0.5, 0.8])


def logits(m):
    return m[:, None] * np.array([0.0, 1, -1])


def series(m, s):
    step = lambda shock, last, s: shock + last / (1 + s)
    level = pytensor.scan(step, m, np.float64(0), s, return_updates=False)
    return pm.Poisson("y", np.arange(3) * exp(level), observed=COUNTS)


def chained(m, s):
    pm.Normal("y", 2 * pm.Normal("middle", m, s, observed=POSITIVE), 0.5, observed=REAL)


# Each takes a linear predictor of three rows, and a positive scale.
MODELS = {
    "normal": lambda m, s: pm.Normal("y", m, s, observed=REAL),
    "student": lambda m, s: pm.StudentT("y", nu=2 + s, mu=m, sigma=s, observed=REAL),
    "laplace": lambda m, s: pm.Laplace("y", m, s, observed=REAL),
    "skew normal": lambda m, s: pm.SkewNormal("y", mu=m, sigma=s, alpha=3, observed=REAL),
    "truncated normal": lambda m, s: pm.TruncatedNormal("y", m, s, lower=0, observed=POSITIVE),
    "truncated": lambda m, s: pm.Truncated("y", pm.Logistic.dist(m, s), 0, 3, observed=POSITIVE),
    "truncated by rejection": lambda m, s: pm.Truncated(
        "y", pm.Poisson.dist(exp(m) + s), upper=4, observed=COUNTS
    ),
    "censored": lambda m, s: pm.Censored("y", pm.Normal.dist(m, s), None, 2.1, observed=REAL),
    "log normal": lambda m, s: pm.LogNormal("y", m, s, observed=POSITIVE),
    "exponential": lambda m, s: pm.Exponential("y", exp(m), observed=POSITIVE),
    "gamma": lambda m, s: pm.Gamma("y", mu=exp(m), sigma=s, observed=POSITIVE),
    "weibull": lambda m, s: pm.Weibull("y", s, exp(m), observed=POSITIVE),
    "wald": lambda m, s: pm.Wald("y", exp(m), s, observed=POSITIVE),
    "beta": lambda m, s: pm.Beta("y", mu=sigmoid(m), nu=5 * s, observed=SHARE),
    "von mises": lambda m, s: pm.VonMises("y", m, s, observed=REAL),
    "bernoulli": lambda m, s: pm.Bernoulli("y", logit_p=m, observed=FLAGS),
    "probit": lambda m, s: pm.Bernoulli("y", pm.math.invprobit(m), observed=FLAGS),
    "binomial": lambda m, s: pm.Binomial("y", [3, 5, 9], sigmoid(m), observed=COUNTS),
    "beta binomial": lambda m, s: pm.BetaBinomial("y", n=6, alpha=exp(m), beta=s, observed=COUNTS),
    "poisson": lambda m, s: pm.Poisson("y", exp(m), observed=COUNTS),
    "no exposure": lambda m, s: pm.Poisson("y", s * np.arange(3), observed=COUNTS),
    "no chance": lambda m, s: pm.Binomial("y", 4, FLAGS * sigmoid(m), observed=COUNTS),
    "negative binomial": lambda m, s: pm.NegativeBinomial("y", exp(m), s, observed=COUNTS),
    "zero-inflated": lambda m, s: pm.ZeroInflatedPoisson("y", sigmoid(m), 2 * s, observed=COUNTS),
    "zero-inflated binomial": lambda m, s: pm.ZeroInflatedBinomial(
        "y", 0.8, 5, sigmoid(m), observed=COUNTS
    ),
    "hurdle poisson": lambda m, s: pm.HurdlePoisson("y", sigmoid(m), 1 + s, observed=COUNTS),
    "hurdle gamma": lambda m, s: pm.HurdleGamma("y", sigmoid(m), 2, s, observed=1.0 * COUNTS),
    "fixed categories": lambda m, s: pm.Categorical("y", [0.1, 0.2, 0.7], observed=COUNTS),
    "categorical": lambda m, s: pm.Categorical("y", logit_p=logits(m), observed=COUNTS),
    "ordered logistic": lambda m, s: pm.OrderedLogistic("y", m, s * CUTS, observed=COUNTS),
    "ordered probit": lambda m, s: pm.OrderedProbit("y", m, CUTS, s, observed=COUNTS),
    "multinomial": lambda m, s: pm.Multinomial("y", 3, pm.math.softmax(m, -1), observed=COUNTS),
    "dirichlet multinomial": lambda m, s: pm.DirichletMultinomial("y", 3, exp(m), observed=COUNTS),
    "mixture": lambda m, s: pm.NormalMixture("y", [0.1, 0.2, 0.7], 4 * m, s, observed=REAL),
    "unlike mixture": lambda m, s: pm.Mixture(
        "y", [0.8, 0.2], [pm.Normal.dist(m, 0.2), pm.Exponential.dist(s)], observed=POSITIVE
    ),
    "multivariate": lambda m, s: pm.MvNormal("y", m, s + np.eye(3), observed=REAL),
    "gaussian process": lambda m, s: pm.gp.Marginal(
        cov_func=pm.gp.cov.Matern32(1, s)
    ).marginal_likelihood("y", X[:, None], REAL, 0.3),
    "random walk": lambda m, s: pm.GaussianRandomWalk(
        "y", m[0], s, init_dist=pm.Normal.dist(), observed=REAL
    ),
    "autoregression": lambda m, s: pm.AR(
        "y", m[:1], s, ar_order=1, init_dist=pm.Normal.dist(), observed=REAL
    ),
    "groups": lambda m, s: pm.Normal("y", m[pm.Data("group", GROUP)], s, observed=REAL),
    "boolean index": lambda m, s: pm.Normal("y", m[pm.Data("on", FLAGS > 0)], s, observed=REAL[1:]),
    "slice": lambda m, s: pm.Normal("y", m[pm.Data("first", [1, 3])[0] :], s, observed=REAL[1:]),
    "repeats": lambda m, s: pm.Normal(
        "y", pt.repeat(pt.tile(m, 3), np.tile(COUNTS, 3)), s, observed=np.tile(REAL, 3)
    ),
    "scan": series,
    "observed parent": chained,
}


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def their_predictions(model):
    """As ``sample_posterior_predictive`` draws them: one at a time, with the latents given."""
    inputs = [model[name].type() for name in tables.POSITIONS]
    given = dict(zip((model[name] for name in tables.POSITIONS), inputs, strict=True))
    outputs = pytensor.graph.clone_replace(model.observed_RVs, given)
    draw = pm.compile(inputs, outputs, random_seed=1, on_unused_input="ignore")
    rows = [draw(*tables.position(n % 2).values()) for n in range(2 * tables.DRAWS)]
    names = (own.name for own in model.observed_RVs)
    return {
        name: np.stack(own)[None] for name, own in zip(names, zip(*rows, strict=True), strict=True)
    }


@pytest.mark.parametrize("name", MODELS)
def test_it_means_what_pymc_says(name, x64):
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        MODELS[name](b[0] + b[1] * pm.Data("x", X), pm.HalfNormal("s", 2))
    ours, plain = jmcmc.from_pymc(model), remove_value_transforms(model)
    theirs = plain.compile_fn(
        [plain.logp(), plain.dlogp([plain["b"], plain["s"]])],
        mode=pytensor.compile.Mode("py", "fast_run"),
    )
    evaluate = jax.jit(lambda at: (ours.logdensity(at), jax.value_and_grad(ours.logdensity)(at)))
    for at in map(tables.position, range(2)):
        (alone, (value, gradient)), expected = evaluate(at), theirs(at)
        assert np.isfinite(expected[0]) and np.isfinite(expected[1]).all()
        assert_allclose([alone, value], expected[0], rtol=1e-7)
        assert_allclose(np.r_[gradient["b"], gradient["s"]], expected[1], rtol=1e-6)
    with warnings.catch_warnings(action="error", category=jmcmc.SamplingWarning):
        predicted, expected = tables.predictions(ours), their_predictions(model)
    assert predicted.keys() == expected.keys()
    for site in expected:
        tables.assert_same_law(predicted[site], expected[site])
