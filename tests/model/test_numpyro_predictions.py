"""What a NumPyro model's predictions redraw, and what ArviZ needs beside them."""

import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

import jmcmc
from tests.checks import assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")]

X, NEW = np.linspace(-1, 1, 10), np.array([3.0, 5])
SMALL = {"chains": 32, "draws": 100, "seed": 0}


def fit(model, *args, **options):
    return jmcmc.sample(jmcmc.from_numpyro(model, *args), **SMALL, **options)


def means(run, name="y", **arguments):
    return run.predict(**arguments).predictions[name].mean((0, 1))


def line(x, y=None):
    slope = numpyro.sample("slope", dist.Normal(0, 10))
    numpyro.sample("y", dist.Normal(slope * x, 0.01), obs=y)


@pytest.mark.parametrize("is_modelled", [False, True])
def test_a_predictor_that_is_a_site_keeps_its_values(is_modelled):
    def model(x, y=None):
        centre = numpyro.sample("centre", dist.Normal()) if is_modelled else 0
        line(numpyro.sample("x", dist.Normal(centre, 1), obs=x), y)

    run = fit(model, X, 2 * X)
    for data in ({"x": NEW}, {"x": NEW, "y": None}, (NEW,)):
        assert_allclose(means(run, data=data), [6, 10], atol=0.005)
        assert_allclose(means(run, "x", data=data), NEW)
    assert_allclose(means(run), 2 * X, atol=0.005)
    # One that has parameters of its own is data to be checked too.
    assert_allclose(means(run, "x"), 0 * X if is_modelled else X, atol=0.1)


def test_a_parameter_made_from_a_key_keeps_its_value():
    def model(x, y=None):
        line(x * numpyro.param("weight", lambda key: 3 + jax.random.normal(key)), y)

    drawn = fit(model, X, 2 * X).predict(data={"x": NEW}).predictions["y"]
    assert_allclose(drawn.mean((0, 1)), [6, 10], atol=0.005)
    assert drawn.std((0, 1)).max() < 0.05


def test_observations_given_by_a_handler_and_two_series_in_one_scan_are_redrawn():
    run = fit(handlers.condition(line, {"y": 2 * X}), X)
    assert run.predict().predictions["y"].std((0, 1)).min() > 0.009

    def series(x, y):
        slope = numpyro.sample("slope", dist.Normal(0, 10))
        both = lambda x, y: [numpyro.sample(n, dist.Normal(slope * x, 0.01), obs=y) for n in "yz"]
        scan(lambda _, row: (None, both(*row)), None, (x, y))

    assert_allclose(means(fit(series, X, 2 * X), "z", data={"x": 3 * X}), 6 * X, atol=0.005)


@pytest.mark.parametrize(
    "handler",
    [
        lambda model: handlers.reparam(config={"slope": LocScaleReparam(0)})(model),
        lambda model: handlers.scale(scale=2.0)(model),
        lambda model: handlers.scale(handlers.mask(model, True), 2.0),
    ],
    ids=["reparam", "scale", "nested"],
)
def test_a_model_under_handlers_takes_new_data(handler):
    model = handler(line)
    assert_allclose(means(fit(model, X, 2 * X), data={"x": NEW}), [6, 10], atol=0.005)
    sets = [{"y": slope * X} for slope in (1, -3)]
    runs = jmcmc.sample_each(jmcmc.from_numpyro(model, X, 2 * X), data=sets, **SMALL)
    assert_mean(runs[0], 1, "slope"), assert_mean(runs[1], -3, "slope")


def test_a_count_with_no_upper_bound_is_sampled():
    def model():
        size = numpyro.sample("size", dist.Poisson(300.0))
        numpyro.sample("seen", dist.Binomial(size, 0.6), obs=jax.numpy.asarray(200))

    run = jmcmc.sample(jmcmc.from_numpyro(model), chains=32, draws=500, seed=0)
    assert run.converged
    assert_mean(run, 200 + 120, "size")
    assert abs(run.draws["size"].var() / 120 - 1) < 4.5 * np.sqrt(2 / run.summary().ess.min())


def test_the_export_suits_arviz_with_a_mask(tmp_path):
    import arviz as az

    def model(x, seen, y):
        slope = numpyro.sample("slope", dist.Normal(0, 10))
        with numpyro.plate("row", len(x)), handlers.mask(mask=seen > 0):
            numpyro.sample("y", dist.Normal(slope * x, 0.01), obs=y)

    seen = np.arange(10) % 3
    sites = jmcmc.from_numpyro(model, X, jax.numpy.asarray(seen), np.where(seen, 2 * X, 0))
    run = jmcmc.sample(sites, log_likelihood=sites.log_likelihood, checkpoint=tmp_path, **SMALL)
    run.predict().save(tmp_path / "run.nc")
    exported = run.predict().to_arviz()
    for own in (exported, jmcmc.open_draws(tmp_path), jmcmc.open_draws(tmp_path / "run.nc")):
        assert_array_equal(own.constant_data["x"], X[seen > 0])
        assert_array_equal(own.observed_data["y"], 2 * X[seen > 0])
        assert own.log_likelihood["y"].dims[2:] == own.observed_data["y"].dims
    with warnings.catch_warnings(action="ignore"):
        pit = az.loo_pit(exported, y="y") if az.__version__[0] == "0" else az.loo_pit(exported)["y"]
        assert (
            az.plot_lm(**{"idata" if az.__version__[0] == "0" else "dt": exported}, x="x", y="y")
            is not None
        )
    assert_allclose(pit, np.full(6, 0.5), atol=0.05)


def test_a_plain_densitys_boolean_predictions_are_integers_like_its_observations():
    data = {"x": X, "y": (X > 0.4).astype(int), "unused": np.zeros(3)}
    logdensity = lambda b, data: dist.Bernoulli(logits=b * data["x"]).log_prob(data["y"]).sum()
    draw = lambda b, key, data: dict.fromkeys(
        ("y", "flag"), jax.random.logistic(key, (10,)) < b * X
    )
    run = jmcmc.sample(logdensity, 0.0, data=data, observed={"y": data["y"]}, **SMALL)
    exported = run.predict(draw).to_arviz()
    kinds = {name: own.dtype.kind for name, own in exported.posterior_predictive.items()}
    assert kinds == {"y": "i", "flag": "b"} and list(exported.constant_data) == ["x"]
    assert exported.constant_data["x"].dims == exported.observed_data["y"].dims
    assert not hasattr(
        jmcmc.sample(logdensity, 0.0, data=data, **SMALL).to_arviz(), "constant_data"
    )
