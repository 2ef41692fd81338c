"""A jaxpr's cost, and its replay in float32."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem
from jmcmc.runners.chain_last import over_chains
from jmcmc.tracing.jaxprs import equations
from jmcmc.tracing.rewriting import rewritten
from jmcmc.tracing.traced import trace

pytestmark = pytest.mark.usefixtures("x64")

SIZE, ROWS = 24, 4000
RNG = np.random.default_rng(0)
DATA = {
    "tall": RNG.normal(size=(ROWS, SIZE)),
    "wide": RNG.normal(size=(SIZE, ROWS)),
    "group": RNG.integers(SIZE, size=ROWS),
    "y": RNG.random(ROWS),
}
PREDICTORS = [
    lambda x, data: data["tall"] @ x,
    lambda x, data: x @ data["wide"],
    lambda x, data: jnp.einsum("kn,k->n", data["wide"], x),
    lambda x, data: DATA["tall"] @ jnp.cumsum(x[::-1]) / 5,
    lambda x, data: x[data["group"]] * jnp.exp(x[0]) + jnp.arange(ROWS) / ROWS,
    lambda x, data: (data["tall"] * x[1]) @ x,
]
LIKELIHOODS = [
    lambda mean, y: y * mean - jax.nn.softplus(mean),
    lambda mean, y: jax.scipy.stats.t.logpdf(y, 3.0, mean),
    lambda mean, y: jnp.where(y > 0.5, jax.nn.log_sigmoid(mean), -(jnp.tanh(mean) ** 2)),
]


def model_of(logdensity, size=SIZE):
    return Problem.of(logdensity, np.zeros(size), None, chains=16, data=DATA).model


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(PREDICTORS), st.sampled_from(LIKELIHOODS), st.integers(0, 99))
def test_the_force_is_the_gradient_in_float32_and_the_ends_stay_in_float64(mean, terms, seed):
    logdensity = lambda x, data: jnp.sum(terms(mean(x, data), data["y"]))
    model, x = model_of(logdensity), np.random.default_rng(seed).normal(0, 0.3, (2, SIZE))
    target = model.target(list(map(jnp.asarray, model.density.constants)))
    both = lambda x: (target.cheap_force(Point(x)), target.value_and_gradient(x))
    force, ends = jax.jit(jax.vmap(both))(x)
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(logdensity), (0, None)))(x, DATA)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-10), ends, (value, gradient))
    assert 1e-9 < abs(force - gradient).max() / abs(gradient).max() < 1e-4
    jaxpr = jax.make_jaxpr(lambda x: target.cheap_force(Point(x)))(x[0]).jaxpr
    # Data that the density does not read stands there as zeros.
    steps = [one for one in equations(jaxpr) if one.primitive.name != "broadcast_in_dim"]
    outputs = [out.aval for equation in steps for out in equation.outvars]
    assert not any(aval.dtype == np.float64 and aval.size > SIZE for aval in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("each", [250, 333], ids=["no rows left over", "four left over"])
def test_a_density_and_its_gradient_read_a_tall_matrix_in_blocks(each, monkeypatch):
    monkeypatch.setattr("jmcmc.tracing.products._BLOCK_BYTES", each * SIZE * 8)
    monkeypatch.setattr("jmcmc.tracing.products._LONG_ROW_BYTES", SIZE * 8 + 1)
    logdensity = lambda x, data: jnp.sum(LIKELIHOODS[0](data["tall"] @ x, data["y"]))
    model, x = model_of(logdensity), np.random.default_rng(0).normal(0, 0.3, (SIZE, 3))
    ends = model.target(list(map(jnp.asarray, model.density.constants))).value_and_gradient
    expected = jax.vmap(jax.value_and_grad(logdensity), (-1, None), -1)(x, DATA)
    for mapped in (jax.vmap(ends, -1, -1), over_chains(ends, (-1,))):
        lowered = jax.jit(mapped).lower(x)
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-10), lowered.compile()(x), expected)
        products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
        assert products and not any(str(ROWS) in line for line in products)


@pytest.mark.parametrize("mode", ["drop", "clip", "promise_in_bounds"])
def test_partial_sums_treat_an_index_out_of_bounds_as_jax_does(mode):
    groups = DATA["group"] * 3 - 40
    summed = lambda y: jnp.ones(SIZE).at[groups].add(y, mode=mode)
    closed = jax.make_jaxpr(summed)(DATA["y"])
    replay = lambda y: rewritten(closed.jaxpr, closed.consts, [y], [True], narrow=False)[0]
    assert_allclose(jax.jit(replay)(DATA["y"]), summed(DATA["y"]), 1e-12)


def test_the_force_is_chosen_from_what_it_would_save():
    logs = lambda x, data: jnp.sum(jnp.log1p((data["y"] - x[data["group"]]) ** 2))
    solved = lambda x, data: logs(jnp.linalg.solve(jnp.eye(SIZE) + jnp.outer(x, x), x), data)
    assert not model_of(lambda x, _: -x @ x).rounds_force
    assert not model_of(lambda x, data: logs(x.repeat(SIZE), data), size=1).rounds_force
    assert model_of(logs).rounds_force
    assert not replace(model_of(logs), chains=4).rounds_force
    assert not model_of(solved).rounds_force
    with jax.enable_x64(False):
        assert not model_of(logs).rounds_force


def test_a_check_in_the_density_is_not_dropped():
    def checked(x, data):
        jax.debug.callback(lambda _: None, x)
        return jnp.sum(jnp.log1p((data["tall"] @ x) ** 2))

    assert not model_of(checked).rounds_force


def test_operations_count_what_the_outputs_need_and_the_arguments_reach():
    def function(x):
        fixed = jnp.log(jnp.asarray(DATA["y"]))
        return DATA["tall"] @ x, x[DATA["group"]] + fixed, jax.lax.map(lambda _: -x, fixed[:10])

    graph = trace(function, np.zeros(SIZE)).graph
    assert graph.operations([True, False, False]) == (ROWS * SIZE, ROWS * SIZE, 0)
    assert graph.operations([False, True, False]) == (9 * ROWS, 0, 8 * ROWS)
    assert graph.operations([False, False, True]).total == 10 * SIZE
