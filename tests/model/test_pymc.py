"""PyMC models, against PyMC's own densities and sampler and against exact posteriors."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile import Mode
from pytensor.graph import Apply, Op
from scipy import stats

import jmcmc
from tests.checks import assert_mean, compiling_nothing

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")]

FARMS = ["north", "south", "east", "west", "hill"]
FARM = np.repeat(np.arange(5), 6)


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def farms(seed=0):
    rng = np.random.default_rng(seed)
    rain = rng.normal(size=30)
    crop = rng.normal(3 + 2 * rng.normal(size=5)[FARM] + 0.5 * rain, 0.7)
    with pm.Model(coords={"farm": FARMS, "plot": np.arange(30)}) as model:
        x, farm = pm.Data("rain", rain, dims="plot"), pm.Data("which", FARM, dims="plot")
        mu, tau = pm.Normal("mu", crop.mean(), 3), pm.Gamma("tau", 6, 3)
        level, slope = pm.Normal("level", mu, tau, dims="farm"), pm.Normal("slope", 0, 1)
        sigma = pm.HalfNormal("sigma", 2, initval=0.5)
        pm.Deterministic("gain", level - mu, dims="farm")
        pm.Normal("crop", level[farm] + slope * x, sigma, observed=crop, dims="plot")
    return model


@pytest.fixture(scope="module")
def fitted():
    model = jmcmc.from_pymc(farms())
    return jmcmc.sample(model, log_likelihood=model.log_likelihood, chains=32, seed=0)


def test_a_hierarchy_with_labelled_groups_matches_pymcs_own_sampler(fitted):
    import arviz as az

    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with farms():
        step = pm.NUTS(compile_kwargs={"mode": Mode("py", "fast_run")})
        theirs = pm.sample(700, tune=400, random_seed=0, step=step, **options).posterior
    ours, errors = fitted.summary(), az.mcse(theirs)
    assert fitted.converged and fitted.draws["mu"].dtype == np.float64
    assert not jax.config.jax_enable_x64
    for name in (
        "mu",
        "tau",
        "sigma",
        "slope",
        *(f"{v}[{farm}]" for v in ("level", "gain") for farm in FARMS),
    ):
        variable, _, farm = name.rstrip("]").partition("[")
        draws, error = (
            own[variable].sel({"farm": farm} if farm else {}) for own in (theirs, errors)
        )
        assert abs(ours.loc[name, "mean"] - draws.mean()) < 4.5 * np.hypot(
            ours.loc[name, "mcse"], error
        )


def test_the_likelihood_the_labels_and_the_predictions(fitted):
    model, draws = farms(), fitted.draws
    crop, rain = model.rvs_to_values[model["crop"]].data, model["rain"].get_value()
    mean = draws["level"][..., FARM] + draws["slope"][..., None] * rain
    assert_allclose(
        fitted.log_likelihood["crop"], stats.norm.logpdf(crop, mean, draws["sigma"][..., None])
    )
    predicted = fitted.predict()
    white = (predicted.predictions["crop"] - mean) / draws["sigma"][..., None]
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-5
    exported = predicted.to_arviz()
    assert exported.posterior_predictive["crop"].dims == ("chain", "draw", "plot")
    assert list(exported.posterior["farm"].values) == FARMS
    assert_array_equal(exported.observed_data["crop"], crop)

    new = fitted.predict(data={"rain": [0.0, 10.0], "which": [4, 0]}).predictions["crop"]
    white = (new[..., 1] - draws["level"][..., 0] - 10 * draws["slope"]) / draws["sigma"]
    assert new.shape == (32, 250, 2) and stats.kstest(white.ravel(), "norm").pvalue > 1e-5
    with pytest.raises(ValueError, match="Did you mean 'rain'"):
        fitted.predict(data={"rains": [0.0]})
    with pytest.raises(ValueError, match="must be like the model's"):
        fitted.predict(data={"which": [0.5]})


def test_new_data_of_the_same_shape_compiles_nothing(fitted):
    def fit(model):
        return jmcmc.sample(model, log_likelihood=model.log_likelihood, chains=32, seed=0)

    other = farms(1)
    model = jmcmc.from_pymc(other)
    with compiling_nothing():
        run = fit(model)
        pm.set_data({"rain": -other["rain"].get_value()}, model=other)
        mirrored = fit(model)
    assert run.draws["slope"].mean() > 0.2 and mirrored.draws["slope"].mean() < -0.2
    # A run keeps the data that it was fitted to.
    gap = run.predict().predictions["crop"].mean((0, 1)) - mirrored.predict().predictions[
        "crop"
    ].mean((0, 1))
    assert abs(gap).max() < 0.15


def test_transforms_potentials_and_their_constants():
    with pm.Model():
        low = pm.Uniform("low", 0, 1)
        pm.Uniform("above", low, 1)
        pm.Beta("share", 2, 6)
        pm.Dirichlet("weights", [1.0, 2, 3])
        pm.ZeroSumNormal("effects", shape=3)
        pm.VonMises("angle", np.pi, 4)
        pm.TruncatedNormal("cut", 0, 1, lower=0)
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Gamma.dist(4, 4))
        pm.Potential("tilt", 2 * pm.Normal("tilted"))
        run = jmcmc.sample(jmcmc.from_pymc(), seed=0)
    exact = {"above": 0.75, "share": 0.25, "weights[2]": 0.5, "effects[2]": 0, "tilted": 2}
    exact |= {"cut": np.sqrt(2 / np.pi), "pair[1]": np.pi**-0.5, "factor_stds[1]": 1}
    assert run.converged and abs(run.summary().loc["angle", "mean"]) > 3.1
    for name, mean in exact.items():
        assert_mean(run, mean, name)


def test_a_parameter_outside_its_range_has_no_density(x64):
    with pm.Model():
        pm.Binomial("k", 2, pm.Normal("p", 0.5, 1), observed=[2])
        model = jmcmc.from_pymc()
    assert model.logdensity({"p": np.float64(1.5)}) == -np.inf
    assert model.logdensity({"p": np.float64(0.5)}) == pytest.approx(
        stats.norm.logpdf(0) + np.log(0.25)
    )


def test_discrete_variables_and_missing_values():
    with pm.Model() as model:
        on = pm.Bernoulli("on", 0.3)
        with pytest.warns(UserWarning, match="missing"):
            pm.Normal("y", on, 1, observed=np.array([1.0, np.nan]))
    run = jmcmc.sample(jmcmc.from_pymc(model), chains=32, draws=500, seed=0)
    chance = 0.3 / (0.3 + 0.7 * np.exp(-0.5))
    assert_mean(run, chance, "on"), assert_mean(run, chance, "y[1]")


def test_compare_and_sample_each_take_it():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("m", 0, 1), 1, observed=pm.Data("seen", np.zeros(3)))
    sites = jmcmc.from_pymc(model)
    sets = [{"seen": np.full(3, value)} for value in (4.0, -8.0)]
    runs = jmcmc.sample_each(
        sites, data=sets, log_likelihood=sites.log_likelihood, chains=32, seed=0
    )
    assert_mean(runs[0], 3, "m"), assert_mean(runs[1], -6, "m")
    assert_allclose(runs[1].log_likelihood["y"][..., 0], stats.norm.logpdf(-8, runs[1].draws["m"]))
    assert_array_equal(runs[1].observed["y"], -8)
    strategies = {"many": jmcmc.ManyChains(16, 40)}
    result = jmcmc.compare(sites, strategies=strategies, budget=3000, replicates=8, truth=0.0)
    assert result.table.loc["many", "rmse"] < 0.05


class Outside(Op):
    def make_node(self, value):
        return Apply(self, [value], [value.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0]


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (
            lambda m: pm.Normal("odd", Outside()(m), observed=1.0),
            "JAX cannot run the PyMC variable 'odd'",
        ),
        (lambda m: pm.Deterministic("odd", Outside()(m)), "JAX cannot run the PyMC variable 'odd'"),
        (
            lambda m: pm.Normal("odd", m, observed=[1.0], total_size=10),
            "'odd' is scaled for minibatches",
        ),
        (
            lambda m: pm.Simulator("odd", lambda rng, m, size: m, m, observed=[1.0]),
            "'odd' is a Simulator",
        ),
        (
            lambda m: pm.CustomDist("odd", m, random=lambda m, rng, size: m, observed=1.0),
            "no log density for 'odd'",
        ),
    ],
)
def test_what_it_cannot_run_is_refused_by_name(add, message):
    with pm.Model() as model:
        add(pm.Normal("m"))
    with pytest.raises(ValueError, match=message):
        jmcmc.sample(jmcmc.from_pymc(model))


def test_bad_input():
    for given, message in (
        (None, "takes a pymc.Model"),
        (farms, "takes a pymc.Model"),
        (pm.Model(), "no free"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            jmcmc.from_pymc(given)
    with pytest.raises(TypeError, match="A PyMC model brings its own constraints"):
        jmcmc.sample(jmcmc.from_pymc(farms()), data=1.0)
