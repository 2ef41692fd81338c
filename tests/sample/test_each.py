"""Many data sets in one batch, and the calibration of the default sampler on them."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jmcmc
from tests.checks import assert_mean, compiling_nothing

pytestmark = [pytest.mark.filterwarnings("error::jmcmc.SamplingWarning"), pytest.mark.slow]

WHITE = np.random.default_rng(0).normal(size=12)
MODEL = {"init": {"mu": 0.0, "sigma": 1.0}, "constraints": {"sigma": jmcmc.positive}}
MODEL |= {"chains": 32, "seed": 0}


def pointwise(p, y):
    return norm.logpdf(y, p["mu"], p["sigma"])


def logdensity(p, y):
    return pointwise(p, y).sum() - jnp.log(p["sigma"])


def assert_fits(run, y):
    """mu is Student's t, and the precision is a gamma."""
    found = run.expectation(lambda p: jnp.stack([p["mu"], p["sigma"] ** -2]))
    assert run.converged and found.ess.min() > 1000
    assert (abs(found.value - [y.mean(), 1 / y.var(ddof=1)]) < 4.5 * found.mcse).all()


def test_each_data_set_has_its_own_tuning_at_any_scale():
    sets = [scale * (WHITE + 3) for scale in (1e-2, 1.0, 1e2, 1e4)]
    options = {"log_likelihood": pointwise, "observed": [{"y": y} for y in sets]}
    runs = jmcmc.sample_each(logdensity, data=sets, **MODEL, **options)
    for run, y in zip(runs, sets, strict=True):
        assert_fits(run, y)
        draw = {name: values[3, 7] for name, values in run.draws.items()}
        assert_allclose(run.log_likelihood[3, 7], pointwise(draw, y), rtol=1e-4, atol=1e-4)
        assert_allclose(
            run.predict(lambda p, key, y: {"y": y}).predictions["y"][0, 0], run.observed["y"], 1e-6
        )
    assert runs[3].kernel.metric[0, 0] > 1e11 * runs[0].kernel.metric[0, 0]
    assert len({run.seed for run in runs}) == 4
    # Scaling twelve values scales their marginal likelihood by the inverse of the eleventh power.
    low, high = runs[0].log_evidence(), runs[2].log_evidence()
    assert abs(low.value - high.value - 11 * np.log(1e4)) < 4.5 * np.hypot(low.mcse, high.mcse)
    with compiling_nothing():
        again = jmcmc.sample_each(logdensity, data=sets, **MODEL, **options)
    assert np.array_equal(again[2].draws["mu"], runs[2].draws["mu"])
    with pytest.raises(ValueError, match="cannot be extended alone"):
        runs[0].extend(1)


def test_bad_data_sets_do_not_sink_the_rest():
    hidden = np.ma.masked_greater(WHITE, 1)
    sets = [np.r_[np.nan, WHITE[1:]], WHITE, np.ones(12), hidden, WHITE + 5]
    with pytest.warns(
        jmcmc.SamplingWarning, match=r"3 of 5 data sets have warnings \(0, 2, 3\)"
    ) as caught:
        runs = jmcmc.sample_each(logdensity, data=sets, **MODEL)
    assert len(caught) == 1 and [run.converged for run in runs] == [False, True, False, False, True]
    assert_fits(runs[1], sets[1]), assert_fits(runs[4], sets[4])
    assert "check the data for NaN" in runs[0].warnings[0] and "mask" in runs[3].warnings[0]
    assert runs[0].draws["mu"].shape == (32, 0) and not runs[0].complete
    assert runs[0].summary()["mean"].isna().all()


@pytest.mark.parametrize("keep", ["draws", "summary"])
def test_each_goes_on_to_its_own_ess(keep):
    # The same step suits one width and is too short for the other.
    options = {"kernel": jmcmc.RandomWalk(2.4), "draws": 50, "min_ess": 1500, "keep": keep}
    runs = jmcmc.sample_each(
        lambda x, sd: -((x / sd) ** 2) / 2, 0.0, data=[1.0, 1.0, 0.3], chains=32, seed=0, **options
    )
    assert all(run.complete and run.summary().ess.min() >= 1500 for run in runs)
    assert runs[2].settings["draws"] > runs[0].settings["draws"]
    assert_allclose(
        [run.summary().sd.item() for run in runs], [1, 1, 0.3], rtol=4.5 / np.sqrt(1500)
    )


def test_bounds_black_boxes_and_numpyro_models_get_each_data_set():
    bounded = {"constraints": jmcmc.interval(0, lambda x, top: top), "chains": 32, "seed": 0}
    with pytest.warns(jmcmc.SamplingWarning, match="not strictly inside"):
        runs = jmcmc.sample_each(lambda x, top: 0.0, 0.5, data=[2.0, 0.1, 8.0], **bounded)
    assert_mean(runs[0], 1), assert_mean(runs[2], 4)

    box = jmcmc.black_box(lambda x, centre: -((x - centre) ** 2) / 2, vectorized=True)
    runs = jmcmc.sample_each(box, 0.0, data=[1.0, 9.0], chains=16, seed=0)
    assert_mean(runs[0], 1), assert_mean(runs[1], 9)

    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1), obs=y)

    sets = [{"y": np.full(3, value)} for value in (4.0, -8.0)]
    runs = jmcmc.sample_each(jmcmc.from_numpyro(model, np.zeros(3)), data=sets, chains=32, seed=0)
    assert_mean(runs[0], 3), assert_mean(runs[1], -6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": [WHITE, WHITE[:5]]}, r"number 1 has data as \(\(5,\)"),
        ({"data": [{"y": WHITE}], "logdensity": lambda p, data: jnp.nan}, "log density is nan"),
        ({"data": {"y": WHITE}}, "must be a list"),
        ({"data": []}, "1 to 100,000"),
        ({"data": [WHITE], "observed": {"y": WHITE}}, "a dict for each"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jmcmc.sample_each(**{"logdensity": logdensity} | MODEL | changes)


def calibration(sd_of_noise, sets=300, chains=19):
    """The p-value that each true value's rank among independent chains' last draws is uniform."""

    def hierarchy(p, y):
        prior = norm.logpdf(p["mu"]) + norm.logpdf(p["tau"]) + norm.logpdf(p["z"]).sum()
        return prior + norm.logpdf(y, p["mu"] + p["tau"] * p["z"], sd_of_noise).sum()

    rng = np.random.default_rng(0)
    truth = {
        "mu": rng.normal(size=sets),
        "tau": abs(rng.normal(size=sets)),
        "z": rng.normal(size=(sets, 4)),
    }
    data = rng.normal(truth["mu"][:, None] + truth["tau"][:, None] * truth["z"], 1.5)
    init, positive = {"mu": 0.0, "tau": 1.0, "z": np.zeros(4)}, {"tau": jmcmc.positive}
    runs = jmcmc.sample_each(
        hierarchy, init, data=data, constraints=positive, chains=chains, draws=8, seed=0
    )

    def p_value(name, pick):
        draws = np.array([pick(run.draws[name][:, -1]) for run in runs])
        ranks = (draws < pick(truth[name])[:, None]).sum(1)
        return stats.chisquare(np.bincount(ranks // 4, minlength=5)).pvalue

    return min(
        p_value("mu", np.asarray), p_value("tau", np.asarray), p_value("z", lambda z: z[:, 0])
    )


@pytest.mark.filterwarnings("ignore::jmcmc.SamplingWarning")
def test_the_default_sampler_is_calibrated_and_a_wrong_likelihood_is_not():
    assert calibration(1.5) > 1e-4 > calibration(0.75)
