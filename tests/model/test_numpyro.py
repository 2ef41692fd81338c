"""NumPyro models through the front doors, against posteriors that are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import potential_energy
from scipy import stats

import jmcmc
from jmcmc.model.adapters import numpyro_model
from jmcmc.model.layout import Layout, Point
from tests.checks import compiling_nothing
from tests.kernels.steps import quick

COUNTS = np.array([3, 5, 4, 6])
TALLIES = np.array([7, 2, 1])


def conjugate(counts, tallies=None):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    weights = numpyro.sample("weights", dist.Dirichlet(np.ones(3)))
    # Given top, inner is uniform below it: its mean is half of top's.
    top = numpyro.sample("top", dist.Gamma(3.0, 1.0))
    inner = numpyro.sample("inner", dist.Uniform(0.0, top))
    numpyro.deterministic("gap", top - inner)
    numpyro.factor("constant", 1.5)
    with numpyro.plate("days", len(counts)):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    numpyro.sample("tallies", dist.Multinomial(10, weights), obs=tallies)


EXACT_MEANS = {"rate": 4.0, "top": 3.0, "inner": 1.5, "gap": 1.5, "weights[0]": 8 / 13}


def model():
    return jmcmc.from_numpyro(conjugate, COUNTS, tallies=TALLIES)


def share(position):
    return {"share": position["gap"] / position["top"]}


def sampled(**options):
    return jmcmc.sample(model(), seed=0, derived=share, **options)


def assert_means(run, exact):
    table = run.summary().loc[list(exact)]
    assert (table["ess"] > 1000).all()
    assert (abs(table["mean"] - list(exact.values())) < 4.5 * table["mcse"]).all(), table


@pytest.fixture(scope="module")
def run():
    return sampled(log_likelihood=model().log_likelihood, save_burn_in=True)


@pytest.mark.slow
def test_means_are_exact(run):
    assert run.converged
    assert_means(run, EXACT_MEANS | {"share": 0.5})
    square = run.expectation(lambda position: position["gap"] ** 2)
    assert abs(square.value - 4.0) < 4.5 * square.mcse


@pytest.mark.slow
def test_draws_are_constrained_and_hold_deterministic_sites(run):
    draws = run.draws
    assert set(draws) == {"rate", "weights", "top", "inner", "gap"}
    assert set(run.derived) == {"gap", "share"}
    assert draws["weights"].shape == (128, 250, 3)
    np.testing.assert_allclose(draws["weights"].sum(-1), 1, atol=1e-5)
    np.testing.assert_allclose(draws["gap"], draws["top"] - draws["inner"], atol=1e-5)
    for kept in (draws, run.burn_in_draws):
        assert ((kept["inner"] >= 0) & (kept["inner"] <= kept["top"])).all()
    assert run.summary().index.is_unique
    assert run.extend(2).draws["gap"].shape == (128, 252)


@pytest.mark.slow
def test_lp_and_log_likelihood_are_the_models_own(run):
    at = {name: values[5, :20].astype(float) for name, values in run.draws.items()}
    counts = stats.poisson.logpmf(COUNTS, at["rate"][:, None])
    tallies = np.log(360) + np.log(at["weights"]) @ TALLIES
    prior = stats.gamma.logpdf(at["rate"], 2) + np.log(2) + stats.gamma.logpdf(at["top"], 3)
    lp = prior - np.log(at["top"]) + 1.5 + counts.sum(1) + tallies
    np.testing.assert_allclose(run.stats["lp"][5, :20], lp, atol=1e-3)
    assert set(run.log_likelihood) == {"counts", "tallies"}
    np.testing.assert_allclose(run.log_likelihood["counts"][5, :20], counts, atol=1e-4)
    assert set(run.to_arviz().posterior.data_vars) == {*run.draws, "share"}


@pytest.mark.slow
def test_a_second_call_compiles_nothing(run):
    with compiling_nothing():
        again = sampled(log_likelihood=model().log_likelihood, draws=5, burn_in=200)
    assert again.draws["gap"].shape == (128, 5)


def everything():
    sigma = numpyro.sample("a", dist.HalfNormal(1.0))
    numpyro.sample("a.b", dist.Normal(0.0, sigma))
    numpyro.sample("cholesky", dist.LKJCholesky(3, 2.0))
    with numpyro.plate("group", 2):
        floor = numpyro.sample("floor", dist.TruncatedNormal(0.0, 1.0, low=-sigma))
        numpyro.sample("between", dist.Uniform(floor, floor + sigma))
        numpyro.sample("below", dist.TruncatedNormal(0.0, 1.0, high=2.0))
    numpyro.sample("flat", dist.ImproperUniform(dist.constraints.positive, (), (2,)))

    def step(level, _):
        level = numpyro.sample("level", dist.LogNormal(jnp.log(level), sigma))
        return level, None

    scan(step, 1.0, None, length=3)


@pytest.mark.slow
def test_free_density_is_numpyros_potential():
    model = jmcmc.from_numpyro(everything)
    layout = Layout.of(model.shapes, model.traced_constraints())

    def evaluate(real):
        point = Point(real, None)
        pieces = zip(layout.leaves, layout.split(point), strict=True)
        free = {leaf.name: piece.reshape(leaf.free_shape) for leaf, piece in pieces}
        position = layout.unflatten(point)
        density = model.logdensity(position) + layout.log_jacobian(point)
        potential = potential_energy(everything, (), {}, free)
        return density, potential, position, layout.flatten(position).real

    compiled, signs = quick(evaluate), set()
    for real in np.random.default_rng(0).normal(0, 0.5, (4, layout.size)).astype(np.float32):
        density, potential, position, back = jax.device_get(compiled(real))
        np.testing.assert_allclose(density, -potential, rtol=1e-4)
        np.testing.assert_allclose(back, real, atol=1e-3)
        assert position["cholesky"].shape == (3, 3)
        signs.add(np.sign(position["a.b"]))
    assert -1 in signs


def test_init_is_constrained_and_may_be_partial():
    fill = model().complete_init
    start = fill({"top": 8, "weights": [0.5, 0.3, 0.2]})
    assert (start["top"], start["inner"], start["rate"]) == (8, 4, 1)
    starts = fill(jmcmc.PerChain({"top": [2.0, 6.0], "inner": [0.5, 5.0]}))
    assert starts.positions["inner"].tolist() == [0.5, 5.0]
    draw = fill(lambda key: {"top": 1 + jax.random.uniform(key)})
    drawn = jax.device_get(quick(lambda: jax.vmap(draw)(jax.random.split(jax.random.key(0))))())
    assert drawn["top"][0] != drawn["top"][1]
    np.testing.assert_allclose(drawn["inner"], drawn["top"] / 2, rtol=1e-6)


def mixed(y):
    group = numpyro.sample("group", dist.Categorical(np.array([0.5, 0.3, 0.2])))
    mean = numpyro.sample("mean", dist.Normal(jnp.array([-1.0, 0.0, 2.0])[group], 1.0))
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


@pytest.mark.slow
def test_discrete_sites_get_gibbs_draws():
    centres = np.array([-1.0, 0.0, 2.0])
    chances = np.array([0.5, 0.3, 0.2]) * stats.norm.pdf(1.0, centres, np.sqrt(2))
    chances /= chances.sum()
    run = jmcmc.sample(jmcmc.from_numpyro(mixed, 1.0), seed=0)
    assert run.draws["group"].dtype.kind == "i"
    assert_means(run, {"group": chances @ [0, 1, 2], "mean": chances @ (centres + 1) / 2})


def located(y):
    mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    numpyro.deterministic("double", 2 * mean)
    numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)


WALK = jmcmc.RandomWalk(1.5)


@pytest.mark.slow
def test_summary_alone():
    run = jmcmc.sample(jmcmc.from_numpyro(located, 3.0), keep="summary", kernel=WALK, seed=0)
    assert_means(run, {"mean": 1.5, "double": 3.0})


@pytest.mark.slow
def test_compare_and_mixing_bound_take_a_model():
    normal = jmcmc.from_numpyro(located, 3.0)
    result = jmcmc.compare(
        normal,
        kernel=WALK,
        f=lambda position: position["double"],
        truth=3.0,
        budget=2000,
        replicates=64,
        seed=0,
        strategies={"long": jmcmc.SingleChain(burn_in=100)},
    )
    row = result.table.loc["long"]
    assert abs(row["bias"]) < 4.5 * np.sqrt(row["variance"] / 64) < 0.1
    near, far = (
        jmcmc.mixing_bound(normal, init, kernel=WALK, pairs=512, lag=100, seed=0).burn_in(0.1)
        for init in (None, {"mean": 30.0})
    )
    assert near < 15 < 30 < far


def one(distribution):
    return jmcmc.from_numpyro(lambda: numpyro.sample("k", distribution))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=5):
        numpyro.sample("x", dist.Normal())


def bounded_in_scan():
    def step(low, _):
        return numpyro.sample("x", dist.Uniform(low, low + 1)), None

    scan(step, 0.0, None, length=3)


OWN_BLOCK = jmcmc.Gibbs(
    {
        "top": jmcmc.Conditional(lambda position, key: jax.random.gamma(key, 3.0)),
        ("inner", "rate", "weights"): jmcmc.RandomWalk(),
    }
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jmcmc.sample(model(), {"topp": 1.0}), "Did you mean 'top'"),
        (lambda: jmcmc.sample(model(), 0.0), "a dict of some of its sites"),
        (lambda: jmcmc.sample(model(), {"weights": [0.5, 0.5]}), r"expected \(3,\)"),
        (
            lambda: sampled(init={"top": 1.0, "inner": 2.0}, log_likelihood=model().log_likelihood),
            "start of inner is not strictly inside",
        ),
        (lambda: jmcmc.sample(model(), data={}), "Drop data="),
        (lambda: jmcmc.sample(model(), derived=lambda at: {"gap": 0.0}), "Rename"),
        (lambda: jmcmc.sample(model(), kernel=OWN_BLOCK), "support of inner is worked out"),
        (lambda: jmcmc.sample(one(dist.Bernoulli(0.5)), kernel=jmcmc.HMC()), "as real numbers"),
        (lambda: one(dist.ImproperUniform(dist.constraints.Constraint(), (), ())), "reparam"),
        (lambda: jmcmc.from_numpyro(subsampled), "Remove subsample_size"),
        (lambda: jmcmc.from_numpyro(bounded_in_scan), "inside scan"),
        (lambda: jmcmc.from_numpyro(lambda: None), "nothing to sample"),
        (lambda: jmcmc.from_numpyro(None), "takes the model function"),
    ],
)
def test_refusals_say_why(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_numpyro_is_optional(monkeypatch):
    monkeypatch.setattr(numpyro_model, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install numpyro"):
        model()
