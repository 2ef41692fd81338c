"""Both ways of mapping over chains, with their axis last or first, against ``jax.vmap``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jmcmc.runners.chain_first import over_first_axis
from jmcmc.runners.chain_last import over_chains
from jmcmc.tracing.jaxprs import equations

# As many chains as coordinates, so that a misplaced axis still has a shape that fits.
CHAINS = 3
MATRIX = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]], np.float32)


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (2 * cotangent,))


def elementwise(x, shared):
    whole = (9 * x).astype(int)
    return (
        x * shared - x[0] / shared[1] + MATRIX * x[:, None],
        jnp.where(x[0] > 0, x, shared) ** shared[0].round(),
        (lax.clamp(-0.5, x, shared), jnp.arctan2(x, 2.0), lax.select(x[0] > 0, x, shared)),
        (whole % 3 | whole << 2, jax.nn.softplus(x), doubled(x), shared * 2, 1.0),
    )


def shapes(x, shared):
    outer = jnp.outer(x, shared)
    return (
        (outer.T, outer.ravel(), outer.ravel("F"), outer.sum(0), outer.max(1), (outer > 0).any()),
        (jnp.concatenate([shared, x]), jnp.stack([x, shared], -1), jnp.split(x, [1])),
        (jnp.unstack(outer, axis=1), x[::-1], jnp.pad(x, 1), jnp.tile(x, 2), x[:0].sum()),
    )


def indexing_and_algebra(x, shared):
    factor = jnp.linalg.cholesky(MATRIX + jnp.outer(x, x))
    return shared[x.argmax()], x.at[x.argmin()].set(0), x.sort(), x.cumsum(), factor @ x, MATRIX @ x


def keys(x, shared):
    first, second = jax.random.split(jax.random.key((100 * x[0]).astype(int)))
    return jax.random.bits(lax.select(x[0] > 0, first, second), (3,)) >> 16


def shared_bound(x, shared):
    # The chains' values reach the last of these only on the third turn.
    def turn(_, carry):
        return carry[0] + x, carry[0], carry[1], carry[3] * 2

    return lax.fori_loop(0, (3 * shared[0]).astype(int), turn, (shared,) * 4)


def own_bound(x, shared):
    limit = 4 * jnp.exp(2 * x[0])
    return lax.while_loop(lambda c: c[0] < limit, lambda c: (c[0] + 1, c[1] * 1.1), (0, shared))


def loops_in_turn(x, shared):
    """Values pass around each loop, and one loop holds others."""
    early, bound = MATRIX @ x, shared[2].astype(int)
    first = shared_bound(early, shared)
    turn = lambda _, c: (shared_bound(c[0], c[1])[1] / 4 + own_bound(x, c[1])[1], c[1] + 0.5)
    second = lax.fori_loop(0, bound + first[3][0].astype(int) % 2, turn, (first[0], shared))
    return early * second[0], second[1], first[2], bound, x


def scans(x, shared):
    def turn(carry, row):
        own, count = carry
        return (jnp.tanh(own * row[0] + row[1] * x), count + 1), (own, count, row[0], x, shared)

    forwards = lax.scan(turn, (shared, 0), (x, shared))
    backwards = lax.scan(turn, (x, 0), (MATRIX, x), reverse=True, unroll=2)
    return forwards, backwards, lax.scan(lambda c, _: (c * x, None), x, length=2), lax.map(abs, x)


def gradient_of_scans(x, shared):
    return jax.value_and_grad(lambda x: sum(a.sum() for a in jax.tree.leaves(scans(x, shared))))(x)


def branches(x, shared):
    options = [lambda: (x, shared), lambda: (shared, shared), lambda: (x * shared, -shared)]
    indices = (shared[0].astype(int), shared[2].astype(int), x.argmax())
    return [lax.switch(index, options) for index in indices]


def nested(x, shared):
    def turn(carry, row):
        return lax.cond(row > 0, lambda: own_bound(carry / 4, x)[1], lambda: carry + 1), carry

    return lax.scan(turn, shared, x), jax.checkpoint(jnp.sin)(x)


def on_the_host(x, shared):
    return jax.pure_callback(np.cumsum, jax.typeof(shared), x, vmap_method="sequential")


def arguments(chains):
    x = np.random.default_rng(1).normal(size=(3, chains)).astype(np.float32)
    return x, np.array([1.5, -0.7, 2.2], np.float32)


def assert_equals_vmap(function, chains, mapping=over_chains, axis=-1, **options):
    x, shared = arguments(chains)
    got, expected = jax.jit(
        lambda *a: [
            mapping(function, (axis, None), **options)(*a),
            jax.vmap(function, (axis, None), axis)(*a),
        ],
        compiler_options={"xla_backend_optimization_level": 0},
    )(np.moveaxis(x, -1, axis), shared)
    assert jax.tree.structure(got) == jax.tree.structure(expected)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize(("mapping", "axis"), [(over_chains, -1), (over_first_axis, 0)])
@pytest.mark.parametrize(
    "function",
    [
        *(elementwise, shapes, indexing_and_algebra, keys, shared_bound, own_bound),
        *(loops_in_turn, scans, gradient_of_scans, branches, nested, on_the_host),
    ],
)
def test_it_equals_vmap(function, mapping, axis):
    assert_equals_vmap(function, CHAINS, mapping, axis)


def test_a_shared_length_stays_shared_with_the_chain_axis_first():
    x, shared = arguments(17)
    function = lambda x, shared: shared_bound(shared_bound(x, shared)[0], shared)
    traced = jax.make_jaxpr(over_first_axis(function, (0, None)))(x.T, shared)
    tests = [e.params["cond_jaxpr"] for e in traced.eqns if e.primitive.name == "while"]
    assert len(tests) == 2
    assert all(out.aval.shape == () for e in equations(*tests) for out in e.outvars)


def test_one_chain_needs_no_map():
    assert_equals_vmap(branches, 1)


def test_the_order_of_axes_can_be_left_to_jax():
    assert_equals_vmap(shared_bound, CHAINS, keep_last=False)


@pytest.mark.parametrize("function", [shared_bound, own_bound, scans, branches])
def test_the_chain_axis_stays_last_inside_loops_and_branches(function):
    traced = jax.make_jaxpr(over_chains(function, (-1, None)))(*arguments(17))
    found = {out.aval.shape for equation in equations(traced.jaxpr) for out in equation.outvars}
    assert (3, 17) in found
    assert not [shape for shape in found if 17 in shape[:-1]]
