"""Labels, predictions, constraints and kernels for hard posteriors, as config keys."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import jmcmc
from jmcmc.cli.config import read_config
from jmcmc.cli.problem import read_problem
from jmcmc.cli.user_code import UserCode

MODEL = """
import jax
from jax.scipy.stats import norm

def pointwise(p, data):
    return {"y": norm.logpdf(data["y"], p["m"][data["side"]])}

def logdensity(p, data):
    return pointwise(p, data)["y"].sum() + norm.logpdf(p["other"]).sum()

def replicate(p, key, data):
    return {"y": p["m"][data["side"]] + data["sd"] * jax.random.normal(key, (4,))}

def top(p, data):
    return data["top"][0]
"""
START = '[model]\nlogdensity = "model.py:logdensity"\ndata = "a.csv"\n'
REST = "\n[init]\nm = [0.0, 0.0]\nother = [0.0, 0.0]\n[run]\nchains = 32\nseed = 0\n"
SITES = {
    "numpyro": """
import jmcmc, numpy as np, numpyro, numpyro.distributions as dist

def sites(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=y)

model = jmcmc.from_numpyro(sites, np.full(3, 4.0))
""",
    "pymc": """
import jmcmc, pymc as pm

with pm.Model():
    pm.Normal("y", pm.Normal("m"), observed=[4.0, 4.0, 4.0])
    model = jmcmc.from_pymc()
""",
}


@pytest.fixture
def run(command, write):
    write("model.py", MODEL)
    write("a.csv", "side,y,sd,top\nright,5,2,0.5\nleft,-5,2,1\nright,7,2,1\nleft,-7,2,1\n")
    return lambda text: command("run", write("a.toml", text), "--out", "out")


@pytest.mark.slow
def test_labels_observations_predictions_and_a_bound_from_the_data(run):
    keys = 'observed = ["y"]\npredict = "model.py:replicate"\nlog_likelihood = "model.py:pointwise"'
    keys += '\ndims.other = ["kind"]\ncoords.kind = ["a", "b"]'
    bound = '[constraints]\nother = { name = "interval", low = -inf, high = "model.py:top" }'
    status, _, errors = run(START + keys + REST + bound)
    assert status == 0, errors
    table = pd.read_csv("out/summary.csv", index_col=0)
    exact = dict.fromkeys(["other[a]", "other[b]"], -stats.norm.pdf(0.5) / stats.norm.cdf(0.5))
    exact = pd.Series({"m[left]": -6, "m[right]": 6} | exact)
    assert list(table.index) == list(exact.index)
    assert (abs(table["mean"] - exact) < 4.5 * table["mcse"]).all()
    saved = jmcmc.open_draws("out/posterior.nc")
    assert_array_equal(saved.observed_data["y"], [5, -5, 7, -7])
    noise = saved.posterior_predictive["y"].values - saved.posterior["m"].values[..., [1, 0, 1, 0]]
    assert stats.kstest(noise.ravel() / 2, "norm").pvalue > 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("library", SITES)
def test_a_model_of_sites_needs_only_true(run, write, library):
    write("sites.py", SITES[library])
    keys = 'logdensity = "sites.py:model"\npredict = true\nlog_likelihood = true'
    status, _, errors = run(f"[model]\n{keys}\n[run]\nchains = 32\nseed = 0")
    assert status == 0, errors
    saved = jmcmc.open_draws("out/posterior.nc")
    means = saved.posterior["m"].values
    np.testing.assert_allclose(saved.log_likelihood["y"][..., 0], stats.norm.logpdf(4, means))
    noise = saved.posterior_predictive["y"].values - means[..., None]
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-5


@pytest.mark.parametrize(
    ("keys", "more", "message"),
    [
        ("predict = true", "", "is for NumPyro and PyMC models"),
        ("log_likelihood = true", "", "is for NumPyro and PyMC models"),
        ('predict = "model.py:replicate"', 'keep = "summary"', "no draws to predict from"),
        ('observed = ["why"]', "", "why"),
        ("observed = 3", "", "must list columns"),
        ('coords.kind = "a"', "", "must be a list of labels"),
        ('dims.other = ["kind"]\ncoords.kind = ["a"]', "", "list of 2 labels"),
    ],
)
def test_mistakes_are_refused_before_sampling(run, keys, more, message, monkeypatch):
    monkeypatch.setattr("jmcmc.sampler.session.Session.sample", None)
    status, _, errors = run(START + keys + REST + more)
    assert status == 1 and message in errors


def test_kernels_and_constraints_by_name(write):
    names = ["positive_ordered", "sum_to_zero", "unit_vector", "circular", "covariance"]
    names += ["correlation", "correlation_cholesky"]
    text = '[model]\ntarget = "banana"\n[constraints]\n' + "".join(f'{n} = "{n}"\n' for n in names)
    text += '[kernel]\nname = "tempered"\nrungs = 5\n[kernel.kernel]\nname = "cycle"\nkernels = ['
    text += '"crank_nicolson", {name = "slice", width = 2}, {name = "hmc", reparameterise = false}]'
    found = read_problem(read_config(write("a.toml", text)), UserCode())
    assert found["constraints"] == {name: getattr(jmcmc, name) for name in names}
    first, second, third = found["kernel"].kernel.kernels
    assert found["kernel"].rungs == 5 and isinstance(first, jmcmc.CrankNicolson)
    assert second.width == 2 and third.reparameterise is False
