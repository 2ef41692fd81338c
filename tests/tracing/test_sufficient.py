"""Sums over rows, replaced by sufficient statistics."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import stats
from numpy.testing import assert_allclose

import jmcmc
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.sufficient import replay, statistics, summarise
from tests.sampler.runs import crash, sample

pytestmark = pytest.mark.usefixtures("x64")

SIZE, ROWS, GROUPS = 12, 12_000, 6


def data_of(seed, **changes):
    """The groups differ much in size: one has a single row, and one has none."""
    rng = np.random.default_rng(seed)
    group = rng.choice([0, 1, 3, -1], ROWS, p=[0.9, 0.07, 0.028, 0.002])
    group[rng.integers(ROWS)] = 2
    return {
        "X": rng.normal(size=(ROWS, 3)),
        "x": rng.normal(2, 1, ROWS),
        "flag": rng.random(ROWS) < 0.3,
        "group": group,
        "other": rng.integers(4, size=ROWS),
        "region": np.array([0, 0, 1, 1, 2, 2]),
        "y": rng.gamma(3, size=ROWS),
    } | changes


DATA = data_of(0)
MEANS = {
    "one number": lambda p, d: p[0],
    "a line": lambda p, d: p[0] + d["x"] * p[1] - p[2] * d["x"] ** 2 + p[3] * d["flag"],
    "a matrix": lambda p, d: d["X"] @ p[:3] + p[3],
    "a matrix, transposed": lambda p, d: jnp.exp(p[:3]) @ d["X"].T,
    "a column matrix": lambda p, d: (d["X"] @ p[:3, None])[:, 0],
    "a centred matrix": lambda p, d: (d["X"] - d["X"].mean(0)) @ p[:3],
    "a closure": lambda p, d: DATA["X"] @ p[:3] + jnp.arange(ROWS) / ROWS * p[4],
    "equal columns": lambda p, d: p[0] * d["x"] + p[1] * (2 * d["x"]) + p[2] * (0 * d["x"]),
    "intercepts": lambda p, d: p[:GROUPS][d["group"]] + d["X"] @ p[-3:],
    "slopes": lambda p, d: p[:GROUPS][d["group"]] + p[GROUPS:][d["group"]] * d["x"],
    "a table": lambda p, d: (
        p.reshape(6, 2)[d["group"], 0] + p.reshape(6, 2)[d["group"], 1] * d["x"]
    ),
    "crossed": lambda p, d: p[:GROUPS][d["group"]] - p[-4:][d["other"]] / 2,
    "nested": lambda p, d: p[:GROUPS][d["group"]] + p[-3:][d["region"][d["group"]]],
    "out of bounds": lambda p, d: p[:5].at[d["group"] + 3].get(mode="fill", fill_value=0.5),
    "clipped": lambda p, d: jnp.take(p[:5], d["group"] + 3, mode="clip") * d["x"],
}
LIKELIHOODS = {
    "normal": lambda mean, p, d: stats.norm.logpdf(d["y"], mean, jnp.exp(p[5])).sum(),
    "by hand": lambda mean, p, d: -jnp.sum(jnp.square((d["y"] - mean) / 3) + p[5] ** 2) / 2,
    "a dot product": lambda mean, p, d: -(d["y"] - mean) @ (mean - 2 * d["y"]),
    "expanded": lambda mean, p, d: jnp.mean(2 * d["y"] * mean - mean * mean - d["y"] ** 2),
    "an sd in each group": lambda mean, p, d: stats.norm.logpdf(
        d["y"], mean, jnp.exp(p[GROUPS:])[d["group"]]
    ).sum(),
    "a guard": lambda mean, p, d: jnp.where(p[5] < 9, -((d["y"] - mean) ** 2), -jnp.inf).sum(),
    "a mask that all pass": lambda mean, p, d: jnp.where(
        d["y"] > 0, -((d["y"] - mean) ** 2), -jnp.inf
    ).sum(),
}
NOT_POLYNOMIAL = {
    "student": lambda mean, p, d: stats.t.logpdf(d["y"], 3, mean).sum(),
    "logistic": lambda mean, p, d: jnp.sum(d["flag"] * mean - jax.nn.softplus(mean)),
    "a cube": lambda mean, p, d: jnp.sum((d["y"] - mean) ** 3),
    "a weight for each row": lambda mean, p, d: -jnp.sum(d["x"] * (d["y"] - mean) ** 2),
    "a mask that some fail": lambda mean, p, d: jnp.where(d["flag"], (d["y"] - mean) ** 2, 0).sum(),
    "a ratio": lambda mean, p, d: jnp.sum(d["y"] / (30 + mean)),
    "a hinge": lambda mean, p, d: jnp.where(mean > 0, (d["y"] - mean) ** 2, 0).sum(),
    "neighbours": lambda mean, p, d: jnp.sum(jnp.diff(d["y"] - mean) ** 2),
    "reversed": lambda mean, p, d: jnp.sum((d["y"] - mean) * mean[::-1]),
}


def density_of(mean, likelihood):
    return lambda p, data: likelihood(mean(p, data), p, data) - p @ p / 2


def model_of(logdensity, data, kernel=None):
    return Problem.of(logdensity, np.zeros(SIZE), kernel, chains=16, data=data).model


def evaluated(model, points):
    return jax.jit(jax.vmap(lambda own, p: model.density.graph(own, Point(p)), (None, 0)))(
        model.density.constants, points
    )


def assert_is_the_users(logdensity, data, seed=0, kernel=None):
    model, points = (
        model_of(logdensity, data, kernel),
        np.random.default_rng(seed).normal(size=(3, SIZE)),
    )
    function = jax.value_and_grad(logdensity) if model.has_gradient else logdensity
    expected = jax.jit(jax.vmap(function, (0, None)))(points, data)
    close = lambda got, right: assert_allclose(
        got, right, 1e-10, 1e-11 * np.nanmax(abs(right), initial=0)
    )
    jax.tree.map(close, evaluated(model, points), expected)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("mean", MEANS)
def test_every_linear_mean_is_summarised_with_the_same_value_and_gradient(mean):
    model = assert_is_the_users(density_of(MEANS[mean], LIKELIHOODS["normal"]), DATA)
    assert model.operations.total < model.written.graph.operations().total / 20
    assert all(np.size(constant) < ROWS for constant in model.density.constants)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, jmcmc.RandomWalk()], ids=["gradient", "value"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_however_the_likelihood_is_written(likelihood, kernel):
    logdensity = density_of(MEANS["intercepts"], LIKELIHOODS[likelihood])
    assert assert_is_the_users(logdensity, DATA, kernel=kernel).is_summarised


@pytest.mark.slow
@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(list(MEANS.values())), min_size=1, max_size=2),
    st.sampled_from([*LIKELIHOODS.values(), *NOT_POLYNOMIAL.values()]),
    st.integers(0, 99),
)
def test_any_mix_of_terms_is_the_users_density(terms, likelihood, seed):
    mean = lambda p, data: sum((term(p, data) for term in terms), jnp.zeros(ROWS))
    assert_is_the_users(density_of(mean, likelihood), data_of(seed), seed)


@pytest.mark.parametrize("likelihood", NOT_POLYNOMIAL)
def test_other_likelihoods_are_left_as_they_are(likelihood):
    assert not model_of(density_of(MEANS["slopes"], NOT_POLYNOMIAL[likelihood]), DATA).is_summarised


def test_counts_by_group_are_summarised_too():
    poisson = lambda mean, p, d: jnp.sum(d["y"] * mean - jnp.exp(mean))
    logdensity = density_of(lambda p, d: p[d["group"]], poisson)
    assert assert_is_the_users(logdensity, DATA).is_summarised


def test_two_likelihoods_with_rows_of_their_own():
    one = density_of(MEANS["a line"], LIKELIHOODS["normal"])
    both = lambda p, data: one(p, data[0]) + one(-p, data[1])
    fewer = {name: column[: ROWS - 999] for name, column in data_of(1).items()}
    model = assert_is_the_users(both, [DATA, fewer])
    assert model.operations.total < 2000


def test_small_data_and_many_groups_are_left_as_they_are():
    logdensity = density_of(MEANS["a line"], LIKELIHOODS["normal"])
    assert not model_of(logdensity, jax.tree.map(lambda x: x[:200], DATA)).is_summarised
    pairs = density_of(lambda p, d: jnp.tile(p, 500)[jnp.arange(ROWS) // 2], LIKELIHOODS["normal"])
    assert not model_of(pairs, DATA).is_summarised


@pytest.mark.parametrize(
    "changes",
    [
        {"y": np.r_[np.nan, DATA["y"][1:]]},
        {"x": np.r_[np.inf, DATA["x"][1:]]},
        {"y": np.r_[-1.0, DATA["y"][1:]]},
        {"group": np.arange(ROWS) % 40},
    ],
    ids=["NaN", "infinity", "outside the support", "more indices than groups"],
)
def test_data_that_do_not_suit_are_read_row_by_row(changes):
    logdensity = density_of(MEANS["slopes"], LIKELIHOODS["a mask that all pass"])
    assert model_of(logdensity, DATA).is_summarised
    assert not model_of(logdensity, DATA | changes).is_summarised


def test_a_point_outside_the_support_is_minus_infinity_and_not_nan():
    def exponential(p, data):
        rate = p[:GROUPS][data["group"]]
        return jnp.where(rate > 0, jnp.log(rate) - rate * data["y"], -jnp.inf).sum()

    model, points = model_of(exponential, DATA), np.ones((3, SIZE))
    points[0, 1], points[1, 4] = -1, -1  # No row is in group 4.
    values = evaluated(model, points)[0]
    assert model.is_summarised
    assert_allclose(values, [-np.inf, -DATA["y"].sum(), -DATA["y"].sum()], 1e-12)


def test_residuals_far_smaller_than_the_data_keep_their_digits():
    """Sums of squares would be wrong by about 1e6 here."""
    x = 1e9 + DATA["x"]
    data = {"x": x, "y": 3 * x + DATA["X"][:, 0]}
    model = model_of(lambda p, d: -jnp.sum((d["y"] - p[0] - p[1] * d["x"]) ** 2), data)
    exact = -sum((Fraction(y) - 3 * Fraction(x)) ** 2 for x, y in zip(x, data["y"], strict=True))
    assert model.is_summarised
    assert_allclose(evaluated(model, 3 * np.eye(SIZE)[1:2])[0], float(exact), rtol=0, atol=1e-3)


def test_float32_is_no_worse_than_row_by_row():
    logdensity = density_of(MEANS["intercepts"], LIKELIHOODS["normal"])
    points = np.random.default_rng(0).normal(size=(8, SIZE)).astype(np.float32)
    exact = jax.vmap(logdensity, (0, None))(points.astype(float), DATA)
    with jax.enable_x64(False):
        model = model_of(logdensity, DATA)
        values, gradients = evaluated(model, points)
    assert model.is_summarised
    assert values.dtype == gradients.dtype == np.float32
    assert_allclose(values, exact, 8 * np.finfo(np.float32).eps)


def test_blocks_of_rows_give_the_factor_of_all(monkeypatch):
    monkeypatch.setattr(statistics, "_BLOCK_VALUES", 700)
    logdensity = density_of(MEANS["intercepts"], LIKELIHOODS["normal"])
    assert assert_is_the_users(logdensity, DATA).is_summarised


def test_a_custom_derivative_is_kept():
    @jax.custom_jvp
    def doubled_slope(p):
        return p

    doubled_slope.defjvp(lambda primals, tangents: (primals[0], 2 * tangents[0]))
    plain = density_of(MEANS["a line"], LIKELIHOODS["normal"])
    logdensity, p = lambda p, data: plain(doubled_slope(p), data), np.linspace(-1, 1, SIZE)
    for kernel in (None, jmcmc.RandomWalk()):
        model = model_of(logdensity, DATA, kernel)
        gradient = jax.jit(model.target(model.density.constants).value_and_gradient)(p)[1]
        assert model.is_summarised
        assert_allclose(gradient, 2 * jax.grad(plain)(p, DATA), 1e-10)


def test_new_data_of_one_shape_share_the_program():
    logdensity = density_of(MEANS["slopes"], LIKELIHOODS["normal"])
    first, second = (assert_is_the_users(logdensity, data_of(seed)) for seed in (1, 2))
    assert first.is_summarised
    assert first.key == second.key


def regression(p, data):
    """With a known sd and a normal prior, so the posterior is normal."""
    mean = p[:GROUPS][data["group"]] + data["X"] @ p[GROUPS:]
    return -jnp.where(data["y"] > 0, (data["y"] - mean) ** 2, 0).sum() / 2 - p @ p / 2


def assert_is_exact(run, data):
    design = np.hstack([np.eye(GROUPS)[data["group"]], data["X"]])[data["y"] > 0]
    covariance = np.linalg.inv(design.T @ design + np.eye(GROUPS + 3))
    mean, sd = covariance @ design.T @ data["y"][data["y"] > 0], np.sqrt(np.diag(covariance))
    scores = (np.asarray(run.draws) - mean) / sd
    for values, right in ((scores, 0), (scores**2, 1)):
        by_chain = values.mean(1)
        error = by_chain.std(0, ddof=1) / np.sqrt(len(by_chain))
        assert (abs(by_chain.mean(0) - right) < 4.5 * error).all()


@pytest.mark.slow
def test_a_run_has_the_exact_posterior():
    assert_is_exact(jmcmc.sample(regression, np.zeros(GROUPS + 3), data=DATA, seed=0), DATA)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [None, 0, 1])
def test_each_data_set_has_its_own_statistics_or_none_has(masked):
    sets = [data_of(1), data_of(2)]
    if masked is not None:
        sets[masked]["y"][::2] = -1
    runs = jmcmc.sample_each(
        regression, np.zeros(GROUPS + 3), data=sets, chains=64, draws=40, seed=0
    )
    for run, data in zip(runs, sets, strict=True):
        assert_is_exact(run, data)


def numpyro_model():
    numpyro = pytest.importorskip("numpyro")
    normal = numpyro.distributions.Normal

    def model(data):
        a, b = (numpyro.sample(name, normal().expand([n])) for name, n in (("a", GROUPS), ("b", 3)))
        sd = numpyro.sample("sd", numpyro.distributions.HalfNormal())
        with numpyro.plate("row", ROWS):
            numpyro.sample("y", normal(a[data["group"]] + data["X"] @ b, sd), obs=data["y"])

    return jmcmc.from_numpyro(model, DATA)


def pymc_model():
    pymc = pytest.importorskip("pymc")
    with pymc.Model() as model:
        a, b = pymc.Normal("a", shape=GROUPS), pymc.Normal("b", shape=3)
        mean = a[DATA["group"]] + DATA["X"] @ b
        pymc.Normal("y", mean, pymc.HalfNormal("sd"), observed=DATA["y"])
    return jmcmc.from_pymc(model)


@pytest.mark.slow
@pytest.mark.parametrize("build", [numpyro_model, pymc_model])
def test_other_libraries_models_are_summarised(build):
    model, point = Problem.of(build(), None, None, chains=16).model, Point(np.linspace(-1, 1, 10))
    assert model.operations.total < 5000
    close = lambda got, right: assert_allclose(got, right, 1e-10)
    jax.tree.map(close, jax.jit(model.density)(point), jax.jit(model.written)(point))


def test_sums_of_plain_numbers_and_of_the_data_alone_do_no_harm():
    plain = density_of(MEANS["a line"], LIKELIHOODS["normal"])
    logdensity = lambda p, d: plain(p, d) + jax.lax.reduce_sum(2.0, ()) + jnp.log(d["y"]).sum()
    assert assert_is_the_users(logdensity, DATA).is_summarised


@pytest.mark.slow
def test_a_checkpoint_of_a_run_that_read_every_row_goes_on(tmp_path, monkeypatch):
    arguments = {"logdensity": regression, "init": np.zeros(GROUPS + 3), "data": DATA, "seed": 0}
    with monkeypatch.context() as patch:
        patch.setattr("jmcmc.model.model.summarised", lambda traced, _: traced)
        crash(arguments, tmp_path, lambda sampler: sampler.batch.steps[0] > 40)
    assert_is_exact(sample(arguments, checkpoint=tmp_path), DATA)


def uncentred(self, rows):
    return rows.linear


def by_first_index_only(indices, rows, groups=statistics._groups):
    return groups(indices[:1], rows)


@pytest.mark.parametrize(
    ("mean", "bug"),
    [
        ("intercepts", (replay._Replay, "_rotated", uncentred)),
        ("crossed", (statistics, "_groups", by_first_index_only)),
    ],
)
def test_a_planted_bug_changes_the_density(mean, bug, monkeypatch):
    monkeypatch.setattr(summarise, "_summaries", LRUCache())
    monkeypatch.setattr(*bug)
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        assert_is_the_users(density_of(MEANS[mean], LIKELIHOODS["normal"]), DATA)
