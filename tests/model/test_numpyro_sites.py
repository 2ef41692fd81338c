"""NumPyro models as people write them: odd sites, masks, and arguments that change."""

import arviz
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.special import betainc
from scipy import stats

import jmcmc
from tests.checks import assert_mean, compiling_nothing

WALK = jmcmc.RandomWalk(1.5)


def located(y, model=None):
    mean = numpyro.sample("mean", dist.Normal(model or 0.0, 1.0))
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def walk(model, **arguments):
    return jmcmc.sample(model, kernel=WALK, seed=0, **arguments)


def test_new_values_compile_nothing_and_trace_the_model_once():
    calls = []

    def counted(y):
        calls.append(None)
        located(y)

    walk(jmcmc.from_numpyro(counted, np.array([1.0])))
    with compiling_nothing():
        model = jmcmc.from_numpyro(counted, np.array([6.0]))
        calls.clear()
        assert_mean(walk(model), 3, "mean")
    assert len(calls) == 1


def test_an_argument_that_is_edited_between_runs_is_followed():
    y = np.array([2.0])
    model = jmcmc.from_numpyro(located, y)
    first = walk(model)
    y.fill(6)
    second = walk(model, log_likelihood=model.log_likelihood)
    assert_mean(second, 3, "mean")
    expected = stats.norm.logpdf(6, second.draws["mean"])
    np.testing.assert_allclose(second.log_likelihood["y"][..., 0], expected, rtol=1e-4)
    assert_mean(first.extend(250), 1, "mean")


def test_an_edit_before_the_first_run_is_left_out_with_a_warning():
    y = np.array([2.0])
    model = jmcmc.from_numpyro(located, y)
    y.fill(6)
    with pytest.warns(jmcmc.SamplingWarning, match="edited between from_numpyro and its first"):
        assert_mean(walk(model), 1, "mean")


@pytest.mark.parametrize("as_bound", [float, lambda top: jnp.array([top])[0]], ids=["plain", "jax"])
def test_a_support_that_changes_is_followed(as_bound):
    top = [1.0]
    model = jmcmc.from_numpyro(lambda: numpyro.sample("x", dist.Uniform(0.0, as_bound(top[0]))))
    first = jmcmc.sample(model, kernel=jmcmc.RandomWalk(4.0), seed=0)
    top[0] = 10.0
    assert_mean(jmcmc.sample(model, kernel=jmcmc.RandomWalk(4.0), seed=0), 5)
    assert_mean(first.extend(250), 0.5)


def test_a_site_that_appears_is_followed():
    names = ["a"]
    model = jmcmc.from_numpyro(lambda: [numpyro.sample(name, dist.Normal(2.0)) for name in names])
    names.append("b")
    assert_mean(walk(model), 2, "b")


def test_the_models_own_keyword_may_be_named_model():
    assert_mean(walk(jmcmc.from_numpyro(located, np.array([2.0]), model=4.0)), 3, "mean")
    assert_mean(walk(jmcmc.from_numpyro(model=located, y=np.array([2.0]))), 1, "mean")


def test_lost_digits_are_named():
    def offset(days):
        located(jnp.asarray(days) - 2459000)

    model = jmcmc.from_numpyro(offset, 2459000 + np.array([0.10, 0.11]))
    for form, start in ((model, None), (model.logdensity, {"mean": 0.0})):
        with pytest.warns(jmcmc.SamplingWarning) as caught:
            walk(form, init=start)
        subjects = [str(warning.message).partition(":")[0] for warning in caught]
        assert [text for text in subjects if "cannot hold" in text] == ["float32 cannot hold days"]


def seen_seven():
    """The lowest values are possible under the prior, and not under the likelihood."""
    count = numpyro.sample("k", dist.DiscreteUniform(0, 12))
    numpyro.sample("seen", dist.Binomial(count, 0.5), obs=jnp.array(7))


@pytest.mark.parametrize(
    ("distribution", "means"),
    [
        (lambda: dist.Binomial(jnp.array(5), 0.3), {"k": 1.5}),
        (lambda: dist.Binomial(jnp.array([1, 3]) + 1, 0.5), {"k[0]": 1, "k[1]": 2}),
        (lambda: dist.Categorical(jnp.array([0, 0.5, 0.5])), {"k": 1.5}),
        (
            lambda: dist.Categorical(np.array([[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])),
            {"k[0]": 1.5, "k[1]": 1, "k[2]": 0.5},
        ),
    ],
)
def test_discrete_sites(distribution, means):
    run = jmcmc.sample(jmcmc.from_numpyro(lambda: numpyro.sample("k", distribution())), seed=0)
    for name, mean in means.items():
        assert_mean(run, mean, name)


def test_a_discrete_site_starts_where_the_data_allow():
    counts = np.arange(13)
    exact = np.average(counts, weights=stats.binom.pmf(7, counts, 0.5))
    assert_mean(jmcmc.sample(jmcmc.from_numpyro(seen_seven), seed=0), exact, "k")


def test_sites_beside_a_discrete_one_get_a_random_walk_if_there_is_no_derivative():
    def model():
        numpyro.sample("k", dist.Bernoulli(0.3))
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("nothing", 0 * betainc(jnp.exp(x), 2.0, 0.5))

    run = jmcmc.sample(jmcmc.from_numpyro(model), seed=0)
    assert isinstance(run.kernel.blocks["x",], jmcmc.RandomWalk)
    assert_mean(run, 0.3, "k")


Y = np.array([1.0, np.nan, 2.0, 3.0, np.nan])


def by_handler(y):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", len(y)), numpyro.handlers.mask(mask=~jnp.isnan(y)):
        numpyro.sample("y", dist.Normal(mean), obs=jnp.nan_to_num(y))


def by_method(y):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("sets", 1, dim=-2):
        numpyro.sample("y", dist.Normal(mean).mask(~np.isnan(y)), obs=np.nan_to_num(y)[None])


@pytest.mark.parametrize("masked", [by_handler, by_method])
def test_masked_observations_are_left_out_of_the_log_likelihood(masked):
    model = jmcmc.from_numpyro(masked, Y)
    run = walk(model, log_likelihood=model.log_likelihood, chains=8, draws=500)
    assert_mean(run, 1.5, "mean")
    expected = stats.norm.logpdf([1, 2, 3], run.draws["mean"][..., None])
    np.testing.assert_allclose(run.log_likelihood["y"], expected, rtol=1e-4)
    assert arviz.loo(run.to_arviz()).n_data_points == 3


def imputed(distribution, y):
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", distribution, obs=np.nan_to_num(y), obs_mask=~np.isnan(y))


@pytest.mark.parametrize("distribution", [dist.Normal(), dist.LogNormal()])
def test_an_obs_mask_that_leaves_no_density_is_refused_by_name(distribution):
    with pytest.raises(ValueError, match="site 'y' has an obs_mask.*handlers.mask"):
        jmcmc.from_numpyro(imputed, distribution, Y)


def test_an_obs_mask_on_a_bounded_site_works():
    run = jmcmc.sample(jmcmc.from_numpyro(imputed, dist.Beta(2.0, 6.0), Y[:2] / 4), seed=0)
    assert_mean(run, 0.25, "y[1]")
