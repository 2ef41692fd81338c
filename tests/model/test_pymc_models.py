"""Ordinary PyMC models whose answers are known exactly."""

import warnings

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jmcmc
from tests.checks import assert_mean

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error::jmcmc.SamplingWarning"),
    pytest.mark.filterwarnings("ignore:Data in .* contains missing values"),
]


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def fit(**arguments):
    run = jmcmc.sample(jmcmc.from_pymc(), **{"chains": 32, "seed": 0} | arguments)
    assert run.converged
    return run


def test_a_row_with_no_exposure():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1) * np.arange(4), observed=[0, 2, 3, 7])
        assert_mean(fit(), 2.0, "rate")


def test_occupancy():
    with pm.Model():
        z, p = pm.Bernoulli("z", 0.5, shape=3), pm.Beta("p", 1, 1)
        pm.Binomial("y", 4, z * p, observed=[0, 2, 3])
        run = fit(draws=500)
    grid = np.linspace(0, 1, 2001)
    weights = grid**5 * (1 - grid) ** 3 * (1 + (1 - grid) ** 4)
    assert_mean(run, np.average(grid, weights=weights), "p")


@pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")
def test_a_probit_far_out_is_right_unless_pymcs_own_gradient_is_nan():
    x, y = np.array([-30.0, -1, 0.5, 1, 30]), np.array([0, 0, 0, 1, 1])
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        pm.Bernoulli("y", pm.math.invprobit(pm.Normal("b") * x), observed=y)
        run = jmcmc.sample(jmcmc.from_pymc(), chains=32, seed=0)
    if np.isnan(model.compile_dlogp(mode=pytensor.compile.Mode("py", "fast_run"))({"b": 1.0})):
        assert run.converged is False and "gradient with respect to b is NaN" in run.warnings[0]
    else:
        grid = np.linspace(-1, 6, 7001)
        logs = stats.norm.logcdf(np.outer(grid, x * (2 * y - 1))).sum(1) - grid**2 / 2
        assert_mean(run, special.softmax(logs) @ grid, "b")


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_any_name(precision):
    names = ["1|g_sigma", "int", "long", "lambda", "C(x)[T.b] é"]
    with pm.Model():
        for mean, name in enumerate(names):
            pm.Normal(f"{name}:y", pm.Normal(name, pm.Data(f"{name}.", 1.0 * mean)), observed=mean)
        run = fit(precision=precision).predict()
    for mean, name in enumerate(names):
        assert_mean(run, mean, name)
    assert run.draws["int"].dtype == precision and len(run.predictions) == 5


def test_neighbours_on_a_graph():
    ring = np.roll(np.eye(5, dtype=int), 1, 0)
    ring, y = ring + ring.T, np.array([2.0, 1, -3, 0, 0])
    with pm.Model():
        pm.Normal("y", pm.ICAR("phi", ring), 1, observed=y)
        run = fit()
    precision = 3 * np.eye(5) - ring + 1 / 0.005**2
    assert_mean(run, np.linalg.solve(precision, y)[2], "phi[2]")


def test_masks_and_bounds_from_data_follow_their_changes():
    with pm.Model():
        m, mask = pm.Normal("m", shape=2), pm.Data("mask", [True, False])
        pm.Normal("y", m[mask], 1, observed=[4.0])
        pm.DiscreteUniform("k", pm.Data("low", 2), pm.Data("high", 4.0))
        model = jmcmc.from_pymc()
        first = jmcmc.sample(model, chains=32, seed=0)
        pm.set_data({"mask": [False, True], "high": 8.0})
        second = jmcmc.sample(model, chains=32, seed=0)
    assert_mean(first, 2, "m[0]"), assert_mean(first, 3, "k")
    assert_mean(second, 2, "m[1]"), assert_mean(second, 5, "k")


@pytest.mark.parametrize("scale", [1, 10_000])
def test_missing_counts(scale):
    with pm.Model():
        counts = scale * np.array([3, 1, np.nan, 4, 2, np.nan])
        pm.Poisson("y", scale * pm.Gamma("rate", 2, 1), observed=counts)
        run = fit(draws=1000)
    exact = (2 + 10 * scale) / (1 + 4 * scale)
    assert_mean(run, exact, "rate"), assert_mean(run, scale * exact, "y[2]")


def test_a_population_of_unknown_size_whose_start_is_impossible():
    with pm.Model():
        pm.Binomial("seen", pm.Poisson("size", 10), 0.6, observed=25)
        assert_mean(fit(draws=500), 25 + 4, "size")


def groups(first):
    a = pm.Normal("a", 0, 10, shape=3)
    group = pm.Data("group", first + np.arange(3))
    pm.Normal("y", a[group], 1, observed=[1.0, 2, 3], shape=group.shape)


def test_an_index_out_of_range():
    with pm.Model(), pytest.raises(IndexError, match="index 3 is out of range for a, .* size 3"):
        groups(1)
        fit()
    with pm.Model(), pytest.raises(IndexError, match="index 3 is out of range .* size 3"):
        totals = pt.zeros(3)[np.array([1, 2, 3])].inc(pm.Normal("a", shape=3))
        pm.Normal("y", totals, observed=[1.0, 2, 3])
        fit()
    with pm.Model():
        groups(0)
        run = fit()
    with pytest.raises(IndexError, match="index 7 is out of range for a, whose axis has size 3"):
        run.predict(data={"group": [7]})


def test_a_latent_that_reads_changed_data_is_named():
    with pm.Model(coords={"row": range(2)}) as model:
        x = pm.Data("x", [0.0, 1], dims="row")
        true, noise = pm.Normal("true", x, 0.1), pm.Normal("noise", dims="row")
        pm.Bernoulli("y", logit_p=pm.Normal("b") * true + noise, observed=[1, 1], dims="row")
        run = fit()
    with pytest.warns(jmcmc.SamplingWarning, match="change the distribution of true, but"):
        run.predict(data={"x": [5.0, 6]})
    with pytest.raises(ValueError, match="change the distribution of true, noise, but"):
        run.predict(data={"x": [5.0, 6, 7]})
    state = model["y"].owner.inputs[0].get_value().bit_generator.state
    first, again = (run.predict(data={"x": [0.0, 1]}).predictions["y"] for _ in range(2))
    assert_array_equal(first, again)
    assert first.dtype.kind == "i" and (first != run.predict(seed=1).predictions["y"]).any()
    assert state == model["y"].owner.inputs[0].get_value().bit_generator.state
    assert_allclose(run.to_arviz().constant_data["x"], [0, 1])
    assert not jax.config.jax_enable_x64
