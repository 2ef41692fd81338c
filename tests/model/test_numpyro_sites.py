"""NumPyro models as people write them: odd sites, masks, and arguments that change."""

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jmcmc
from jmcmc.tracing.traced import trace
from tests.checks import assert_mean, compiling_nothing
from tests.kernels.steps import quick

WALK = jmcmc.RandomWalk(1.5)


def located(y, model=None):
    mean = numpyro.sample("mean", dist.Normal(model or 0.0, 1.0))
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def walk(model, **arguments):
    return jmcmc.sample(model, kernel=WALK, seed=0, **arguments)


@pytest.mark.slow
def test_new_values_compile_nothing_and_trace_only_the_density_and_its_check():
    calls = []

    def counted(y):
        calls.append(None)
        located(y)

    walk(jmcmc.from_numpyro(counted, np.array([1.0])))
    with compiling_nothing():
        model = jmcmc.from_numpyro(counted, np.array([6.0]))
        calls.clear()
        assert_mean(walk(model), 3, "mean")
    assert len(calls) == 2


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_edit_before_the_first_run_is_left_out_with_a_warning():
    y = np.array([2.0])
    model = jmcmc.from_numpyro(located, y)
    y.fill(6)
    with pytest.warns(jmcmc.SamplingWarning, match="edited between from_numpyro and its first"):
        assert_mean(walk(model), 1, "mean")


def as_a_run_sees_it(model):
    """A run traces the checked density, and reads the sites again if that fails."""
    return model.with_current_sites(lambda now: trace(now.checked_density, now.shapes) and now)


def value(function, position):
    """Compiled as one program, since each eager operation would compile its own."""
    return jax.device_get(quick(function)(position))


@pytest.mark.slow
def test_a_support_that_only_jax_can_tell_is_followed():
    top = np.ones(1)
    model = jmcmc.from_numpyro(lambda: numpyro.sample("x", dist.Uniform(0.0, jnp.sum(top))))
    first = jmcmc.sample(model, kernel=jmcmc.RandomWalk(4.0), seed=0)
    top.fill(10)
    assert_mean(jmcmc.sample(model, kernel=jmcmc.RandomWalk(4.0), seed=0), 5)
    assert_mean(first.extend(250), 0.5)


def test_supports_shapes_and_sites_that_change_are_followed():
    top, shapes = 1.0, {"a": 2}

    def changing():
        for name, size in shapes.items():
            numpyro.sample(name, dist.Uniform(0.0, top).expand([size]))

    model = jmcmc.from_numpyro(changing)
    top = 10.0
    assert as_a_run_sees_it(model).constraints == {"a": jmcmc.interval(0, 10)}
    shapes["a"] = 3
    assert as_a_run_sees_it(model).start["a"].shape == (3,)
    shapes["b"] = 1
    assert as_a_run_sees_it(model).start["b"] == 5


@pytest.mark.slow
def test_a_run_follows_a_site_that_is_renamed():
    name = "early"

    def renamed(y):
        numpyro.sample("y", dist.Normal(numpyro.sample(name, dist.Normal(0.0, 1.0)), 1.0), obs=y)

    model = jmcmc.from_numpyro(renamed, np.array([2.0]))
    name = "mean"
    assert_mean(walk(model), 1, "mean")


@pytest.mark.slow
def test_the_models_own_keyword_may_be_named_model():
    y = np.array([2.0])
    shifted = jmcmc.from_numpyro(located, y, model=4.0)
    exact = stats.norm.logpdf(1, [4, 2]).sum()
    assert value(shifted.logdensity, {"mean": 1.0}) == pytest.approx(exact)
    assert_mean(walk(jmcmc.from_numpyro(model=located, y=y)), 1, "mean")


@pytest.mark.slow
def test_lost_digits_are_named():
    def offset(days):
        located(jnp.asarray(days) - 2459000)

    model = jmcmc.from_numpyro(offset, 2459000 + np.array([0.10, 0.11]))
    for form, start in ((model, None), (model.logdensity, {"mean": 0.0})):
        with pytest.warns(jmcmc.SamplingWarning) as caught:
            walk(form, init=start, precision="float32")
        subjects = [str(warning.message).partition(":")[0] for warning in caught]
        assert [text for text in subjects if "cannot hold" in text] == ["float32 cannot hold days"]


def seen_seven():
    """The lowest values are possible under the prior, and not under the likelihood."""
    count = numpyro.sample("k", dist.DiscreteUniform(0, 12))
    numpyro.sample("seen", dist.Binomial(count, 0.5), obs=jnp.array(7))


@pytest.mark.parametrize(
    ("function", "values", "start"),
    [
        (lambda: numpyro.sample("k", dist.Binomial(jnp.array(5), 0.3)), range(6), 0),
        (lambda: numpyro.sample("k", dist.Categorical(jnp.array([0, 0.5, 0.5]))), range(3), 1),
        (seen_seven, range(13), 7),
    ],
    ids=["traced bound", "impossible lowest", "impossible given the data"],
)
def test_a_discrete_site_is_listed_and_starts_at_a_possible_value(function, values, start):
    model = jmcmc.from_numpyro(function)
    assert model.discrete == {"k": values}
    assert model.start == {"k": start}


@pytest.mark.slow
def test_discrete_sites_whose_elements_have_supports_of_their_own():
    def model():
        numpyro.sample("n", dist.Binomial(jnp.array([1, 3]) + 1, 0.5))
        numpyro.sample("k", dist.Categorical((1 - np.eye(3)) / 2))

    run = jmcmc.sample(jmcmc.from_numpyro(model), seed=0)
    for name, mean in {"n[0]": 1, "n[1]": 2, "k[0]": 1.5, "k[1]": 1, "k[2]": 0.5}.items():
        assert_mean(run, mean, name)


@pytest.mark.slow
def test_sites_beside_a_discrete_one_get_a_random_walk_if_there_is_no_derivative():
    def model():
        numpyro.sample("k", dist.Bernoulli(0.3))
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("nothing", 0 * jax.lax.while_loop(lambda r: r > 1, lambda r: r / 2, x))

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


@pytest.mark.slow
@pytest.mark.parametrize("masked", [by_handler, by_method])
def test_masked_observations_are_left_out_of_the_log_likelihood(masked):
    model = jmcmc.from_numpyro(masked, Y)
    both = lambda position: (model.logdensity(position), model.log_likelihood(position)["y"])
    density, terms = value(both, {"mean": 0.5})
    np.testing.assert_allclose(terms, stats.norm.logpdf([1, 2, 3], 0.5), rtol=1e-6)
    assert density == pytest.approx(terms.sum() + stats.norm.logpdf(0.5))


@pytest.mark.slow
def test_loo_counts_only_the_observations_that_no_mask_hides():
    model = jmcmc.from_numpyro(by_handler, Y)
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


@pytest.mark.slow
def test_an_obs_mask_on_a_bounded_site_works():
    model = jmcmc.from_numpyro(imputed, dist.Kumaraswamy(1.0, 3.0), Y[:2] / 4)
    run = jmcmc.sample(model, kernel=jmcmc.RandomWalk(2.5), seed=0)
    assert_mean(run, 0.25, "y[1]")
