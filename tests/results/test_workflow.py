"""Labels given once, predictions, and ArviZ's checks on the export."""

import datetime as dt
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.contrib.control_flow import scan
from scipy import stats

import jmcmc
from jmcmc.model.adapters.numpyro_model import NumPyroModel
from jmcmc.results import prediction
from jmcmc.results.summary import summarise_file
from jmcmc.runners import memory
from tests.checks import compiling_nothing
from tests.sampler.runs import assert_same, crash, sample

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::jmcmc.SamplingWarning")]

TABLE = pd.DataFrame(
    {"side": ["right", "left"] * 6, "y": np.tile([5.0, -5], 6) + np.linspace(-1, 1, 12)}
)
SIDE = np.tile([1, 0], 6)


def pointwise(p, data):
    return {"y": norm.logpdf(data["y"], p["m"][data["side"]])}


def logdensity(p, data):
    return pointwise(p, data)["y"].sum() + norm.logpdf(p["other"]).sum()


def replicate(p, key, data):
    mean = p["m"][data["side"]]
    return {"y": mean + jax.random.normal(key, mean.shape)}


PLAIN = {"logdensity": logdensity, "init": {"m": np.zeros(2), "other": np.zeros(2)}}
PLAIN |= {"data": {"side": SIDE, "y": TABLE["y"].to_numpy()}, "chains": 32, "draws": 100, "seed": 0}
DAYS = [dt.date(2020, 1, 1) + dt.timedelta(day) for day in range(12)]
LABELS = {
    "coords": {"side": ["left", "<right>"], "day": DAYS},
    "dims": {"m": ["side"], "y": ["day"]},
}
LABELS |= {"observed": {"y": TABLE["y"]}, "log_likelihood": pointwise}
NAMES = ["m[left]", "m[<right>]", "other[0]", "other[1]"]


@pytest.fixture(scope="module")
def run():
    return jmcmc.sample(**PLAIN, **LABELS)


def check_with_arviz(exported, name):
    import arviz as az

    assert exported.posterior_predictive[name].dims[2:] == exported.observed_data[name].dims
    with warnings.catch_warnings(action="ignore"):
        loo = az.loo(exported)
        assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)
        assert (
            az.plot_ppc_dist(exported)
            if hasattr(az, "plot_ppc_dist")
            else az.plot_ppc(exported, num_pp_samples=20)
        ) is not None


def test_labels_reach_the_summary_plots_reports_and_files(run, tmp_path):
    assert list(run.summary().index) == NAMES
    assert list(run.summary(["m[1]", "m[left]"]).index) == ["m[<right>]", "m[left]"]
    assert run.plot("m[left]").axes[0].get_title("left") == "m[left]"
    run.report(tmp_path / "run.html")
    page = (tmp_path / "run.html").read_text(encoding="utf-8")
    assert "m[&lt;right&gt;]" in page and "<right>" not in page
    run.predict(replicate).save(tmp_path / "run.nc")
    assert list(summarise_file(tmp_path / "run.nc").index) == NAMES
    opened = jmcmc.open_draws(tmp_path / "run.nc")
    assert list(opened.observed_data["day"].values) == DAYS
    assert opened.posterior_predictive["y"].dims == opened.log_likelihood["y"].dims
    assert list(pickle.loads(pickle.dumps(run)).summary().index) == NAMES
    assert list(run.extend(1).summary().index) == NAMES
    without_draws = jmcmc.sample(**PLAIN, **LABELS | {"log_likelihood": None}, keep="summary")
    assert list(without_draws.summary("m[0]").index) == ["m[left]"]


def test_labels_reach_a_checkpoint_and_are_no_part_of_its_identity(run, tmp_path):
    crash(PLAIN | LABELS, tmp_path, lambda sampler: sampler.kept.count > 20)
    opened = jmcmc.open_draws(tmp_path)
    assert list(opened.posterior["side"].values) == ["left", "<right>"]
    assert list(opened.observed_data["day"].values) == DAYS
    assert_array_equal(opened.observed_data["y"], TABLE["y"])
    assert_same(sample(PLAIN, log_likelihood=pointwise, checkpoint=tmp_path), run)


def test_the_export_can_add_to_labels_or_replace_them(run):
    posterior = run.to_arviz(coords={"side": ["L", "R"]}, dims={"other": ["side"]}).posterior
    assert posterior["other"].dims == posterior["m"].dims and list(posterior["side"].values) == [
        "L",
        "R",
    ]
    assert run.to_arviz(coords={"m_dim_0": ["L", "R"]}).posterior["m"].dims[-1] == "m_dim_0"


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"dims": {"n": ["side"]}}, "dims names 'n'"),
        ({"dims": {"m": ["a", "b"]}}, "a different name for each axis"),
        ({"coords": {"side": ["a", "b"]}}, "no variable's axis"),
        ({"dims": {"m": ["side"]}, "coords": {"side": ["a"]}}, "list of 2 labels"),
        ({"observed": np.zeros(3)}, "observed must be a dict"),
        ({"observed": {"y": np.array(["a"])}}, "must hold numbers"),
    ],
)
def test_bad_labels_are_refused_before_sampling(labels, message, monkeypatch):
    monkeypatch.setattr("jmcmc.sampler.session.Session.sample", None)
    with pytest.raises((TypeError, ValueError), match=message):
        jmcmc.sample(**PLAIN, **labels)


def test_a_text_column_labels_the_axes_that_it_indexes_and_no_others():
    run = jmcmc.sample(**PLAIN | {"data": TABLE})
    assert list(run.summary().index) == ["m[left]", "m[right]", "other[0]", "other[1]"]
    assert run.summary().loc["m[left]", "mean"] < -4
    at_right = run.predict(replicate, data=pd.DataFrame({"side": ["right"]}))
    assert at_right.predictions["y"].mean() > 4
    with pytest.raises(ValueError, match="labels that the fitted data did not: up"):
        run.predict(replicate, data=pd.DataFrame({"side": ["up"]}))


def test_labels_follow_arithmetic_two_indices_and_a_categoricals_order():
    table = TABLE.assign(size=pd.Categorical(["small", "large"] * 6, ["small", "medium", "large"]))

    def effects(p, data):
        return {"effect": p["mu"] + jnp.exp(p["s"]) * p["z"]}

    def model(p, data):
        mean = effects(p, data)["effect"][data["size"]] + p["both"][data["side"], data["size"]]
        mean += p["rows"][:, data["side"]].sum(0) + p["turned"][::-1][data["side"]]
        return norm.logpdf(data["y"], mean).sum() + sum(
            norm.logpdf(own).sum() for own in p.values()
        )

    init = {
        "mu": 0.0,
        "s": 0.0,
        "z": np.zeros(3),
        "both": np.zeros((2, 3)),
        "rows": np.zeros((2, 2)),
        "turned": np.zeros(2),
    }
    run = sample(
        {},
        logdensity=model,
        init=init,
        data=table,
        derived=effects,
        kernel=jmcmc.RandomWalk(1.0),
        burn_in=0,
        draws=1,
    )
    assert run.dims == {
        "z": ["size"],
        "effect": ["size"],
        "both": ["side", "size"],
        "rows": ["rows_dim_0", "side"],
    }
    assert list(run.coords["size"]) == ["small", "medium", "large"]


@pytest.mark.parametrize(
    ("column", "message"),
    [(["1.5", "2"] * 6, "holds numbers such as"), (["a", None] * 6, "no label in rows 1, 3")],
)
def test_text_that_may_not_be_groups_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        jmcmc.sample(**PLAIN | {"data": TABLE.assign(side=column)})


def test_predictions_are_independent_draws_whatever_the_slabs(run, monkeypatch):
    predicted = run.predict(replicate)
    white = predicted.predictions["y"] - run.draws["m"][..., SIDE]
    assert (
        stats.kstest(white.ravel(), "norm").pvalue > 1e-5 and len(np.unique(white[..., 0])) > 3150
    )
    assert run.predictions is None and predicted.draws is run.draws
    check_with_arviz(predicted.to_arviz(), "y")
    monkeypatch.setattr(prediction, "_SLAB_BYTES", 1)
    assert_array_equal(run.predict(replicate).predictions["y"], predicted.predictions["y"])
    assert (run.predict(replicate, seed=5).predictions["y"] != predicted.predictions["y"]).all()


def test_predictions_at_new_data_are_kept_apart_from_the_observations(run):
    exported = run.predict(replicate, data={"side": np.zeros(12, int)}).to_arviz()
    assert not hasattr(exported, "posterior_predictive")
    assert list(exported.predictions["day"].values) == list(range(12))
    assert exported.predictions["y"].mean() < -4


def test_what_predict_refuses(run, monkeypatch):
    for call, message in (
        (lambda: run.predict(), "no NumPyro or PyMC model"),
        (lambda: run.predict(3), "must be a function"),
        (lambda: run.predict(lambda p, key: p["m"]), "must return a dict"),
        (lambda: run.predict(lambda p, key: {"key": key}), "random key"),
        (lambda: pickle.loads(pickle.dumps(run)).predict(replicate), "holds no data"),
    ):
        with pytest.raises(TypeError, match=message):
            call()
    monkeypatch.setattr(memory, "available", lambda: 2**28)
    with pytest.raises(ValueError, match="predictions need 25.6 GB"):
        run.predict(lambda p, key: {"y": jnp.zeros(10**6)})


def schools(error, effect=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    with numpyro.plate("school", len(error)):
        theta = numpyro.deterministic("theta", mu + numpyro.sample("z", dist.Normal()))
        numpyro.sample("effect", dist.Normal(theta, error), obs=effect)
    numpyro.sample("total", dist.Normal(mu, 1), obs=jnp.log(np.ones(3)))
    numpyro.factor("nothing", 0.0)


ERROR, EFFECT = np.array([1.0, 2, 3, 4]), np.array([2.0, -1, 0, 5])


def test_a_numpyro_model_brings_its_plates_data_and_predictions():
    def fit(effect):
        model = jmcmc.from_numpyro(schools, ERROR, effect)
        return jmcmc.sample(
            model,
            log_likelihood=model.log_likelihood,
            chains=32,
            seed=0,
            coords={"school": list("ABCD")},
        )

    run = fit(EFFECT).predict()
    assert {"theta[A]", "z[D]"} < set(run.summary().index)
    assert run.dims["effect"] == ["school"] and list(run.predictions) == ["effect", "total"]
    assert_allclose(np.r_[run.observed["effect"], run.observed["total"]], [*EFFECT, 0, 0, 0])
    white = (
        (run.predictions["effect"] - run.draws["theta"]) / ERROR,
        run.predictions["total"] - run.draws["mu"][..., None],
    )
    assert all(stats.kstest(own.ravel(), "norm").pvalue > 1e-5 for own in white)
    assert white[1].shape == (32, 250, 3)
    with compiling_nothing():
        assert_array_equal(fit(EFFECT + 1).predict().observed["effect"], EFFECT + 1)

    exact = run.predict(data={"error": 1e-4 * ERROR, "effect": None}).predictions
    assert_allclose(exact["effect"], exact["theta"], atol=0.01)
    with pytest.raises(ValueError, match=r"'z' has shape \(1,\), but its draws have \(4,\)"):
        run.predict(data={"error": np.ones(1), "effect": None})
    with pytest.raises(ValueError, match="Did you mean 'error'"):
        run.predict(data={"errors": ERROR})


def test_a_numpyro_regression_at_new_points_and_a_series():
    def line(x, y=None):
        slope = numpyro.sample("slope", dist.Normal(0, 10))
        numpyro.sample("y", dist.Normal(slope * x, 0.1), obs=y)

    x = np.linspace(-1, 1, 10)
    model = jmcmc.from_numpyro(line, x, y=2 * x)
    run = jmcmc.sample(model, log_likelihood=model.log_likelihood, chains=32, seed=0)
    check_with_arviz(run.predict().to_arviz(), "y")
    for data in ({"x": np.array([10.0])}, (np.array([10.0]),)):
        new = run.predict(data=data).predictions["y"]
        assert new.shape == (32, 250, 1) and abs(new.mean() - 20) < 0.1

    def series(y):
        drift = numpyro.sample("drift", dist.Normal())
        scan(
            lambda last, now: (numpyro.sample("y", dist.Normal(last + drift, 0.1), obs=now), None),
            0.0,
            y,
        )

    y = np.array([1.0, 2, 3.5, 4])
    run = jmcmc.sample(jmcmc.from_numpyro(series, y), chains=32, seed=0).predict()
    assert_allclose(run.predictions["y"].mean((0, 1)), [1, 2, 3, 4.5], atol=0.02)


def test_numpyros_circular_sites_are_on_the_circle_but_for_a_checkpoint_that_cut_it(tmp_path):
    def compass():
        numpyro.sample("heading", dist.VonMises(np.pi, 8.0))

    run = jmcmc.sample(jmcmc.from_numpyro(compass), chains=32, seed=0)
    assert run.converged and abs(run.summary().loc["heading", "mean"]) > 3.1
    arguments = {
        "chains": 32,
        "burn_in": 30,
        "seed": 0,
        "logdensity": NumPyroModel(compass, (), {}, cuts_circles=True),
    }
    sample(arguments, draws=5, checkpoint=tmp_path)
    resumed = sample(
        arguments, logdensity=jmcmc.from_numpyro(compass), draws=9, checkpoint=tmp_path
    )
    assert_same(resumed, sample(arguments, draws=9))
